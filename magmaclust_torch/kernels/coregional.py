"""Correlated outputs: the output's index is one more input of the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from gpytorch.kernels import AdditiveKernel, IndexKernel, Kernel
from gpytorch.priors import Prior
from torch import Tensor, nn
from torch.distributions import constraints

from ..core.linalg import cholesky, identity_like, log_determinant, solve_lower
from ..runtime.buffers import Float64Buffers
from .constraints import positive
from .dense import Wrapper, mixing_matrix
from .functions import Coregional, Covariance, Modulated
from .multiscale import MultiscaleKernel, multiscale_in
from .pointwise import pick
from .values import Values

_PRIOR_INDIVIDUALS, _LOG_VARIANCE_STD = 8.0, 2.0


class CoregionalKernel(Wrapper):
    """k((x, a), (x', b)) = s_a s_b sum_q B_q[a, b] k_q(x, x').

    Each B_q is an `IndexKernel`. The fixed scales s carry the outputs' units, so that every learnt
    parameter is free of them. Each of the `components` is one k_q, unless it is "multiscale".
    """

    def __init__(
        self, components: Sequence[Kernel], n_outputs: int, is_shrunk: bool = False
    ) -> None:
        super().__init__()
        self.components = nn.ModuleList(components)
        rank = getattr(multiscale_in(components[0]), "rank", None) or n_outputs
        with torch.random.fork_rng(devices=[]):  # IndexKernel draws values that we overwrite.
            self.mixings: Any = nn.ModuleList(
                IndexKernel(n_outputs, min(rank, n_outputs), var_constraint=positive())
                for _ in self._terms()
            )
        for parameter in self.mixings.parameters():
            nn.init.zeros_(parameter)
        mixing: Any
        for mixing in self.mixings if is_shrunk else ():
            mixing.register_prior("shrinkage_prior", Shrinkage(), _matrix)
        self.register_buffer("scales", torch.ones(n_outputs))
        self.inputs = Float64Buffers(centre=torch.zeros(1))  # Where correlations are reported.

    def _terms(self) -> list[Kernel]:
        """Return the k_q."""
        return [term for component in self.components for term in _terms_of(component)]

    def _parts(self) -> list[Kernel]:
        return self._terms()

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        scales = values.of(self, "scales")
        units = scales[:, None] * scales
        return Coregional(parts, [mixing_matrix(m, values) * units for m in self.mixings])


class IndexedKernel(CoregionalKernel):
    """s_a s_b k((x, a), (x', b)), for a user's kernel that reads the output's index itself."""

    def _terms(self) -> list[Kernel]:
        return []

    def _parts(self) -> list[Kernel]:
        return list(self.components)

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        return Modulated(parts[0], partial(pick, values.of(self, "scales")))


class Shrinkage(Prior):
    """Draws a D x D covariance toward the identity, where its log density is set to 0.

    The correlations are weighed as if a few further individuals had uncorrelated outputs. The
    variances are log-normal, so that a rare output's cannot collapse.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(self) -> None:
        nn.Module.__init__(self)
        Prior.__init__(self, validate_args=False)

    def log_prob(self, x: Tensor) -> Tensor:
        """Map (..., D, D) to (...)."""
        variances, size = x.diagonal(dim1=-2, dim2=-1).double(), x.shape[-1]
        factor = cholesky(x.double()) * variances.rsqrt()[..., None]
        inverse_trace = solve_lower(factor, identity_like(factor)).square().sum((-2, -1))
        spread = (variances.log() / _LOG_VARIANCE_STD).square().sum(-1)
        return (_PRIOR_INDIVIDUALS * (log_determinant(factor) + inverse_trace - size) + spread) / -2


def over_outputs(kernel: Kernel, n_inputs: int, n_outputs: int) -> bool:
    """Whether a kernel holds an `IndexKernel` on the column of the output's index."""
    indices = [part for part in kernel.modules() if isinstance(part, IndexKernel)]
    for part in (p for p in indices if p.active_dims is not None):
        if part.active_dims.tolist() != [n_inputs]:
            continue
        if (size := part.raw_var.shape[-1]) != n_outputs:
            raise ValueError(
                f"The IndexKernel over the outputs has num_tasks={size}, but there are "
                f"{n_outputs} outputs. Give it as many, or declare the missing ones as `outputs`."
            )
        return True
    return False


def _terms_of(kernel: Kernel) -> list[Kernel]:
    if isinstance(kernel, MultiscaleKernel):
        return list(kernel.terms)
    if isinstance(kernel, AdditiveKernel) and multiscale_in(kernel) is not None:
        return [term for part in kernel.kernels for term in _terms_of(part)]
    return [kernel]


def _matrix(kernel: IndexKernel) -> Tensor:
    return mixing_matrix(kernel, Values())
