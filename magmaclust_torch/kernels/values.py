"""Where a module's function takes its tensors from."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..runtime.modules import eval_mode, mode_dependent

Call = Callable[..., Tensor]
"""Takes a function of a module and its arguments, and runs it."""


class Values:
    """The modules' own tensors, as they are now. Later changes do not reach what was read."""

    batch_shape: tuple[int, ...] = ()

    def tensor(self, own: Tensor) -> Tensor:
        """Return what stands for one of the modules' parameters or buffers."""
        return own

    def of(self, module: nn.Module, name: str) -> Tensor:
        """Return the value of a module's parameter or buffer, past any constraint."""
        raw = self.tensor(getattr(module, name))
        constraint = (
            getattr(module, f"{name}_constraint", None) if name.startswith("raw_") else None
        )
        value = raw if constraint is None else constraint.transform(raw)
        return value.clone() if value is raw else value

    def caller(self, module: nn.Module) -> Call:
        """Return the way to run a module that we cannot evaluate from its tensors."""
        return _call


class Substituted(Values):
    """Other tensors for some of them, under which modules are plain functions of their inputs.

    Args:
        raw: For some parameters, the raw values that take their place.
        batch_shape: The leading axes of those.
        is_double: Whether all others are taken in float64.
    """

    def __init__(
        self,
        raw: Mapping[Tensor, Tensor],
        batch_shape: tuple[int, ...] = (),
        is_double: bool = False,
    ) -> None:
        self.raw, self.batch_shape, self.is_double = raw, batch_shape, is_double

    def tensor(self, own: Tensor) -> Tensor:
        value = self.raw.get(own, own) if self.raw else own
        return value.double() if self.is_double and value.dtype == torch.float32 else value

    def caller(self, module: nn.Module) -> Call:
        return _FunctionalCall(module, self).run


class _FunctionalCall(nn.Module):
    """Runs functions of a module in eval mode, with its tensors swapped for a while."""

    def __init__(self, module: nn.Module, values: Values) -> None:
        super().__init__()
        self.inner, self.batch_shape = module, torch.Size(values.batch_shape)
        owned = (*self.named_parameters(), *self.named_buffers())
        self.swapped = {name: new for name, own in owned if (new := values.tensor(own)) is not own}
        self.mode_dependent = mode_dependent(module)

    def forward(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        return function(*arguments)

    def run(self, function: Callable[..., Tensor], *arguments: Any) -> Tensor:
        with eval_mode(self.mode_dependent), self._batched():
            if not self.swapped:
                return function(*arguments)
            return torch.func.functional_call(self, self.swapped, (function, *arguments))

    @contextmanager
    def _batched(self) -> Iterator[None]:
        kernels = [m for m in self.modules() if isinstance(m, Kernel)] if self.batch_shape else []
        try:
            for kernel in kernels:
                kernel.batch_shape = self.batch_shape
            yield
        finally:
            for kernel in kernels:
                kernel.batch_shape = torch.Size()


def _call(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    return function(*arguments)
