"""From the arguments `likelihood`, `transform` and `limits` to modules."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from gpytorch.likelihoods import GaussianLikelihood, Likelihood
from torch import nn
from torch.distributions import Transform

from ..runtime.checks import check_choice
from . import transforms
from .additive import Student
from .discrete import Bernoulli, NegativeBinomial, Ordinal, Poisson
from .given import Given

FamilyName = Literal["gaussian", "student", "poisson", "negative_binomial", "bernoulli", "ordinal"]
TransformName = Literal["log", "sqrt", "logit", "learnt"]
Limits = tuple[float | None, float | None]
LikelihoodOption = FamilyName | Likelihood | Sequence[FamilyName | Likelihood | None] | None
TransformOption = TransformName | Transform | Sequence[TransformName | Transform | None] | None
LimitsOption = Limits | Sequence[Limits | None] | None

_WITH_NOISE = {"student": Student, "negative_binomial": NegativeBinomial}
_WITHOUT_NOISE = {"poisson": Poisson, "bernoulli": Bernoulli, "ordinal": Ordinal}
_WARPS = {
    "log": transforms.Log,
    "sqrt": transforms.Sqrt,
    "logit": transforms.Logit,
    "learnt": transforms.Learnt,
}


class Choice(NamedTuple):
    """What was asked for one output."""

    likelihood: Any
    transform: Any
    limits: tuple[float, float]

    @property
    def has_noise(self) -> bool:
        """Whether the package makes this output's noise, which a formula may then let vary."""
        return self.likelihood in (None, "gaussian", *_WITH_NOISE)

    @property
    def is_additive(self) -> bool:
        """Whether an observation is its latent value plus an error, on some scale."""
        own = self.likelihood
        return own in (None, "gaussian", "student") or isinstance(own, GaussianLikelihood)

    def build_likelihood(self, noise: Callable[[], GaussianLikelihood], copied: bool) -> nn.Module:
        """Return a `GaussianLikelihood` or a `Family`; `noise` makes the former."""
        if isinstance(self.likelihood, nn.Module):
            own = copy.deepcopy(self.likelihood) if copied else self.likelihood
            return own if isinstance(own, GaussianLikelihood) else Given(own)
        if self.likelihood in _WITHOUT_NOISE:
            return _WITHOUT_NOISE[self.likelihood]()
        return _WITH_NOISE[self.likelihood](noise()) if self.likelihood in _WITH_NOISE else noise()

    def build_warp(self) -> transforms.Warp:
        if isinstance(self.transform, Transform):
            return transforms.TorchTransform(self.transform, self.limits)
        return _WARPS.get(self.transform, transforms.Warp)(self.limits)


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


def _is_list(name: str, value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return name != "limits" or any(isinstance(entry, list | tuple) for entry in value)


def _checked(likelihood: Any, transform: Any, limits: Any) -> Choice:
    if isinstance(likelihood, str):
        check_choice("likelihood", likelihood, get_args(FamilyName))
    elif likelihood is not None and not isinstance(likelihood, nn.Module):
        raise TypeError(
            f"`likelihood` must be one of {', '.join(get_args(FamilyName))} or a one-dimensional "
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
    if isinstance(likelihood, nn.Module) and not isinstance(likelihood, GaussianLikelihood):
        if transform is not None or ends:
            raise ValueError(
                f"A `likelihood` of your own, {type(likelihood).__name__}, cannot be combined with "
                '`transform` or `limits`. Use likelihood="student" or "gaussian" with them.'
            )
    elif likelihood in (*_WITHOUT_NOISE, "negative_binomial"):
        if transform is not None:
            raise ValueError(
                f'likelihood="{likelihood}" has a link of its own, and takes no `transform`. Drop '
                "it or, with several outputs, give a list that has None for this one."
            )
        if likelihood != "ordinal" and any(end < 0 or end % 1 for end in ends):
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
