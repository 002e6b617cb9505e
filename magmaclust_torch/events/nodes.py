"""Time at risk as further observations of the latent curve, at the nodes of a quadrature.

A node of weight w adds -w hazard to the log likelihood, and an event adds its log hazard. Both are
log-concave in the curve, so each node takes a site like any observation that is not Gaussian.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import roots_jacobi
from torch import Tensor
from torch.nn.functional import pad

from ..core.linalg import cholesky
from ..core.sites import Normal, Slopes
from ..covariates.regression import Covariates
from ..data.lookup import all_rows
from ..data.panel import Panel
from ..likelihoods.observations import Observations
from ..runtime.arrays import take
from ..runtime.decompositions import made_definite
from ..runtime.quasi_random import standard_nodes
from .expected_survival import log_expected_survival
from .follow_up import FollowUp
from .hazard import Hazard

N_NODES, N_BEFORE_ENTRY = 7, 3
_WEAK = 30.0  # The variance of a node's first site, in variances of the latent values.
_JITTER = 1e-7  # A trend's covariance is singular.


class HazardNodes(NamedTuple):
    """As `AddedRows`, Q nodes of P individuals: any `n_before` their entry, the last at their end.

    Attributes:
        places: (P, Q, O) each node's row among its individual's, for each output.
        times, exposure: (P, Q) where the nodes are, and their weights.
        events: (P, C) ones at the cause, if any.
        traits: (P, q) what multiplies the hazard.
    """

    places: Tensor
    times: Tensor
    exposure: Tensor
    events: Tensor
    traits: Tensor
    n_before: int
    hazard: Hazard

    def of(self, positions: np.ndarray) -> HazardNodes:
        return HazardNodes._make([*(take(table, positions) for table in self[:5]), *self[5:]])

    def to(self, device: torch.device) -> HazardNodes:
        return HazardNodes._make([*(table.to(device) for table in self[:5]), *self[5:]])

    def marks(self, length: int) -> Tensor:
        """Return (P, n) which rows are nodes."""
        marks = self.places.new_zeros(len(self.places), length, dtype=torch.bool)
        return marks.scatter_(1, self.places.flatten(1), True)

    def observations(self, *arguments: Any) -> Observations:
        """Return `Observations(*arguments)`, in which the nodes have their own likelihood."""
        return _WithTimeAtRisk(self, *arguments)

    def expected(self, latent: Normal) -> Tensor:
        """Return (K, P) the event's expected log likelihood, given all rows' latent values."""
        curve = self.at_nodes(latent.mean)
        at_end = self.hazard.log_hazard(self.times[:, -1:], self.traits, curve[:, :, -1:])[:, :, 0]
        return (at_end * self.events).sum(-1) - self._expected_events(latent).sum((-2, -1))

    def slopes(self, latent: Normal) -> Slopes:
        """Return (K, P, Q, O) those of `expected` in the nodes' latent values."""
        counts, slopes = self._expected_events(latent), self.hazard.slopes()
        events = pad(self.events[:, None], (0, 0, counts.shape[2] - 1, 0))
        return Slopes((events - counts) @ slopes, counts @ (slopes.square() / -2))

    def put(self, rows: Tensor, values: Tensor) -> Tensor:
        """Return `rows` (1 or K, P, n) with `values` (..., Q, O) in the nodes' places."""
        index = self.places.flatten(1).expand(len(rows), -1, -1)
        return rows.scatter(2, index, values.expand(len(rows), *self.places.shape).flatten(2))

    def _expected_events(self, latent: Normal) -> Tensor:
        """Return (K, P, Q, C) each node's share of the expected cumulative hazard."""
        rates = self.hazard.log_hazard(self.times, self.traits, *map(self.at_nodes, latent)).exp()
        return rates * self.exposure[..., None]

    @property
    def is_selected(self) -> bool:
        return self.n_before > 0

    def log_selection(
        self, x: Tensor, level: Tensor, covariance: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return (K, P) the log chance of reaching the entry."""
        before = x.take_along_dim(self.places[:, : self.n_before].flatten(1)[..., None], 1)
        times, exposure = self.times[:, : self.n_before], self.exposure[:, : self.n_before]
        curves = self.at_nodes(level)[:, :, : self.n_before]
        return log_survival(self.hazard, times, exposure, self.traits, curves, covariance(before))

    def at_nodes(self, values: Tensor) -> Tensor:
        index = self.places.flatten(1).expand(len(values), -1, -1)
        return values.gather(2, index).unflatten(2, self.places.shape[1:])


class _WithTimeAtRisk(Observations):
    """Measurements, and nodes whose values are placeholders."""

    def __init__(self, nodes: HazardNodes, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.censoring is not None
        self.nodes, self.marks = nodes, nodes.marks(self.censoring.shape[-1])
        self.censoring = self.censoring * ~self.marks  # A placeholder is not worth a tail.

    @property
    def n_exact(self) -> Tensor:
        return super().n_exact - self.nodes.places[0].numel()

    def first_sites(self) -> Normal:
        """Those of the nodes say next to nothing."""
        (mean, variance), seen = super().first_sites(), self.nodes.hazard.seen
        weak = mean.new_tensor(seen.y_mean), _WEAK * mean.new_tensor(seen.y_std).square()
        return Normal(*map(self.nodes.put, (mean, variance), weak))

    def expected(self, latent: Normal) -> Tensor:
        share = self.nodes.expected(latent)[..., None, None] / self.nodes.places[0].numel()
        return self.nodes.put(super().expected(latent), share)

    def slopes(self, latent: Normal) -> Slopes:
        return Slopes(*map(self.nodes.put, super().slopes(latent), self.nodes.slopes(latent)))

    def squares(self, latent: Normal) -> Tensor:
        return super().squares(latent).masked_fill(self.marks, 0.0)


def with_nodes(cohort: Panel, follow_up: FollowUp, covariates: Covariates, hazard: Hazard) -> Panel:
    """Return the cohort with a row for each node and output.

    Such a row has the other inputs and covariates of the measurement before it. Its value is a
    placeholder, and is marked as censored so that nothing counts it as exact.
    """
    seen, (entry, time, cause), size = hazard.seen, follow_up, len(cohort)
    traits = covariates.coding.trait_matrix(all_rows(cohort), cohort.ids, "event")
    start = np.minimum(entry, seen.origin)
    parts = [quadrature(entry if seen.is_delayed else start, time, N_NODES, ends_on_a_node=True)]
    if seen.is_delayed:
        parts.insert(0, quadrature(start, entry, N_BEFORE_ENTRY))
    times, exposure = (np.hstack(columns) for columns in zip(*parts, strict=True))
    n_outputs, count = cohort.schema.n_outputs, len(cohort.y)

    source = _rows_before(cohort, times)
    base = take(cohort.x, source).detach()[..., : cohort.schema.n_inputs]
    x = torch.cat([cohort.x, node_inputs(base, torch.from_numpy(times), n_outputs).flatten(0, 1)])
    rows = np.r_[np.arange(count), source.repeat(n_outputs)]
    y = torch.cat([cohort.y, cohort.y.new_tensor(seen.usual).repeat(source.size)])
    censoring = torch.ones(len(rows), dtype=torch.int8, device="cpu")
    censoring[:count] = 0 if cohort.censoring is None else cohort.censoring
    known = None if cohort.noise_variance is None else take(cohort.noise_variance, rows)
    columns = None if cohort.columns is None else cohort.columns.iloc[rows]
    whole = Panel(
        cohort.schema,
        cohort.owner[rows],
        x,
        y,
        known,
        censoring,
        pd.RangeIndex(len(rows)),
        None,
        columns,
    )
    positions = np.argsort(np.asarray(whole.labels))
    whole.ids, whole.labels, whole.measured = cohort.ids, None, positions[:count]
    whole.traits, whole.weights, whole.known = cohort.traits, cohort.weights, cohort.known
    places = positions[count:].reshape(size, -1, n_outputs) - whole.starts[:, None, None]
    events = np.eye(len(seen.n_events) + 1)[cause, :-1]
    tables = map(torch.from_numpy, (places, times, exposure, events, traits))
    whole.added = HazardNodes._make([*tables, times.shape[1] - N_NODES, hazard])
    whole.design = covariates.design(all_rows(whole)[0], whole.x, whole.schema)
    return whole


def nodes_of(cohort: Panel) -> HazardNodes | None:
    """Return those that `with_nodes` has added to a cohort."""
    return cohort.added if isinstance(cohort.added, HazardNodes) else None


def node_inputs(base: Tensor, times: Tensor, n_outputs: int) -> Tensor:
    """Return (P, Q O, d) the kernels' inputs at `times` (P, Q), beside others (P, 1 or Q, d)."""
    x = torch.cat([times[..., None].to(base), base[..., 1:].expand(*times.shape, -1)], -1)
    if n_outputs == 1:
        return x
    outputs = torch.arange(n_outputs, device=x.device).to(x).repeat(times.shape[1])
    return torch.cat([x.repeat_interleave(n_outputs, 1), outputs.expand(len(x), -1)[..., None]], -1)


def quadrature(
    start: np.ndarray, stop: np.ndarray, count: int, ends_on_a_node: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights (P, `count`) of Gauss's rule, or else Radau's."""
    nodes, weights = _rule(count, ends_on_a_node)
    length = (stop - start)[:, None]
    return stop[:, None] - length * (1 - nodes) / 2, length * weights / 2


def draw(mean: Tensor, covariance: Tensor, pairs: int) -> Tensor:
    """Return fixed draws (S, K, P, Q, O) of curves with covariances (1 or K, P, Q O, Q O)."""
    covariance = covariance.double()
    jitter = _JITTER * covariance.detach().diagonal(dim1=-2, dim2=-1).abs() + 1e-300
    factor = cholesky(covariance + jitter.diag_embed())
    if factor.isnan().any():
        factor = cholesky(made_definite(covariance) + jitter.diag_embed())
    z = standard_nodes(covariance.shape[-1], pairs).to(mean.device)
    departures = (factor @ z.T).movedim(-1, 0)
    return mean + departures.unflatten(-1, mean.shape[-2:])


def log_survival(
    hazard: Hazard,
    times: Tensor,
    exposure: Tensor,
    traits: Tensor,
    mean: Tensor,
    covariance: Tensor,
) -> Tensor:
    """Return (K, P) the log chance of no event over nodes (P, Q), for curves that are Gaussian.

    Their `mean` is (K, P, Q, O), and their `covariance` (1 or K, P, Q O, Q O).
    """
    log_weights = exposure.clamp_min(1e-100).log()[..., None]
    log_rates = (hazard.log_hazard(times, traits, mean) + log_weights).flatten(-2)
    return log_expected_survival(log_rates, hazard.covariance(covariance.double()))


@cache
def _rule(count: int, ends_on_a_node: bool) -> tuple[np.ndarray, np.ndarray]:
    if not ends_on_a_node:
        return np.polynomial.legendre.leggauss(count)
    nodes, weights = roots_jacobi(count - 1, 1, 0)
    return np.r_[nodes, 1], np.r_[weights / (1 - nodes), 2 / count**2]


def _rows_before(cohort: Panel, times: np.ndarray) -> np.ndarray:
    """Return (M, Q) each individual's last row up to each of its `times`, or else its first."""
    x = cohort.grid[cohort.grid_index, 0]
    counts = np.add.reduceat(x[:, None] <= times[cohort.owner], cohort.starts, dtype=np.int64)
    by_time = np.lexsort((x, cohort.owner))
    return by_time[cohort.starts[:, None] + (counts - 1).clip(0)]
