"""What a fitted model keeps of its cohort: sums and memberships, never observations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.panel import Panel
from ..data.schema import Schema
from ..processes.mean import MeanProcess
from ..runtime.buffers import Float64Buffers
from ..runtime.linalg import solve_lower
from .em import EM
from .posterior import Basis, Posterior
from .sums import TERMS, Sums

EMPTY = 0.5  # A cluster with fewer expected members is empty.

_NAMES = ("inducing", "factor", "prior", "memberships", *TERMS)


@dataclass(frozen=True)
class Record:
    """What a model remembers beside tensors: names, IDs and the course of its fit."""

    schema: Schema
    ids: pd.Index
    n_seen: int
    """Individuals met so far, counting repeats; it sets the step size of `partial_fit`."""
    span: list[list[float]]
    """The least and the greatest value of each input."""
    history: list[dict[str, float]] = field(default_factory=list)
    converged: bool = False
    variance_scale: float = 1.0
    """Absent from format 1, whose models take this default."""


class State(Float64Buffers):
    """The sums, with the basis in which they were taken.

    Together they are a Gaussian likelihood for mu_k(Z). So the posterior is never stale: it
    follows from this likelihood and whatever prior the model has now.
    """

    inducing: Tensor
    factor: Tensor
    prior: Tensor
    memberships: Tensor
    record: Record | None = None

    def __init__(self) -> None:
        super().__init__(**{name: torch.zeros(0, device="cpu") for name in _NAMES})

    @property
    def fitted(self) -> Record:
        """The record, for whatever needs a fitted model."""
        if self.record is None:
            raise ValueError(
                "The model is not fitted. Call `fit(data)` first, or `prepare(cohort)` for a "
                "training loop of your own."
            )
        return self.record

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

    def keep(self, em: EM, **progress: Any) -> None:
        """Become the state of `em`'s cohort; `progress` gives further fields of the record."""
        self.store(em.evaluation.basis, em.sums, em.memberships)
        cohort, size = em.cohort, round(float(self.counts.sum()))
        self.record = Record(cohort.schema, cohort.ids, size, span_of(cohort), **progress)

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


def span_of(cohort: Panel, former: list[list[float]] | None = None) -> list[list[float]]:
    """Return the range of each of the cohort's inputs, joined with a `former` one."""
    x = cohort.grid[:, : cohort.schema.n_inputs]
    x = x if former is None else np.concatenate([x, np.transpose(former)])
    return np.column_stack([x.min(0), x.max(0)]).tolist()
