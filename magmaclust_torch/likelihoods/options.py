"""From the arguments `likelihood`, `transform` and `limits` to modules."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from gpytorch.likelihoods import (
    GaussianLikelihood,
    Likelihood,
    _GaussianLikelihoodBase,
    _MultitaskGaussianLikelihoodBase,
)
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from torch import nn
from torch.distributions import Transform

from ..runtime.checks import check_choice
from . import transforms
from .additive import GAUSSIAN, Gaussian, Student
from .discrete import Bernoulli, NegativeBinomial, Ordinal, Poisson
from .family import Family
from .gpytorch_family import GPyTorchFamily
from .normal_scores import Quantile
from .zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

FamilyName = Literal[
    "gaussian",
    "student",
    "poisson",
    "negative_binomial",
    "zero_inflated_poisson",
    "zero_inflated_negative_binomial",
    "bernoulli",
    "ordinal",
]
TransformName = Literal["log", "sqrt", "logit", "learnt", "quantile"]
Limits = tuple[float | None, float | None]
LikelihoodOption = FamilyName | Likelihood | Sequence[FamilyName | Likelihood | None] | None
TransformOption = TransformName | Transform | Sequence[TransformName | Transform | None] | None
LimitsOption = Limits | Sequence[Limits | None] | None

FAMILIES: dict[str, Any] = {
    family.name: family
    for family in (
        Gaussian,
        Student,
        Poisson,
        NegativeBinomial,
        ZeroInflatedPoisson,
        ZeroInflatedNegativeBinomial,
        Bernoulli,
        Ordinal,
    )
}
_WARPS = {
    "log": transforms.Log,
    "sqrt": transforms.Sqrt,
    "logit": transforms.Logit,
    "learnt": transforms.Learnt,
    "quantile": Quantile,
}


class Choice(NamedTuple):
    """What was asked for one output."""

    likelihood: Any
    transform: Any
    limits: tuple[float, float]

    @property
    def family(self) -> Any:
        """The class of its `Family`."""
        if isinstance(self.likelihood, nn.Module):
            return Gaussian if _adds_gaussian_noise(self.likelihood) else GPyTorchFamily
        return FAMILIES[self.likelihood or Gaussian.name]

    @property
    def has_noise(self) -> bool:
        """Whether the package makes this output's noise, which a formula may then let vary."""
        return self.family.has_noise and not isinstance(self.likelihood, nn.Module)

    @property
    def is_additive(self) -> bool:
        return self.family.is_additive

    def build_likelihood(self, noise: Callable[[], GaussianLikelihood], copied: bool) -> nn.Module:
        """Return a `GaussianLikelihood` or a `Family`; `noise` makes the former."""
        if isinstance(module := self.likelihood, nn.Module):
            module = copy.deepcopy(module) if copied else module
        elif self.has_noise:
            module = noise()
        else:
            return self.family()
        return module if self.family.is_gaussian else self.family(module)

    def build_warp(self) -> transforms.Warp:
        if isinstance(self.transform, Transform):
            return transforms.TorchTransform(self.transform, self.limits)
        return _WARPS.get(self.transform, transforms.Warp)(self.limits)


def family_of(module: nn.Module) -> Family:
    """Return the family of a module that `build_likelihood` made."""
    return module if isinstance(module, Family) else GAUSSIAN


def choices(likelihood: Any, transform: Any, limits: Any, n_outputs: int | None) -> list[Choice]:
    """Return each output's checked choice. Before any data, the lists tell how many there are."""
    options = {"likelihood": likelihood, "transform": transform, "limits": limits}
    lists = {name: value for name, value in options.items() if _is_list(name, value)}
    count = n_outputs or max(map(len, lists.values()), default=1) or 1
    for name, value in lists.items():
        if len(value) != count:
            raise ValueError(
                f"`{name}` lists {len(value)} entries, but there are {count} outputs. Give one for "
                "each output, in their order, or one for all."
            )
    columns = (lists.get(name, [value] * count) for name, value in options.items())
    return [_checked(*row) for row in zip(*columns, strict=True)]


def _adds_gaussian_noise(likelihood: nn.Module) -> bool:
    """Whether it is built on a model of one noise variance for each input."""
    noise = getattr(likelihood, "noise_covar", None)
    has_own_model = (
        not isinstance(noise, FixedGaussianNoise | None) and type(noise) is not HomoskedasticNoise
    )
    return isinstance(likelihood, GaussianLikelihood) or (
        isinstance(likelihood, _GaussianLikelihoodBase)
        and not isinstance(likelihood, _MultitaskGaussianLikelihoodBase)
        and has_own_model
    )


def _is_list(name: str, value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return name != "limits" or any(isinstance(entry, list | tuple) for entry in value)


def _checked(likelihood: Any, transform: Any, limits: Any) -> Choice:
    if isinstance(likelihood, str):
        check_choice("likelihood", likelihood, list(FAMILIES))
    elif likelihood is not None and not isinstance(likelihood, nn.Module):
        raise TypeError(
            f"`likelihood` must be one of {', '.join(FAMILIES)} or a one-dimensional "
            f"GPyTorch likelihood, not {likelihood!r}."
        )
    if isinstance(transform, Transform):
        if not transform.bijective or transform.domain.event_dim:
            raise ValueError(f"`transform` {transform!r} is not a bijection of single numbers.")
    elif transform is not None:
        check_choice("transform", transform, get_args(TransformName))
    choice = Choice(likelihood, transform, _read_limits(limits))
    ends = [end for end in choice.limits if math.isfinite(end)]

    if transform == "logit" and len(ends) < 2:
        raise ValueError('transform="logit" needs both `limits`, such as limits=(0, 100).')
    if not choice.family.takes_censoring:
        if transform is not None or ends:
            name = likelihood if isinstance(likelihood, str) else type(likelihood).__name__
            raise ValueError(
                f"The `likelihood` {name} cannot be combined with "
                '`transform` or `limits`. Use likelihood="student" or "gaussian" with them.'
            )
    elif not choice.is_additive:
        if transform is not None:
            raise ValueError(
                f'likelihood="{likelihood}" has a link of its own, and takes no `transform`. Drop '
                "it or, with several outputs, give a list that has None for this one."
            )
        if choice.family.has_whole_limits and any(end < 0 or end % 1 for end in ends):
            raise ValueError(
                f'With likelihood="{likelihood}", `limits` must be counts, not {limits}.'
            )
    return choice


def _read_limits(limits: Any) -> tuple[float, float]:
    if limits is None:
        return transforms.UNLIMITED
    pair = isinstance(limits, list | tuple | np.ndarray) and len(limits) == 2
    if pair and all(end is None or isinstance(end, Real) for end in limits):
        ends = zip(limits, transforms.UNLIMITED, strict=True)
        low, high = (default if end is None else float(end) for end, default in ends)
        if low < high:
            return low, high
    raise ValueError(
        f"`limits` must be a floor and a higher ceiling, such as (0, 30) or (0, None), not "
        f"{limits!r}."
    )
