"""Rough variation on four time scales, from lasting differences to passing spikes."""

from __future__ import annotations

from typing import Any

from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from torch import nn

from .constraints import positive
from .dense import Wrapper
from .functions import Covariance, Sum
from .values import Values

LENGTHS = (2.0, 0.4, 0.08, 0.015)
"""Where the lengthscales start, as multiples of the input's range."""


class MultiscaleKernel(Wrapper):
    """A sum of Matern-1/2 `terms`. With several outputs, each has its own matrix between them.

    `rank` is that of those matrices, beside their diagonals; None is full.
    """

    def __init__(self, n_inputs: int, rank: int | None) -> None:
        super().__init__()
        self.rank = rank
        self.terms: Any = nn.ModuleList(
            ScaleKernel(
                MaternKernel(0.5, ard_num_dims=n_inputs, lengthscale_constraint=positive()),
                outputscale_constraint=positive(),
            )
            for _ in LENGTHS
        )

    def _parts(self) -> list[Kernel]:
        return list(self.terms)

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        return Sum(parts)


def multiscale_in(kernel: Kernel) -> MultiscaleKernel | None:
    """Return the first such kernel among a kernel's modules."""
    return next((part for part in kernel.modules() if isinstance(part, MultiscaleKernel)), None)
