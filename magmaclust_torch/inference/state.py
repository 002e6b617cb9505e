"""What a fitted model keeps of its cohort: sums and memberships, never observations."""

from __future__ import annotations

import torch
from torch import Tensor

from .._buffers import Float64Buffers
from .._linalg import solve_lower
from ..processes.mean import MeanProcess
from .posterior import Basis, Posterior
from .sums import TERMS, Sums

_NAMES = ("inducing", "factor", "prior", "memberships", *TERMS)


class State(Float64Buffers):
    """The sums, with the basis in which they were taken.

    Together they are a Gaussian likelihood for mu_k(Z). So the posterior is never stale: it
    follows from this likelihood and whatever prior the model has now.
    """

    inducing: Tensor
    factor: Tensor
    prior: Tensor
    memberships: Tensor

    def __init__(self) -> None:
        super().__init__(**{name: torch.zeros(0, device="cpu") for name in _NAMES})

    @property
    def is_empty(self) -> bool:
        return self.inducing.numel() == 0

    @property
    def sums(self) -> Sums:
        return Sums(*(getattr(self, name) for name in TERMS))

    @torch.no_grad()
    def store(self, basis: Basis, sums: Sums, memberships: Tensor) -> None:
        values = (
            basis.inducing,
            basis.factor,
            basis.process.prior(basis.inducing),
            memberships,
            *sums,
        )
        for name, value in zip(_NAMES, values, strict=True):
            setattr(self, name, value.detach().clone(memory_format=torch.contiguous_format))

    def reorder(self, order: Tensor) -> None:
        """Renumber the clusters."""
        self.memberships = self.memberships[:, order]
        for name in ("factor", "prior", *TERMS):
            if len(getattr(self, name)) == len(order):
                setattr(self, name, getattr(self, name)[order])

    def posterior(self, process: MeanProcess) -> Posterior:
        basis = Basis(process, self.inducing)
        return Posterior(basis, self.sums_in(basis))

    def sums_in(self, basis: Basis) -> Sums:
        """Express the sums in `basis`, whose inducing points must begin with ours.

        The stored whitened variable is `offset + transform u` in terms of the new one.
        """
        precision, shift, constant, unexplained, counts = self.sums
        transform = solve_lower(self.factor, basis.factor[:, : len(self.inducing)])
        offset = solve_lower(
            self.factor, (basis.process.prior(self.inducing) - self.prior)[..., None]
        )
        pull = precision @ offset
        constant = constant + ((shift[..., None] - pull / 2) * offset).sum((1, 2))
        shift = (transform.mT @ (shift[..., None] - pull))[..., 0]
        return Sums(transform.mT @ precision @ transform, shift, constant, unexplained, counts)
