"""Hyper-parameters, and the unconstrained coordinates in which they are moved."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import gpytorch
import torch
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor, nn

from ..kernels.constraints import Anchored

_VARIANCES = ("raw_outputscale", "raw_variance", "raw_constant")
# What GPyTorch keeps positive by default, and is meaningless otherwise, whatever its constraint.
_POSITIVE = (
    *_VARIANCES, "raw_lengthscale", "raw_noise", "raw_period_length", "raw_alpha", "raw_offset",
    "raw_var", "raw_mixture_weights", "raw_mixture_means", "raw_mixture_scales", "raw_scale",
)  # fmt: skip
_EVERYWHERE = -math.inf, math.inf
_EDGE = 1e-12  # Of a range: how near a free coordinate gets to its end, before that is rounded.


@dataclass(unsafe_hash=True)
class Slot:
    """One parameter of a process.

    Its free coordinate is a logarithm if it is positive, whatever transform its constraint uses:
    softplus is linear for large values, so steps in it would depend on the units. Between two
    bounds it is a logit, which is that logarithm until the upper bound is near. The user's
    constraint itself is left as it is.

    Attributes:
        narrower: Further ends of its range, from its meaning or a prior. If there are any, or
            it has only a ceiling, its free coordinate follows from its ends and not its transform.
    """

    name: str
    module: Any
    attribute: str
    narrower: tuple[Tensor, Tensor] | None = field(default=None, compare=False)

    @property
    def parameter(self) -> Tensor:
        return getattr(self.module, self.attribute)

    @property
    def constraint(self) -> Any:
        """A GPyTorch `Interval`, or None."""
        return self.module._modules.get(f"{self.attribute}_constraint")

    @property
    def is_hyperparameter(self) -> bool:
        """False for the weights of a network inside a kernel or a mean."""
        return isinstance(self.module, gpytorch.Module)

    @property
    def is_ours(self) -> bool:
        """Whether the package has chosen its coordinate, and so knows its scale."""
        is_anchored = isinstance(self.constraint, Anchored) and self.narrower is None
        return is_anchored or type(self.module).__module__.startswith("magmaclust_torch.")

    @property
    def is_variance(self) -> bool:
        """Whether a covariance is linear in it."""
        is_kernels = isinstance(self.module, gpytorch.kernels.Kernel)
        return self.attribute == "raw_noise" or (is_kernels and self.attribute in _VARIANCES)

    @property
    def current(self) -> Tensor:
        """The constrained value now, without gradient."""
        return self.value(self.parameter).detach()

    @property
    def ends(self) -> tuple[Tensor, Tensor]:
        """Those of its range, which may be infinite."""
        low, high, start, stop = (
            torch.as_tensor(end, device="cpu" if isinstance(end, float) else end.device).to(
                self.parameter
            )
            for end in (*(self.constraint or _EVERYWHERE), *(self.narrower or _EVERYWHERE))
        )
        return low.maximum(start), high.minimum(stop)

    def value(self, raw: Tensor) -> Tensor:
        """Return the constrained value of a raw one."""
        return raw if self.constraint is None else self.constraint.transform(raw)

    def raw(self, value: Tensor) -> Tensor:
        """Invert `value`."""
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def to_free(self, raw: Tensor) -> Tensor:
        if self._is_ranged():
            return _free(self.value(raw), *(end.to(raw) for end in self.ends))
        return nn.functional.softplus(raw, threshold=40).log() if self._is_softplus() else raw

    def to_raw(self, free: Tensor) -> Tensor:
        if self._is_ranged():
            return self.raw(_bounded(free, *(end.to(free) for end in self.ends)))
        return inv_softplus(free.exp()) if self._is_softplus() else free

    def _is_softplus(self) -> bool:
        transform = getattr(self.constraint, "_transform", None)
        return isinstance(transform, nn.Softplus) or transform is nn.functional.softplus

    def _is_ranged(self) -> bool:
        """Whether it is for us to keep it within its ends."""
        return self.narrower is not None or not getattr(self.constraint, "enforced", True)


def find_slots(root: nn.Module) -> list[Slot]:
    """Return every parameter under `root`, tied ones once."""
    paths = ((name, *name.rpartition(".")[::2]) for name, _ in root.named_parameters())
    return [Slot(name, root.get_submodule(path), attribute) for name, path, attribute in paths]


@torch.no_grad()
def narrow_ranges(slots: list[Slot], priors: list[Any]) -> None:
    """Note where a parameter's meaning or a prior, as in `named_priors`, bounds it further."""
    for slot in slots:
        slot.narrower = None
        low, high = own = slot.ends
        if slot.attribute in _POSITIVE and not isinstance(slot.module, gpytorch.means.Mean):
            low = low.clamp_min(0) if slot.constraint is not None else low
        for _, module, prior, closure, _ in priors if slot.is_hyperparameter else ():
            start, stop = (end.to(low) for end in _support(prior))
            is_tighter = start.numel() in (1, slot.parameter.numel()) and (
                (start > low).any() or (stop < high).any()
            )
            if is_tighter and _is_value_of(slot, closure, module):
                low, high = low.maximum(start), high.minimum(stop)
        has_only_a_ceiling = own[0].isinf().all() and own[1].isfinite().all()
        is_narrower = (low > own[0]).any() or (high < own[1]).any()
        if (is_narrower or has_only_a_ceiling) and (low < high).all():
            # The constraint's own ends may yet move, as a relative floor of the noise does.
            slot.narrower = low.where(low > own[0], -math.inf), high.where(high < own[1], math.inf)


def _support(prior: Any) -> tuple[Tensor, ...]:
    """Return the ends of a prior's support, as far as they are those of what it is given."""
    probe = torch.ones((), device="cpu")
    try:
        support = prior.support if prior.transform(probe) is probe else None
    except (NotImplementedError, RuntimeError, IndexError, AttributeError):
        support = None
    ends = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return tuple(end if isinstance(end, Tensor) else probe.new_tensor(end) for end in ends)


def _is_value_of(slot: Slot, closure: Any, module: nn.Module) -> bool:
    """Whether a prior's closure gives this parameter, and not another that equals it for now."""
    raw, kept = slot.parameter, slot.parameter.clone()
    try:
        raw.add_(0.5)
        given = closure(module)
        return given.numel() == raw.numel() and torch.equal(given.flatten(), slot.current.flatten())
    finally:
        raw.copy_(kept)


def _free(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    if low.isinf().all():
        return value if high.isinf().all() else -(high - value).log()
    if high.isinf().all():
        return (value - low).log()
    least = _EDGE * (high - low) * ((low <= value) & (value <= high))
    return (value - low).where(value != low, least).log() - (high - value).where(
        value != high, least
    ).log()


def _bounded(free: Tensor, low: Tensor, high: Tensor) -> Tensor:
    if low.isinf().all():
        return free if high.isinf().all() else high - (-free).exp()
    if high.isinf().all():
        return low + free.exp()
    return low + (high - low) * free.clamp_max(-math.log(_EDGE)).sigmoid()
