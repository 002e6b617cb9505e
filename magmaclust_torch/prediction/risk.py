"""The probability of each cause of an event within a window, given measurements and survival.

It is a ratio of two expectations over the curve: that of surviving until the window and then having
the event, and that of surviving until the window. Both are taken over the same fixed draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..core.hyper_posterior import Marginal
from ..data.cohort import Data, as_panel
from ..data.columns import decode_input, first_true
from ..data.ids import from_json
from ..data.lookup import whose, with_inputs
from ..data.tables import read_log_weights
from ..events.nodes import N_BEFORE_ENTRY, N_NODES, draw, log_survival, node_inputs, quadrature
from ..inference.processes import Processes
from ..inference.state import State
from ..processes.personal import PersonalProcess
from ..runtime.arrays import cumulative_sum, take, to_numpy
from ..runtime.quasi_random import standard_nodes
from ..runtime.warn import warn
from .forecaster import Forecaster
from .integration import average
from .queries import Queries, individuals, read_queries

_PAIRS = 128  # Of draws: a risk is then right to about 0.002.
_BLOCK = 200  # Individuals whose draws are held at once.


class Risks(NamedTuple):
    """For R windows and C causes: (K, R, C) in each cluster, and (R, C) over all, with limits."""

    by_cluster: Tensor
    mean: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class RiskRequest:
    """R windows, each from its `owner`'s time `since` (M,) to the input of its `query`."""

    forecaster: Forecaster
    queries: Queries
    owner: np.ndarray
    query: np.ndarray
    entry: np.ndarray
    since: np.ndarray

    @classmethod
    def read(
        cls,
        processes: Processes,
        state: State,
        observed: Data | None,
        at: Any,
        since: Any,
        log_weights: Any = None,
    ) -> RiskRequest:
        schema = state.fitted.schema
        if processes.hazard is None:
            raise ValueError(
                'This model has no event. Fit one with event=mc.Event("Time", "Status").'
            )
        seen, event = processes.hazard.seen, processes.event
        lone = replace(schema, outputs=schema.outputs[:1])  # A time serves all the outputs.
        cohort = None if observed is None else event.without_outcome(as_panel(observed, schema))
        queries = read_queries(at, lone)
        ids = individuals(observed, cohort, queries, log_weights, schema)
        weights = read_log_weights(log_weights, ids, processes.n_clusters, processes.device)
        others = pd.DataFrame() if (table := queries.covariates(ids)) is None else table
        forecaster = Forecaster(processes, state, cohort, ids, weights, True, others)
        entry = event.entries([event.of_unobserved(others, cohort)], ids, schema.kinds[0])
        known = entry.copy()
        if cohort is not None:
            entry[forecaster.observed], known[forecaster.observed], _ = event.survival_so_far(
                cohort
            )
        start = np.where(np.isnan(known), seen.origin, known)
        start = start if since is None else _read_since(since, ids, lone)
        if (row := first_true(start < known)) is not None:
            raise ValueError(
                f"`since` comes before the last measurement, or the entry, of {whose(ids, row)}. "
                "Drop the later rows from `observed`, or leave `since` out."
            )
        owner, query = queries.rows(ids)
        stop = to_numpy(queries.x)[query, 0]
        _warn_of_empty_windows(start[owner], stop, ids[owner], owner, schema.kinds[0])
        if (row := first_true(stop > seen.end)) is not None:
            (end,) = decode_input(np.array([seen.end]), schema.kinds[0])
            warn(
                f"A time in `at`, such as one for {whose(ids, owner[row])}, is past all follow-up, "
                f"which ended at {end}. The baseline hazard is then taken to stay as it was. Ask "
                "for earlier times, or take these risks as guesses."
            )
        return cls(
            forecaster, queries, owner, query, np.where(np.isnan(entry), start, entry), start
        )

    def risks(self, level: float | None = None) -> Risks:
        """Work them out; without a `level`, the limits are the risk itself."""
        forecaster = self.forecaster
        covariates, ids = forecaster.processes.covariates, forecaster.ids
        traits = torch.from_numpy(covariates.coding.trait_matrix(forecaster.tables, ids, "event"))
        places, parts = [], []
        for rows, mean, covariance, log_density in self._curves():
            own = take(traits, self.owner[rows]).to(forecaster.device)
            places.append(rows)
            parts.append(self._risks(rows, own, mean, covariance, log_density, level))
        order = torch.from_numpy(np.argsort(np.concatenate(places))).to(forecaster.device)
        result = Risks(
            *(torch.cat(column, -2)[..., order, :] for column in zip(*parts, strict=True))
        )
        if (row := first_true(to_numpy(result.mean.isnan().any(1)))) is not None:
            raise ValueError(
                f"The risk of {whose(ids, self.owner[row])} cannot be computed. Check its values, "
                "and that the kernels are defined at the times in `at`."
            )
        return self._never_falling(result)

    def _never_falling(self, risks: Risks) -> Risks:
        """Each window has its own quadrature, whose error can outweigh a small rise in risk."""
        x = to_numpy(self.queries.x)[self.query]
        curve = np.unique(np.c_[self.owner, x[:, 1:]], axis=0, return_inverse=True)[1].ravel()
        order, counts = np.lexsort((x[:, 0], curve)), np.bincount(curve)
        starts, steps = counts.cumsum() - counts, np.arange(counts.max())
        rows = order[starts[:, None] + np.minimum(steps, counts[:, None] - 1)]
        back = curve * len(steps) + np.argsort(order) - starts[curve]
        by_cluster, mean, lower, upper = (part[..., rows, :] for part in risks)
        by_cluster, mean = _rising(by_cluster), _rising(mean)
        limits = lower.cummax(-2)[0].minimum(mean), upper.cummax(-2)[0].maximum(mean)
        return Risks(*(t.flatten(-3, -2)[..., back, :] for t in (by_cluster, mean, *limits)))

    def to_frame(self, mean: Tensor, lower: Tensor, upper: Tensor) -> pd.DataFrame:
        """Return a row for each window and cause."""
        causes = [from_json(c) for c in self.forecaster.processes.event.causes]
        rows = np.arange(len(self.owner)).repeat(len(causes))
        frame = self.queries.labels().iloc[self.query[rows]].reset_index(drop=True)
        frame.insert(
            0, self.forecaster.state.fitted.schema.id, self.forecaster.ids[self.owner[rows]]
        )
        values = {"Risk": mean, "Lower": lower, "Upper": upper}
        columns = {name: to_numpy(table).ravel() for name, table in values.items()}
        return pd.concat([frame, pd.DataFrame({"Cause": causes * len(mean), **columns})], axis=1)

    def _curves(self) -> Iterator[tuple[np.ndarray, Tensor, Tensor, Tensor]]:
        """Yield windows, with their curves' means, covariances and log densities by cluster."""
        forecaster, order = self.forecaster, np.argsort(self.owner, kind="stable")
        counts = np.bincount(self.owner, minlength=len(forecaster.ids))
        starts = counts.cumsum() - counts
        for conditional in forecaster.each_chunk(_PAIRS * N_NODES // 2, dense=True):
            people = forecaster.observed[to_numpy(conditional.chunk.members[:, 0])]
            for turn in range(counts[people].max()):
                is_asked = turn < counts[people]
                rows = order[np.where(is_asked, starts[people] + turn, 0)]
                at = self._marginal(rows, self._nodes(rows)[0])
                moments = average(conditional, at, lambda p, at=at: self._prior(at, p), True)  # type: ignore[misc]
                kept = torch.from_numpy(np.flatnonzero(is_asked)).to(forecaster.device)
                parts = moments.mean, moments.covariance, moments.log_weight
                yield rows[is_asked], *(part[:, kept, 0] for part in parts)  # type: ignore[misc]
        unobserved = np.flatnonzero(~np.isin(self.owner, forecaster.observed))
        for rows in np.split(unobserved, range(_BLOCK, len(unobserved), _BLOCK)):
            if len(rows):
                at = self._marginal(rows, self._nodes(rows)[0])
                yield rows, at.mean, self._prior(at), at.mean.new_zeros(())

    def _risks(
        self,
        rows: np.ndarray,
        traits: Tensor,
        mean: Tensor,
        covariance: Tensor,
        log_density: Tensor,
        level: float | None,
    ) -> Risks:
        times, exposure = self._nodes(rows)
        cells, curves = self._hazards(times, exposure, traits, mean, covariance)
        log_alive, future = -cells[..., :N_NODES, :].sum((-2, -1)), cells[..., N_NODES:, :]
        log_weights = log_density + take(self.forecaster.log_prior.T, self.owner[rows]).T
        if self.forecaster.processes.hazard.seen.is_delayed:
            log_weights = log_weights - self._log_reaching_entry(rows, traits)
        incidence = _incidence(future)
        by_cluster = (log_alive.softmax(0)[..., None] * incidence).sum(0)
        weights = (log_alive + log_weights).flatten(0, 1).softmax(0)[..., None]
        total = (weights * incidence.flatten(0, 1)).sum(0)
        if level is None:
            return Risks(by_cluster, total, total, total)
        errors = self._errors(times[:, N_NODES:], traits, curves[..., N_NODES:, :])
        values, order = _incidence(future * errors.exp()).flatten(0, 1).sort(0)
        shares = cumulative_sum(weights.expand_as(values).gather(0, order), 0)
        lower, upper = (
            values.gather(0, (shares < p).sum(0, keepdim=True).clamp_max(len(values) - 1))[0]
            for p in ((1 - level) / 2, (1 + level) / 2)
        )
        return Risks(by_cluster, total, lower.minimum(total), upper.maximum(total))

    def _hazards(
        self, times: Tensor, exposure: Tensor, traits: Tensor, mean: Tensor, covariance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return (S, K, P, Q, C) each node's share of the cumulative hazard, and the curves."""
        curves = draw(mean.unflatten(-1, (times.shape[1], -1)), covariance, _PAIRS)
        rates = self.forecaster.processes.hazard.log_hazard(times, traits, curves).exp()
        return rates * exposure[..., None], curves

    def _log_reaching_entry(self, rows: np.ndarray, traits: Tensor) -> Tensor:
        entry, origin = self.entry[self.owner[rows]], self.forecaster.processes.hazard.seen.origin
        nodes = quadrature(np.minimum(entry, origin), entry, N_BEFORE_ENTRY)
        times, exposure = (torch.from_numpy(part).to(traits.device) for part in nodes)
        at = self._marginal(rows, times)
        hazard, mean = self.forecaster.processes.hazard, at.mean.unflatten(-1, (N_BEFORE_ENTRY, -1))
        return log_survival(hazard, times, exposure, traits, mean, self._prior(at))

    def _errors(self, times: Tensor, traits: Tensor, curves: Tensor) -> Tensor:
        """Return draws (S, K, P, 1, C) of the error in a window's log hazard.

        As in a Poisson regression, each orthonormal term adds its square over the number of events.
        """
        state, hazard = self.forecaster.state, self.forecaster.processes.hazard
        seen, terms = hazard.seen, hazard.time_terms(times).mean(1).square()
        counts = times.new_tensor(seen.n_events)
        by_cluster = state.sums.proportions[:, None] * counts
        if state.fitted.n_events is not None:
            by_cluster = times.new_tensor(state.fitted.n_events)
        values = (curves.mean(-2) - times.new_tensor(seen.y_mean)) / times.new_tensor(seen.y_std)
        shared = terms[:, 2:].sum(1) + traits.square().sum(1)
        shared = shared + values.square().sum(-1) * hazard.is_associated
        variance = terms[:, :2].sum(1)[:, None] / (by_cluster[:, None] + 1)
        variance = variance + shared[..., None] / (counts + 1)
        # Further axes of the draws, which are uncorrelated with those of the curve.
        z = standard_nodes(2 * curves.shape[-2:].numel() + len(counts), _PAIRS)[:, -len(counts) :]
        return (z.to(times.device)[:, None, None] * variance.sqrt())[..., None, :]

    def _nodes(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the times and weights (P, 2 Q) before each window, and then within it."""
        people, origin = self.owner[rows], self.forecaster.processes.hazard.seen.origin
        since, stop = self.since[people], to_numpy(self.queries.x)[self.query[rows], 0]
        past = quadrature(np.minimum(self.entry[people], origin), since, N_NODES)
        window = quadrature(since, np.maximum(stop, since), N_NODES)
        times, exposure = (
            torch.from_numpy(np.hstack(pair)) for pair in zip(past, window, strict=True)
        )
        return times.to(self.forecaster.device), exposure.to(self.forecaster.device)

    def _marginal(self, rows: np.ndarray, times: Tensor) -> Marginal:
        """Return the mean processes at `times` (P, Q), under each one's latest covariates."""
        forecaster = self.forecaster
        schema, covariates = forecaster.state.fitted.schema, forecaster.processes.covariates
        base = take(self.queries.x, self.query[rows]).detach().to(times.device)
        x, design = node_inputs(base[:, None], times, schema.n_outputs), None
        if covariates.coding.shift_columns:
            ids, flat = forecaster.ids[self.owner[rows]].repeat(x.shape[1]), x.flatten(0, 1)
            table = with_inputs(self._latest.reindex(ids), to_numpy(flat), schema, ids)
            design = covariates.design(table, flat, schema).unflatten(0, x.shape[:2])
        return forecaster.posterior.at(x, design)

    @cached_property
    def _latest(self) -> pd.DataFrame:
        return pd.concat(self.forecaster.tables[::-1]).groupby(level=0, sort=False).last()

    def _prior(self, at: Marginal, process: PersonalProcess | None = None) -> Tensor:
        process = process or PersonalProcess.of(self.forecaster.process)
        return self.forecaster.posterior.covariance(at, at) + process.covariance(at.x, at.x)


def _incidence(cells: Tensor) -> Tensor:
    """Map hazards (..., Q, C), taken as constant within Q cells in turn, to the risks (..., C)."""
    total = cells.sum(-1, keepdim=True) + 1e-300
    return ((total - cumulative_sum(total, -2)).exp() * -torch.expm1(-total) * (cells / total)).sum(
        -2
    )


def _rising(risks: Tensor) -> Tensor:
    """Share each rise in the total of risks (..., times, C) among the causes that rose."""
    zero = torch.zeros_like(risks[..., :1, :])
    total = risks.sum(-1, keepdim=True).cummax(-2)[0].diff(dim=-2, prepend=zero[..., :1])
    rises = risks.diff(dim=-2, prepend=zero).relu()
    return cumulative_sum(total * rises / rises.sum(-1, keepdim=True).clamp_min(1e-100), -2)


def _warn_of_empty_windows(
    start: np.ndarray, stop: np.ndarray, ids: pd.Index, owner: np.ndarray, kind: str
) -> None:
    """A curve of risks may begin at `since`; a time before it, or that one alone, is a slip."""
    is_empty = (stop < start) | (np.bincount(owner, stop > start)[owner] == 0)
    if (row := first_true(is_empty)) is not None:
        asked, known = decode_input(np.array([stop[row], start[row]]), kind)
        warn(
            f"The risk of {whose(ids, row)} by {asked} is 0, since they are known to be free of "
            f"events until {known}. `at` holds times, and not durations. For a risk within 2 of "
            'the last visit, pass at=observed.groupby("ID")["Input"].max() + 2; on the command '
            "line, a file of IDs and times."
        )


def _read_since(since: Any, ids: pd.Index, schema: Any) -> np.ndarray:
    schema = replace(schema, inputs=schema.inputs[:1], kinds=schema.kinds[:1])
    if isinstance(since, pd.Series):
        if (row := first_true(~ids.isin(since.dropna().index))) is not None:
            raise ValueError(f"`since` has no time for {whose(ids, row)}. Index it by ID.")
        since = since.loc[ids].reset_index(drop=True)
    values = to_numpy(read_queries(since, schema).x)[:, 0]
    if len(values) not in (1, len(ids)):
        raise ValueError(
            f"`since` has {len(values)} times for {len(ids)} individuals. Give one, or a Series."
        )
    return np.broadcast_to(values, len(ids))
