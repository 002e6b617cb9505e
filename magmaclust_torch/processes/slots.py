"""Hyper-parameters, and the unconstrained coordinates in which they are moved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor, distributions, nn

_VARIANCES = ("raw_outputscale", "raw_variance", "raw_constant")


@dataclass(frozen=True)
class Slot:
    """One parameter of a process.

    Its free coordinate is a logarithm if it is positive, whatever transform its constraint uses:
    softplus is linear for large values, so steps in it would depend on the units. The user's
    constraint itself is left as it is.
    """

    name: str
    module: Any
    attribute: str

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
    def is_variance(self) -> bool:
        """Whether a covariance is linear in it."""
        is_kernels = isinstance(self.module, gpytorch.kernels.Kernel)
        return self.attribute == "raw_noise" or (is_kernels and self.attribute in _VARIANCES)

    @property
    def current(self) -> Tensor:
        """The constrained value now, without gradient."""
        return self.value(self.parameter).detach()

    def value(self, raw: Tensor) -> Tensor:
        """Return the constrained value of a raw one."""
        return raw if self.constraint is None else self.constraint.transform(raw)

    def to_free(self, raw: Tensor) -> Tensor:
        if self._is_softplus():
            return nn.functional.softplus(raw, threshold=40).log()
        return raw if (bounds := self._unenforced()) is None else bounds.inv(raw)

    def to_raw(self, free: Tensor) -> Tensor:
        if self._is_softplus():
            return inv_softplus(free.exp())
        return free if (bounds := self._unenforced()) is None else bounds(free)

    def _is_softplus(self) -> bool:
        transform = getattr(self.constraint, "_transform", None)
        return isinstance(transform, nn.Softplus) or transform is nn.functional.softplus

    def _unenforced(self) -> distributions.Transform | None:
        """Return the map onto the bounds of a constraint that leaves them to the optimiser."""
        if self.constraint is None or self.constraint.enforced:
            return None
        low, high = self.constraint
        kinds = distributions.constraints
        if torch.isinf(high).all():
            return distributions.transform_to(kinds.greater_than(low))
        if torch.isinf(low).all():
            return distributions.transform_to(kinds.less_than(high))
        return distributions.transform_to(kinds.interval(low, high))


def find_slots(root: nn.Module) -> list[Slot]:
    """Return every parameter under `root`, tied ones once."""
    paths = ((name, *name.rpartition(".")[::2]) for name, _ in root.named_parameters())
    return [Slot(name, root.get_submodule(path), attribute) for name, path, attribute in paths]
