"""Evaluating any GPyTorch kernel as a dense tensor.

Sums, products and scales are combined here, as plain tensors: GPyTorch's lazy operators cost more
than the arithmetic on small matrices, and multiply large ones by randomised approximations.
"""

from __future__ import annotations

import operator
from functools import reduce

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor

# Exact types: a subclass may do anything with its inputs.
_STATIONARY = (
    kernels.RBFKernel,
    kernels.MaternKernel,
    kernels.RQKernel,
    kernels.PeriodicKernel,
    kernels.SpectralMixtureKernel,
)
_STRUCTURE = getattr(kernels, "ProductStructureKernel", None)  # GPyTorch means to remove it.
_COMBINE = {kernels.AdditiveKernel: operator.add, kernels.ProductKernel: operator.mul}


def dense(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """Return k(x1, x2) of shape (..., n, m), or (..., n) with `diag`, in the kernel's dtype."""
    if type(kernel).__call__ is not Kernel.__call__ and type(kernel) is not _STRUCTURE:
        return to_dense(kernel(*_cast(kernel, x1, x2), diag=diag))
    if kernel.active_dims is not None:
        x1, x2 = x1.index_select(-1, kernel.active_dims), x2.index_select(-1, kernel.active_dims)
    return dense_forward(kernel, x1, x2, diag)


class Wrapper(Kernel):
    """A kernel of ours around others. It takes float64 inputs whatever its own dtype."""


def dense_forward(kernel: Kernel, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
    """Return `dense(...)` for inputs whose active dimensions are already selected."""
    kind = type(kernel)
    if kind in _COMBINE:
        return reduce(_COMBINE[kind], (dense(part, x1, x2, diag) for part in kernel.kernels))
    if kind is kernels.ScaleKernel:
        scale = kernel.outputscale[..., None] if diag else kernel.outputscale[..., None, None]
        return dense_forward(kernel.base_kernel, x1, x2, diag) * scale
    if kind is kernels.GridKernel:  # On its own grid it drops the batch's axes, and ignores `diag`.
        return dense_forward(kernel.base_kernel, x1, x2, diag)
    if kind is _STRUCTURE:  # Its lazy product takes any square matrix for a symmetric one.
        parts = kernel.base_kernel(*_cast(kernel, x1, x2), last_dim_is_batch=True)
        product = to_dense(parts).prod(-3)
        return product.diagonal(dim1=-2, dim2=-1) if diag else product
    if isinstance(kernel, Wrapper):
        return kernel.forward(x1, x2, diag=diag)
    if kernel.ard_num_dims not in (None, x1.shape[-1]):  # It would broadcast without a word.
        raise RuntimeError(f"it expects {kernel.ard_num_dims} inputs, and gets {x1.shape[-1]}")
    if kind in (kernels.RBFKernel, kernels.MaternKernel) and x1.shape[-1] == 1 and not diag:
        return _on_a_line(kernel, (x1 - x2.mT).to(kernel.raw_lengthscale.dtype))
    if kind in _STATIONARY:
        # The kernel cannot tell, and inputs like 1.7e9 keep their digits.
        origin = x1.detach()[..., :1, :]
        x1, x2 = x1 - origin, x2 - origin
    values = to_dense(kernel.forward(*_cast(kernel, x1, x2), diag=diag))
    if diag and values.ndim == x1.ndim:  # Some kernels ignore `diag`.
        return values.diagonal(dim1=-2, dim2=-1)
    return values


def _on_a_line(kernel: Kernel, gap: Tensor) -> Tensor:
    """The usual kernels, in a third of the operations that serve any number of inputs."""
    if type(kernel) is kernels.RBFKernel:
        return (gap.square() * (-0.5 / kernel.lengthscale.square())).exp()
    exponent = gap.abs() * (-((2 * kernel.nu) ** 0.5) / kernel.lengthscale)
    if kernel.nu == 0.5:
        return exponent.exp()
    factor = 1 - exponent
    return exponent.exp() * (
        factor if kernel.nu == 1.5 else factor.addcmul(exponent, exponent, value=1 / 3)
    )


def _cast(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    dtype = next((p.dtype for p in kernel.parameters()), torch.float64)
    return x1.to(dtype), x2.to(dtype)
