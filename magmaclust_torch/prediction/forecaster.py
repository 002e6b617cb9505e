"""Forecasts for any number of new individuals, chunk by chunk."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..core.hyper_posterior import Marginal
from ..core.linalg import masked
from ..data.batching import Chunk, make_chunks
from ..data.grid import cover
from ..data.lookup import all_rows
from ..data.panel import Panel
from ..events.nodes import nodes_of
from ..inference.block import Block
from ..inference.footprint import filtered_capacity, filtered_footprint, footprint
from ..inference.layout import check_lengths
from ..inference.local_factors.first import first_factors
from ..inference.local_factors.interface import Assembly, Factors, have_latent_marginals
from ..inference.local_factors.parameter_deltas import ParameterDeltas
from ..inference.long_series import longest_dense
from ..inference.membership import add_up, membership_terms
from ..inference.processes import Processes
from ..inference.state import State
from ..processes.personal import PersonalProcess
from ..processes.pivoting import pivots
from ..runtime import memory, threads
from ..runtime.arrays import take, to_numpy
from ..runtime.decompositions import square_root
from ..runtime.ranks import Ranks
from .conditioning import TOLERANCE, Conditional, Context
from .integration import Moments, average, nodes, under_prior
from .priors import DensePrior, LowRankPrior, MultiTaskPrior

_BLOCK = 4096  # Rows of the unobserved whose features are held at once.
# For long series, the basis gains up to so many of so many inputs, where it misses the means.
_MORE_POINTS, _CANDIDATES = 256, 768
# What takes seconds, as a sum of cubed lengths; and the like for each point of a filtered series.
_WORK, _PER_FILTERED_POINT, _FEWEST_SERIES = 1e10, 50_000, 12
_PAIRED = 64  # Rows at a time, where only neighbours' correlations are wanted.
_WITHOUT_GRAPH = 4  # Times as many long series fit in a chunk.


class Latent(NamedTuple):
    """Forecasts of latent values, and the noise with which they would be observed."""

    mean: Tensor
    variance: Tensor
    noise: Tensor


class Forecaster:
    """M new individuals under a fitted model. Not all of them need have been observed.

    Args:
        processes: The model's processes.
        state: What it learnt from its cohort.
        cohort: The observations, if there are any.
        ids: The M individuals, which include the cohort's.
        log_weights: (M, K), in place of the log proportions.
        update_memberships: False keeps the memberships at those weights (step 3ter).
        others: Covariates beside the cohort's, indexed by ID. They say nothing of its events.
    """

    tolerance = TOLERANCE
    """The nats to which each individual's sites are settled."""

    def __init__(
        self,
        processes: Processes,
        state: State,
        cohort: Panel | None,
        ids: pd.Index,
        log_weights: Tensor | None = None,
        update_memberships: bool = True,
        others: pd.DataFrame | None = None,
    ) -> None:
        self.processes, self.process, self.device = (
            processes,
            processes.individual,
            processes.device,
        )
        self.state = copy.copy(state)  # As it is now, whatever the model learns later.
        self.ids, self.update_memberships = ids, update_memberships
        if others is not None and processes.event is not None:
            others = processes.event.of_unobserved(others, cohort)
        self.tables = [] if processes.covariates is None else all_rows(cohort, others)
        """All that is known of the individuals' covariates."""
        self.cohort = cohort = cohort if cohort else None
        self.observed, more_points = np.zeros(0, dtype=int), None
        self.factors: Factors = ()
        """Those of the cohort; once it is conditioned, with its parameters or scales estimated."""
        if cohort is not None:
            check_lengths(cohort, processes.n_clusters, processes.device)
            self.cohort = cohort = processes.read(cohort, training=False)
            self.observed = ids.get_indexer(cohort.ids)
            whole = copy.copy(cohort)
            if others is not None and processes.hazard is not None:
                whole.unmeasured = pd.concat(all_rows(cohort, others)[1:])
            self._rows = processes.all_rows(whole, training=False)
            self.factors = self._first_factors(self._rows)
            self._longest = longest_dense(self._rows, self.process, len(state.inducing))
            if self._longest < cohort.lengths.max():
                inputs = torch.from_numpy(cover(cohort.grid, _CANDIDATES, Ranks())).to(self.device)
                order = pivots(processes.mean, inputs, state.inducing)[:_MORE_POINTS]
                more_points = take(inputs, order.astype(np.int64))
        self.posterior = state.posterior(processes.mean, more_points)
        log_weights = self._log_weights(log_weights).expand(len(ids), -1)
        # Tables have a spare last place, to which the empty places of a chunk point.
        self.log_prior = torch.cat([log_weights, log_weights[:1]]).T
        self.scores = self.log_prior.new_zeros(self.log_prior.shape)
        self.distances = self.log_prior.new_zeros(len(ids) + 1)
        """Each individual's squared Mahalanobis distance from its nearest cluster."""
        self._places = torch.from_numpy(np.append(self.observed, len(ids))).to(self.device)

    def roughly(self, nats: float = 1e-2) -> Forecaster:
        """Settle sites only as far as a score or a check needs, which is several times as fast."""
        self.tolerance = nats
        return self

    def classify(self) -> Forecaster:
        """Condition everybody, without forecasting."""

        def record(conditional: Conditional) -> None:
            scores = [node.log_density + weight for node, weight in nodes(conditional)]
            self._record(conditional, torch.stack(scores).logsumexp(0))

        self._for_each(record, np.arange(len(self.observed)), True, width=0)
        return self

    def each_chunk(self, width: int = 0, dense: bool = False) -> Iterator[Conditional]:
        """Yield P individuals at a time, each with a covariance of its own.

        `width` is as in `make_chunks`. If `dense`, not even long series are filtered. They are
        conditioned on their measurements alone, and on no event.
        """
        if self.cohort is not None:
            everybody = np.arange(len(self.observed))
            yield from (job() for job in self._jobs(self.cohort, everybody, False, width, dense))

    @property
    def follow_up_ends(self) -> np.ndarray | None:
        """(M,) for the cohort, if the model has an event."""
        nodes = None if self.cohort is None else nodes_of(self._rows)
        return None if nodes is None else to_numpy(nodes.times[:, -1])

    @property
    def parameter_deltas(self) -> Tensor:
        """(M, p) the estimates for the cohort, under a model that gives individuals their own."""
        return self.factors[0].values  # type: ignore[attr-defined]

    @property
    def log_density(self) -> Tensor:
        """(M,) the log density of each individual's observations under the mixture."""
        return self._checked((self.log_prior + self.scores)[:, :-1].logsumexp(0))

    @property
    def log_memberships(self) -> Tensor:
        """(M, K)"""
        scores = self.log_prior + self.scores * self.update_memberships
        return self._checked(scores[:, :-1].log_softmax(0).T)

    @property
    def degrees(self) -> Tensor:
        """(M,) the degrees of freedom of each individual's forecast, if individuals have scales."""
        counts = np.zeros(len(self.ids))
        if (cohort := self.cohort) is not None:
            exact = None if cohort.censoring is None else to_numpy(cohort.censoring) == 0
            counts[self.observed] = np.bincount(cohort.owner, exact)
        return self.process.scale.degrees_of_freedom + torch.from_numpy(counts).to(self.device)

    def common(self, x: Tensor) -> Latent:
        """Return (K, M * a) the forecasts of everybody at the inputs x (a, d)."""
        at = self.posterior.at(x[None].to(self.device))
        is_needed = len(self.observed) < len(self.ids)
        unobserved = self._unobserved(at) if is_needed else [at.mean.new_zeros(())] * 3
        tables = [part.expand(*self.scores.shape, len(x)).clone() for part in unobserved]

        def fill(conditional: Conditional) -> None:
            for table, part in zip(tables, self._forecast(conditional, at), strict=True):
                table[:, self._places[conditional.chunk.members]] = part

        self._for_each(fill, np.arange(len(self.observed)), True, len(x))
        return Latent(*(table[:, :-1].flatten(1) for table in tables))

    def separate(self, x: Tensor, owner: np.ndarray) -> Latent:
        """Return (K, R) the forecasts at rows x (R, d) of individuals `owner` (R,)."""
        tables = [self.scores.new_zeros(len(self.scores), len(x) + 1) for _ in range(3)]
        unobserved = np.flatnonzero(~np.isin(owner, self.observed))
        for start in range(0, len(unobserved), _BLOCK):
            rows = unobserved[start : start + _BLOCK]
            at = self.posterior.at(take(x, rows)[None].to(self.device))
            for table, part in zip(tables, self._unobserved(at), strict=True):
                table[:, torch.from_numpy(rows).to(self.device)] = part[:, 0]

        def fill(conditional: Conditional, rows: np.ndarray) -> None:
            at = self.posterior.at(take(x, rows % len(x)).to(self.device))
            index = torch.from_numpy(rows).to(self.device)
            for table, part in zip(tables, self._forecast(conditional, at), strict=True):
                table[:, index] = part[:, :, 0]

        self._with_rows(fill, owner, False)
        return Latent(*(table[:, :-1] for table in tables))

    def correlated(self, x: Tensor, owner: np.ndarray, clusters: Tensor, z: Tensor) -> Tensor:
        """Give independent standard draws z (R, n) the correlations of each owner's latent values.

        They are at inputs x (R, d), and in the `clusters` (R, n).
        """
        z, clusters = (torch.nn.functional.pad(table, (0, 0, 0, 1)) for table in (z, clusters))
        result = torch.zeros_like(z)

        def fill(index: Tensor, correlations: Tensor) -> None:
            is_real = (index < len(x)).double()
            roots = square_root(masked(correlations, is_real > 0) + (1 - is_real).diag_embed())
            result[index] = sum(
                (root @ z[index]) * (clusters[index] == k) for k, root in enumerate(roots)
            )

        check_joint_size(int(np.bincount(owner).max()), self.processes)
        self._with_correlations(fill, x, owner, len(x))
        return result[:-1]

    def pair_correlations(self, x: Tensor, owner: np.ndarray) -> Tensor:
        """Return (K, R) those of latent values at neighbouring inputs x (2 R, d) of an owner."""
        table = self.scores.new_zeros(len(self.scores), len(x) // 2 + 1)

        def fill(index: Tensor, correlations: Tensor) -> None:
            table[:, index[:, ::2] // 2] = correlations.diagonal(1, -2, -1)[..., ::2]

        self._with_correlations(fill, x, owner, _PAIRED)
        return table[:, :-1]

    def _with_correlations(
        self, use: Callable[[Tensor, Tensor], None], x: Tensor, owner: np.ndarray, most: int
    ) -> None:
        """`use` at `most` so many rows (P, a) of each owner at a time, with those (K, P, a, a)."""

        def call(conditional: Conditional | None, every: np.ndarray) -> None:
            for rows in np.split(every, range(most, every.shape[1], most), 1):
                at = self.posterior.at(take(x, rows % len(x)).to(self.device))
                covariance = self._joint(conditional, at).variance
                scale = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).rsqrt()
                index = torch.from_numpy(rows).to(self.device)
                use(index, covariance * scale[..., None] * scale[..., None, :])

        unobserved = np.flatnonzero(~np.isin(owner, self.observed))
        for rows in pd.Series(unobserved).groupby(owner[unobserved]).indices.values():
            call(None, unobserved[rows][None])
        self._with_rows(call, owner, True, most)

    def _with_rows(
        self,
        use: Callable[[Conditional, np.ndarray], None],
        owner: np.ndarray,
        is_joint: bool,
        most: int = 0,
    ) -> None:
        """`use` each chunk with its members' rows (P, a) among `owner` (R,); R marks padding."""
        by_owner = np.append(np.argsort(owner, kind="stable"), len(owner))
        counts = np.bincount(owner, minlength=len(self.ids))
        starts, counts = (counts.cumsum() - counts)[self.observed], counts[self.observed]

        def call(conditional: Conditional) -> None:
            members = conditional.chunk.members.cpu().numpy()
            steps = np.arange(max(counts[members].max(), 2))
            use(
                conditional,
                by_owner[np.where(steps < counts[members], starts[members] + steps, -1)],
            )

        tiers = np.ceil(np.log2(counts.clip(16)) / 2)  # So that one long request pads no other.
        for tier in np.unique(tiers):
            width = int(counts[chosen := np.flatnonzero(tiers == tier)].max())
            if is_joint:  # Their own matrices count too.
                width = (side := min(width, most)) + side**2 // int(self._rows.lengths.mean())
            self._for_each(call, chosen, False, width)

    def joint(self, position: int, x: Tensor) -> Latent:
        """Return one individual's forecast (K, a) at x (a, d), with covariances (K, a, a)."""
        check_joint_size(len(x), self.processes)
        at, place = (
            self.posterior.at(x[None].to(self.device)),
            np.flatnonzero(self.observed == position),
        )
        conditional = self._jobs(self._rows, place, False, len(x))[0]() if place.size else None
        return Latent(*(table[:, 0] for table in self._joint(conditional, at)))

    def _joint(self, conditional: Conditional | None, at: Marginal) -> Latent:
        """Return forecasts (K, P, a) with covariances (K, P, a, a); None stands for no data."""
        prior = partial(_covariance, self.posterior.covariance(at, at), at.x)
        if conditional is None:
            return self._unobserved(at)._replace(variance=under_prior(self.process, prior))
        _, mean, covariance, noise = average(conditional, at, prior, is_joint=True)
        return Latent(mean[:, :, 0], covariance[:, :, 0], noise[:, :, 0].double())

    def _log_weights(self, log_weights: Tensor | None) -> Tensor:
        traits = known = None
        if self.tables:
            traits = self.processes.covariates.traits(self.tables, self.ids)
            known = self.processes.covariates.known(self.tables, self.ids)
        terms = membership_terms(self.processes, traits, known, log_weights)
        return add_up(terms, self.posterior.proportions)

    def _first_factors(self, cohort: Panel) -> Factors:
        factors = first_factors(self.process, cohort, cohort.censoring is not None)
        if self.process.per_individual:
            return (ParameterDeltas.of_new(self.process, len(cohort)), *factors)
        return factors

    def _for_each(
        self, use: Callable[[Conditional], None], positions: np.ndarray, share: bool, width: int
    ) -> None:
        """Condition the individuals at `positions`, and `use` each chunk of them in any thread."""
        if self.cohort is None:
            return
        # Sites differ by cluster, and are not worth their memory.
        count = sum(not factor.has_latent_marginals for factor in self.factors)
        assembly, first = Assembly(self.factors[:count]), self._first_factors(self._rows)

        def run(job: Callable[[], Conditional]) -> None:
            use(conditional := job())
            selected = tuple(factor.select(conditional.chunk) for factor in first[:count])
            assembly.add(conditional.chunk, selected, conditional.factors[:count])

        jobs = self._jobs(self._rows, positions, share, width, first=first)
        is_shared = self.device.type == "cpu" and not torch.is_grad_enabled()
        threads.each(run, jobs, is_shared and not self.process.per_individual)
        self.factors = assembly.factors + self.factors[count:]

    def _jobs(
        self,
        cohort: Panel,
        positions: np.ndarray,
        share: bool,
        width: int,
        dense: bool = False,
        first: Factors | None = None,
    ) -> list[Callable[[], Conditional]]:
        """Return for each chunk of those individuals what conditions it and settles its factors."""
        first = self._first_factors(cohort) if first is None else first

        def settled(chunk: Chunk, kind: type[MultiTaskPrior]) -> Conditional:
            prior = kind(self.posterior, chunk := chunk.to(self.device))
            block = Block(chunk, PersonalProcess.of(self.process))
            log_weights = self.log_prior[:, self._places[chunk.members]]
            context = Context(prior, block, log_weights, self.update_memberships)
            return context.settle(tuple(factor.select(chunk) for factor in first), self.tolerance)

        chunks = self._chunks(cohort, positions, share and not first, width, dense)
        return [partial(settled, *pair) for pair in chunks]

    def _chunks(
        self, cohort: Panel, positions: np.ndarray, share: bool, width: int, dense: bool
    ) -> Iterator[tuple[Chunk, type[MultiTaskPrior]]]:
        rank, has_sites = len(self.posterior.basis.inducing), have_latent_marginals(self.factors)
        is_long = (cohort.lengths[positions] > self._longest) & (not dense)
        short, capacity = positions[~is_long], memory.chunk_capacity(self.device)
        peak = footprint(self.processes, rank, width, has_sites)
        chunks = make_chunks(cohort, capacity, share, max(width, rank), short, peak)
        side = max(rank, int(cohort.lengths[short].max(initial=0)))
        threads.enable_intraop_threads(side, 1 if torch.is_grad_enabled() else len(cohort))
        yield from ((chunk, DensePrior) for chunk in chunks)
        if is_long.any():  # Each cluster has a solver of its own, as with sites.
            filtered, capacity = (
                filtered_footprint(self.processes, rank, True),
                filtered_capacity(self.device),
            )
            capacity *= 1 if torch.is_grad_enabled() or peak else _WITHOUT_GRAPH
            for chunk in make_chunks(
                cohort, capacity, share, 0, positions[is_long], lambda n, s: filtered(n + width, s)
            ):
                yield chunk, LowRankPrior

    def _forecast(self, conditional: Conditional, at: Marginal) -> Latent:
        """Record a chunk's scores, and return its forecasts (1 or K, P, 1 or S, a)."""
        moments: Moments = average(conditional, at, partial(self._variance, at), is_joint=False)
        self._record(conditional, moments.log_weight)
        return Latent(moments.mean, moments.covariance, moments.noise.double())

    def _record(self, conditional: Conditional, scores: Tensor) -> None:
        places = self._places[conditional.chunk.members]
        self.scores[:, places] = scores
        # At the typical scale, since a wild individual's own would excuse it.
        self.distances[places] = (
            conditional.block.process.scaled(conditional.distances).amin(0).detach()
        )

    def _unobserved(self, at: Marginal) -> Latent:
        variance = under_prior(self.process, partial(self._variance, at))
        noise = under_prior(self.process, lambda process: process.noise(at.x))
        return Latent(at.mean, variance.clamp_min(1e-300), noise.double())

    def _variance(self, at: Marginal, process: PersonalProcess) -> Tensor:
        """Return the variance (K, ..., a) of mu_k + f before an individual's own observations."""
        return self.posterior.variance(at) + process.variance(at.x)

    def _checked(self, values: Tensor) -> Tensor:
        failed = values.isnan().reshape(len(values), -1).any(1)
        if failed.any():
            name = self.ids[[int(failed.nonzero()[0])]].tolist()[0]
            raise ValueError(
                f"The model cannot explain individual {name!r}: its covariance is not positive "
                "definite, or its values overflow. Check its data and the kernels' parameters; in "
                "float32, try `model.double()`."
            )
        return values


def _covariance(shared: Tensor, x: Tensor, process: PersonalProcess) -> Tensor:
    return shared + process.covariance(x, x)


def affordable(
    processes: Processes, state: State, cohort: Panel, count: int, patience: float = 1.0
) -> int:
    """Return `count`, or fewer if conditioning so many of these individuals would take long."""
    length, rank = np.median(cohort.lengths), len(state.inducing)
    is_filtered = length > longest_dense(cohort, processes.individual, rank)
    work = length * (_PER_FILTERED_POINT + 4 * rank**2) if is_filtered else length**3
    return min(count, max(int(patience * _WORK / work), _FEWEST_SERIES))


def check_joint_size(size: int, processes: Processes) -> None:
    """Refuse a joint distribution over too many inputs."""
    memory.check_size(
        size,
        memory.MAX_POINTS,
        2 + 5 * processes.n_clusters,
        processes.device,
        f"A joint distribution over {size:,} inputs",
        "Ask for fewer inputs; `predict(...).to_frame()` has no such limit.",
    )
