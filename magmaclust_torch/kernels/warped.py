"""A kernel on a stretched input, for curves that change fast in one place and slowly elsewhere."""

from __future__ import annotations

from functools import partial

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from .dense import Wrapper
from .functions import Covariance, Warped
from .values import Values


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

    def _parts(self) -> list[Kernel]:
        return [self.base_kernel]

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        centre, unit, spread = (values.of(self.inputs, n) for n in ("centre", "width", "spread"))
        shift, log_width = (values.of(self, n)[..., None, :] for n in ("shift", "log_width"))
        width = unit * log_width.exp()
        scale = spread / (spread / width).asinh()
        return Warped(parts[0], partial(_warp, centre + unit * shift, width, scale))


def _warp(centre: Tensor, width: Tensor, scale: Tensor, x: Tensor) -> Tensor:
    return scale * ((x - centre) / width).asinh()
