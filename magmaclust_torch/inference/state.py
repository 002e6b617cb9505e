"""What a fitted model keeps of its cohort: sums and memberships, never observations."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from ..core.sums import TERMS, Sums
from ..data.panel import Panel
from ..data.schema import Schema
from ..events.nodes import nodes_of
from ..processes.mean import MeanProcess
from ..processes.posterior import Basis, Posterior
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..runtime.wrappers import Mirrored
from .em import EM

EMPTY = 0.5  # A cluster with fewer expected members is empty.

_NAMES = ("inducing", "factor", "prior", "memberships", *TERMS)


_RARE = 10  # Individuals, past whom Student's law is near enough to the Gaussian.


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
    is_blended: bool = False
    """Whether the sums are a running estimate from batches. Absent before format 4."""
    membership_gain: float = 0.0
    """The nats that the logit of the clusters adds to the bound of the sums. Likewise."""
    coefficients: list[list[Any]] | None = None
    """The rows of `MagmaClust.coefficients`, if they are known for these parameters. Likewise."""
    checksums: list[float] | None = None
    """The cohort's, which tell it from another under the same IDs. Absent before format 5."""
    n_events: list[list[float]] | None = None
    """(K, C) the events that each cluster is expected to have had. Likewise."""
    n_measured: list[int] | None = None
    """(O,) the individuals in whom each of several outputs was measured. Absent before format 6."""

    has_narrow_deltas: bool = False
    """As for a `Process`. Likewise."""
    changes: dict[str, Any] | None = None
    """What `refit` has changed, if that made the model. Likewise."""

    @property
    def widening(self) -> np.ndarray:
        """(O,) the factor on the forecast variance of an output that few individuals had.

        Its mean's level and slope, and its variances, come from m of them, so a new one follows
        Student's law with m - 2 degrees of freedom. This gives a Gaussian that law's 95% interval.
        """
        if self.n_measured is None:
            return np.ones(self.schema.n_outputs)
        counts = np.maximum(self.n_measured, 3)
        factor = (stdtrit(counts - 2, 0.975) / ndtri(0.975)) ** 2 * counts / (counts - 2)
        return np.where(np.less(self.n_measured, min(_RARE, self.n_seen / 3)), factor, 1.0)

    def joined(self, batch: Panel, size: int, ranks: Ranks) -> Record:
        """Return the record once the sums have also met a batch, of `size` over all ranks."""
        counts = self.n_measured and np.add(self.n_measured, _n_measured(batch, ranks)).tolist()
        seen, span = self.n_seen + size, span_of(batch, self.span)
        return replace(
            self, n_seen=seen, span=span, n_measured=counts, is_blended=True, coefficients=None
        )


class State(Mirrored):
    """The sums, with the basis in which they were taken.

    Together they are a Gaussian likelihood for mu_k(Z). So the posterior is never stale: it
    follows from this likelihood and whatever prior the model has now.
    """

    _unlisted = _NAMES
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

    @property
    def n_individuals(self) -> int:
        """Those whom the sums stand for. Sampling weights are scaled to add up to them."""
        return round(float(self.counts.sum()))

    @property
    def sizes(self) -> np.ndarray:
        """(K,) the expected members of each cluster, unweighted if all memberships are held."""
        are_held = len(self.memberships) == self.n_individuals
        return to_numpy(self.memberships.sum(0) if are_held else self.counts)

    @property
    def empty_clusters(self) -> list[int]:
        return np.flatnonzero(self.sizes < EMPTY).tolist()

    def normalise_weights(self, covariates: Any, n_individuals: float) -> None:
        """Give sampling weights a mean of 1 again, now that other individuals have joined."""
        if covariates is not None and "weights" in covariates.options:
            factor = n_individuals / float(self.counts.sum())
            covariates.mean_weight /= factor
            for name, term in zip(TERMS, self.sums.times(factor), strict=True):
                setattr(self, name, term)

    @torch.no_grad()
    def store(self, basis: Basis, sums: Sums, memberships: Tensor | None = None) -> None:
        prior = basis.functions.prior(basis.inducing)
        values = basis.inducing, basis.factor, prior, memberships, *sums
        for name, value in zip(_NAMES, values, strict=True):
            if value is not None:
                setattr(self, name, value.detach().clone(memory_format=torch.contiguous_format))

    def keep(self, em: EM, **progress: Any) -> None:
        """Become the state of `em`'s cohort; `progress` gives further fields of the record."""
        self.store(em.basis, em.sums, em.memberships)
        cohort, size = em.cohort, self.n_individuals
        if cohort.traits is not None:
            progress["membership_gain"] = em.bound() - float(em.sums.detach().bound())
        progress["checksums"] = checksums_of(cohort)
        progress["has_narrow_deltas"] = all(process.has_narrow_deltas for process in em.processes)
        if (nodes := nodes_of(em.rows)) is not None:
            counts = to_numpy(em.memberships).T @ to_numpy(nodes.events)
            progress["n_events"] = em.ranks.add(counts).tolist()
        if cohort.schema.n_outputs > 1:
            progress["n_measured"] = _n_measured(cohort, em.ranks)
        self.record = Record(cohort.schema, cohort.ids, size, span_of(cohort), **progress)

    def mirror(self, other: State) -> None:
        super().mirror(other)
        self.record = other.record

    def agree(self, ranks: Ranks) -> None:
        """Take the first rank's posterior if the ranks' differ."""
        signature = [len(self.inducing), *self.counts.tolist(), *self.shift.abs().sum(1).tolist()]
        table = ranks.gather(signature)
        if np.allclose(table, table[0], rtol=1e-6, atol=0):
            return
        for name in (name for name in _NAMES if name != "memberships"):
            values = to_numpy(getattr(self, name))
            shape = ranks.first(values.shape).astype(int)
            values = ranks.first(np.zeros(shape) if ranks.rank else values)
            setattr(self, name, torch.from_numpy(values).to(self.memberships.device))
        record = replace(self.fitted, n_seen=int(ranks.first(self.fitted.n_seen)), is_blended=True)
        if ranks.rank:  # Its own memberships were of other clusters.
            record, self.memberships = replace(record, ids=record.ids[:0]), self.memberships[:0]
        self.record = record

    def reorder(self, order: Tensor) -> None:
        """Renumber the clusters."""
        self.memberships = self.memberships[:, order]
        if self.record is not None and (counts := self.record.n_events) is not None:
            self.record = replace(self.record, n_events=[counts[k] for k in order.tolist()])
        for name in ("factor", "prior", *TERMS):
            if len(getattr(self, name)) == len(order):
                setattr(self, name, getattr(self, name)[order])

    def posterior(self, process: MeanProcess, more_points: Tensor | None = None) -> Posterior:
        """Return q(mu), in a basis that may have `more_points` (m, d) than the sums know."""
        inducing = self.inducing if more_points is None else torch.cat([self.inducing, more_points])
        basis = Basis(process, inducing)
        return Posterior.of(basis, self.sums_in(basis))

    def sums_in(self, basis: Basis) -> Sums:
        """Express the sums in `basis`, which is exact if its inducing points begin with ours."""
        size = len(self.inducing)
        is_nested = basis.inducing is self.inducing or torch.equal(
            basis.inducing[:size], self.inducing
        )
        features = basis.factor[:, :size] if is_nested else basis.features(self.inducing)
        drift = basis.functions.prior(self.inducing) - self.prior
        return self.sums.rebased(self.factor, features, drift)


def _n_measured(cohort: Panel, ranks: Ranks) -> list[int]:
    is_measured = np.zeros((len(cohort), cohort.schema.n_outputs), dtype=bool)
    is_measured[cohort.owner, cohort.output_index()] = True
    return ranks.add(is_measured.sum(0)).astype(int).tolist()


def checksums_of(cohort: Panel) -> list[float]:
    """Return two sums of the outputs: the second alone changes with the individuals' order."""
    totals = np.bincount(cohort.owner, to_numpy(cohort.y))
    return [float(np.abs(totals).sum()), float(totals @ np.cos(np.arange(len(totals))))]


def span_of(cohort: Panel, earlier: list[list[float]] | None = None) -> list[list[float]]:
    """Return the range of each of the cohort's inputs, joined with a `former` one."""
    x = cohort.grid[:, : cohort.schema.n_inputs]
    x = x if earlier is None else np.concatenate([x, np.transpose(earlier)])
    return np.column_stack([x.min(0), x.max(0)]).tolist()
