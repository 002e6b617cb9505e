"""A kernel on a stretched input, for curves that change fast in one place and slowly elsewhere."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from .dense import Wrapper, dense


class WarpedKernel(Wrapper):
    """k(x, x') = k_base(w(x), w(x')), with w(x) proportional to asinh((x - centre) / width).

    Near the centre w is a line, and far from it a logarithm. Both start where the inputs are
    densest, and are learnt. One spread of the inputs keeps its length, and so do lengthscales.
    """

    def __init__(self, base_kernel: Kernel, num_dims: int) -> None:
        super().__init__()
        self.base_kernel = base_kernel
        self.shift = nn.Parameter(torch.zeros(num_dims))
        self.log_width = nn.Parameter(torch.zeros(num_dims))
        ones = torch.ones(num_dims)
        self.inputs = Float64Buffers(centre=0 * ones, width=ones, spread=ones.clone())

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (..., n, m), or to (..., n) with `diag`."""
        left = self.warp(x1)
        return dense(self.base_kernel, left, left if x2 is x1 else self.warp(x2), diag)

    def warp(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to w(x), of the same shape."""
        inputs, stretch = self.inputs, self.log_width[..., None, :].exp()
        t = ((x - inputs.centre) / inputs.width - self.shift[..., None, :]) / stretch
        return inputs.spread * t.asinh() / (inputs.spread / (inputs.width * stretch)).asinh()
