"""Correlated outputs: the output's index is one more input of the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import IndexKernel, Kernel
from torch import Tensor, nn

from ..runtime.buffers import Float64Buffers
from .constraints import positive
from .dense import Wrapper, dense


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

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = self._indicators(x1), self._indicators(x2)
        terms = []
        for component, mixing in zip(self.components, self.mixings, strict=True):
            mixed = left @ mixing._eval_covar_matrix()
            between = (mixed * right).sum(-1) if diag else mixed @ right.mT
            terms.append(between * dense(component, x1[..., :-1], x2[..., :-1], diag))
        return sum(terms[1:], terms[0])

    def _indicators(self, x: Tensor) -> Tensor:
        return (x[..., -1:] == torch.arange(len(self.scales), device=x.device)) * self.scales
