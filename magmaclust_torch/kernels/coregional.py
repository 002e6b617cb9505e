"""Correlated outputs: the output's index is one more input of the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from .constraints import positive
from .dense import Wrapper
from .functions import Coregional, Covariance
from .values import Values


class CoregionalKernel(Wrapper):
    """k((x, a), (x', b)) = s_a s_b sum_q B_q[a, b] k_q(x, x').

    Each B_q is an `IndexKernel`. The fixed scales s carry the outputs' units, so that every learnt
    parameter is free of them.
    """

    def __init__(self, components: Sequence[Kernel], n_outputs: int) -> None:
        super().__init__()
        self.components = nn.ModuleList(components)
        with torch.random.fork_rng(devices=[]):  # IndexKernel draws values that we overwrite.
            self.mixings: Any = nn.ModuleList(
                IndexKernel(n_outputs, n_outputs, var_constraint=positive()) for _ in components
            )
        for parameter in self.mixings.parameters():
            nn.init.zeros_(parameter)
        self.register_buffer("scales", torch.ones(n_outputs))
        self.inputs = Float64Buffers(centre=torch.zeros(1))  # Where correlations are reported.

    def _parts(self) -> list[Kernel]:
        return list(self.components)

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        scales = values.of(self, "scales")
        units = scales[:, None] * scales
        return Coregional(parts, [mixing_matrix(m, values) * units for m in self.mixings])


def mixing_matrix(kernel: IndexKernel, values: Values) -> Tensor:
    """Return (..., D, D) the covariance between the indices of an `IndexKernel`."""
    factor = values.of(kernel, "covar_factor")
    return factor @ factor.mT + values.of(kernel, "raw_var").diag_embed()
