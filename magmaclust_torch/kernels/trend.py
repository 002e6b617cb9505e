"""The random coefficients of a mixed model, as a kernel."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from ..runtime.buffers import Float64Buffers
from .functions import OfInputs
from .low_rank import LowRankKernel
from .values import Values


class TrendKernel(LowRankKernel):
    """A polynomial whose coefficients are correlated.

    Its functions are 1 and Hermite polynomials of the standardised inputs, so the kernel depends on
    neither their origin nor their units.
    """

    def __init__(self, num_dims: int, degree: int) -> None:
        super().__init__(1 + num_dims * degree, 1 + num_dims * degree)
        self.degree = degree
        self.inputs = Float64Buffers(centre=torch.zeros(num_dims), spread=torch.ones(num_dims))

    def _basis(self, values: Values) -> OfInputs:
        centre, spread = (values.of(self.inputs, name) for name in ("centre", "spread"))
        return partial(_hermite, self.degree, centre, spread)


def _hermite(degree: int, centre: Tensor, spread: Tensor, x: Tensor) -> Tensor:
    t = (x - centre) / spread
    terms = [torch.ones_like(t), t]
    for order in range(1, degree):
        terms.append((t * terms[-1] - order**0.5 * terms[-2]) / (order + 1) ** 0.5)
    return torch.cat([terms[0][..., :1], *terms[1:]], dim=-1)
