"""From any GPyTorch kernel to a function that gives dense tensors.

The kernels that formulas name are evaluated from their tensors: GPyTorch's lazy operators cost more
than the arithmetic on small matrices, multiply large ones by randomised approximations, and wait
for the device. Any other kernel is called.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

from . import functions
from .functions import Covariance
from .values import Call, Values

_STRUCTURE = getattr(kernels, "ProductStructureKernel", None)  # GPyTorch means to remove it.


class Wrapper(Kernel):
    """A kernel of ours. It takes float64 inputs whatever its own dtype."""

    def _parts(self) -> list[Kernel]:
        """Return the kernels that it is made of."""
        return []

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        """Return what it computes under these `values`, given the functions of its `parts`."""
        raise NotImplementedError

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (..., n, m), or to (..., n) with `diag`."""
        parts = [KernelTree(part).bind(Values()) for part in self._parts()]
        return self._function(Values(), parts)(x1, x2, diag)


class KernelTree:
    """A kernel's structure, with what each part is. Under `torch.export` that cannot be asked.

    Types are exact, since a subclass may do anything.
    """

    def __init__(self, kernel: Kernel, selects: bool = True) -> None:
        kind, parts = type(kernel), []
        self.kernel, self.selects, self.make = kernel, selects, _NAMED.get(kind)
        if isinstance(kernel, Wrapper) and kind.__module__.startswith("magmaclust_torch."):
            self.make, parts = kind._function, kernel._parts()  # noqa: SLF001
        elif kind in (kernels.AdditiveKernel, kernels.ProductKernel):
            parts = list(kernel.kernels)
        # These two have the active dimensions of their base for their own.
        is_cover = kind in (kernels.ScaleKernel, kernels.GridKernel)
        self.parts = (
            [KernelTree(kernel.base_kernel, False)] if is_cover else list(map(KernelTree, parts))
        )

    @property
    def is_named(self) -> bool:
        """Whether all of it is evaluated from its tensors."""
        return self.make is not None and all(part.is_named for part in self.parts)

    def bind(self, values: Values) -> Covariance:
        """Return the kernel's function under these `values`."""
        kernel = self.kernel
        if self.make is None:
            return Called(kernel, values.caller(kernel), values.batch_shape, self.selects)
        function = self.make(kernel, values, [part.bind(values) for part in self.parts])
        if self.selects and (dims := kernel.active_dims) is not None:
            return functions.Warped(function, partial(_select, dims))
        return function


def dense(
    kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False, selects: bool = True
) -> Tensor:
    """Return k(x1, x2) (..., n, m), or (..., n) with `diag`, in the kernel's dtype.

    Unless it `selects` them, the inputs are the kernel's active dimensions already.
    """
    return KernelTree(kernel, selects).bind(Values())(x1, x2, diag)


@dataclass(eq=False)
class Called:
    """The function of a kernel that is not ours to evaluate."""

    kernel: Kernel
    call: Call
    batch_shape: tuple[int, ...]
    selects: bool

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        x1, x2 = (with_batch(x, self.batch_shape) for x in (x1, x2))
        return self.call(self._evaluate, x1, x2, diag)

    def _evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        kernel, kind = self.kernel, type(self.kernel)
        if self.selects and kind.__call__ is not Kernel.__call__ and kind is not _STRUCTURE:
            return to_dense(kernel(*_cast(kernel, x1, x2), diag=diag))
        if self.selects and kernel.active_dims is not None:
            x1, x2 = _select(kernel.active_dims, x1), _select(kernel.active_dims, x2)
        if kind is _STRUCTURE:  # Its lazy product takes any square matrix for a symmetric one.
            parts = kernel.base_kernel(*_cast(kernel, x1, x2), last_dim_is_batch=True)
            product = to_dense(parts).prod(-3)
            return product.diagonal(dim1=-2, dim2=-1) if diag else product
        if isinstance(kernel, Wrapper):
            return kernel.forward(x1, x2, diag=diag)
        functions.check_width(kernel.ard_num_dims, x1)
        if kind is kernels.SpectralMixtureKernel:  # It cannot tell, and 1.7e9 keeps its digits.
            origin = x1.detach()[..., :1, :]
            x1, x2 = x1 - origin, x2 - origin
        values = to_dense(kernel.forward(*_cast(kernel, x1, x2), diag=diag))
        is_whole = diag and values.ndim == x1.ndim  # Some kernels ignore `diag`.
        return values.diagonal(dim1=-2, dim2=-1) if is_whole else values


def with_batch(x: Tensor, batch_shape: tuple[int, ...]) -> Tensor:
    """Expand inputs (..., n, d) to the batch of a module's parameters, as GPyTorch expects."""
    if not batch_shape:
        return x
    return x.expand(*torch.broadcast_shapes(batch_shape, x.shape[:-2]), *x.shape[-2:])


def _select(dims: Tensor, x: Tensor) -> Tensor:
    return x.index_select(-1, dims)


def _cast(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    dtype = next((p.dtype for p in kernel.parameters()), torch.float64)
    return x1.to(dtype), x2.to(dtype)


def mixing_matrix(kernel: kernels.IndexKernel, values: Values) -> Tensor:
    """Return (..., D, D) the covariance between the indices of an `IndexKernel`."""
    factor = values.of(kernel, "covar_factor")
    return factor @ factor.mT + values.of(kernel, "raw_var").diag_embed()


def _linear_factor(root: Tensor, width: int | None, x: Tensor) -> Tensor:
    functions.check_width(width, x)
    return x.to(root) * root


def _linear(kernel: Kernel, values: Values, parts: Any) -> Covariance:
    root = values.of(kernel, "raw_variance").sqrt()
    return functions.LowRank(partial(_linear_factor, root, kernel.ard_num_dims))


def _stationary(function: Any, *names: str) -> Callable[..., Covariance]:
    def make(kernel: Kernel, values: Values, parts: Any) -> Covariance:
        tensors = [values.of(kernel, f"raw_{name}") for name in ("lengthscale", *names)]
        settings = [kernel.nu] if function is functions.Matern else []
        return function(kernel.ard_num_dims, *tensors, *settings)

    return make


_NAMED: dict[type, Callable[[Any, Values, list[Covariance]], Covariance]] = {
    kernels.RBFKernel: _stationary(functions.RBF),
    kernels.MaternKernel: _stationary(functions.Matern),
    kernels.RQKernel: _stationary(functions.RationalQuadratic, "alpha"),
    kernels.PeriodicKernel: _stationary(functions.Periodic, "period_length"),
    kernels.LinearKernel: _linear,
    kernels.IndexKernel: lambda k, values, _: functions.Indexed(mixing_matrix(k, values)),
    kernels.ConstantKernel: lambda k, values, _: functions.Constant(values.of(k, "raw_constant")),
    kernels.ScaleKernel: lambda k, values, parts: functions.Scaled(
        parts[0], values.of(k, "raw_outputscale")
    ),
    kernels.AdditiveKernel: lambda k, values, parts: functions.Sum(parts),
    kernels.ProductKernel: lambda k, values, parts: functions.Product(parts),
    # On its own grid it would drop the batch's axes, and ignore `diag`.
    kernels.GridKernel: lambda k, values, parts: parts[0],
}
