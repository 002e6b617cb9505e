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

from ..data.arrays import take, to_numpy
from ..data.batching import make_chunks
from ..data.covariates.lookup import all_rows
from ..data.panel import Panel
from ..inference.footprint import footprint
from ..inference.layout import check_lengths
from ..inference.posterior import Marginal
from ..inference.state import State
from ..processes.processes import Processes
from ..runtime import memory, threads
from .conditioning import Conditioned, noise_at, positive_variance, prior_variance
from .evidence import TOLERANCE
from .integration import Node, average, posterior_nodes, under_prior

_BLOCK = 4096  # Rows of the unobserved whose features are held at once.
_SITE_ROUNDS = 3  # In which an individual's own parameters and its sites adapt to each other.
_SCALE_ROUNDS = 2  # A scale depends on its own guess only through the mean's small variance.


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
        others: Covariates beside the cohort's, indexed by ID.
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
        self.posterior = state.posterior(processes.mean)
        self.cohort, self.ids, self.update_memberships = cohort, ids, update_memberships
        self.tables = [] if processes.covariates is None else all_rows(cohort, others)
        """All that is known of the individuals' covariates."""
        log_weights = self._prior_weights(log_weights)
        # Tables have a spare last place, to which the empty places of a chunk point.
        self.log_prior = torch.cat([log_weights, log_weights[:1]]).T
        self.scores = self.log_prior.new_zeros(self.log_prior.shape)
        self.distances = self.log_prior.new_zeros(len(ids) + 1)
        """Each individual's squared Mahalanobis distance from its nearest cluster."""
        self.offsets = None
        if self.process.per_individual:
            self.offsets = self.process.offsets.new_zeros(len(ids), self.process.offsets.shape[1])
        elif self.process.scale is not None:
            self.offsets = self.process.scale.typical.log().repeat(len(ids), 1)
        self.observed = np.zeros(0, dtype=int)
        if cohort is not None:
            check_lengths(cohort, processes)
            self.cohort = processes.read(cohort, training=False)
            self.observed = ids.get_indexer(cohort.ids)
        self._places = torch.from_numpy(np.append(self.observed, len(ids))).to(self.device)

    def classify(self) -> Forecaster:
        """Condition everybody, without forecasting."""
        for given, places in self._conditioned(np.arange(len(self.observed)), True, width=0):
            nodes = self._nodes(given, places)
            scores = [given.condition(offsets) + weight[:, None] for offsets, weight in nodes]
            self._record(given, places, torch.stack(scores).logsumexp(0))
        return self

    def each_chunk(self, width: int = 0) -> Iterator[tuple[Conditioned, Tensor]]:
        """Yield P individuals at a time, factorised, with their log joint probabilities (K, P).

        Any parameters of their own are at their estimates. `width` is as in `make_chunks`.
        """
        for given, places in self._conditioned(np.arange(len(self.observed)), False, width):
            yield (
                given,
                (given.condition(self._offsets(places)) + self.log_prior[:, places])[..., 0],
            )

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
    def degrees(self) -> Tensor | None:
        """(M,) the degrees of freedom of each individual's forecast, if individuals have scales."""
        if self.process.scale is None:
            return None
        counts = np.zeros(len(self.ids))
        if (cohort := self.cohort) is not None:
            exact = None if cohort.censoring is None else to_numpy(cohort.censoring) == 0
            counts[self.observed] = np.bincount(cohort.owner, exact)
        return self.process.scale.degrees_of_freedom + torch.from_numpy(counts).to(self.device)

    def common(self, x: Tensor) -> Latent:
        """Return (K, M * a) the forecasts of everybody at the inputs x (a, d)."""
        at = self.posterior.at(x[None].to(self.device))
        tables = [part.expand(*self.scores.shape, len(x)).clone() for part in self._unobserved(at)]
        for given, places in self._conditioned(np.arange(len(self.observed)), True, len(x)):
            for table, part in zip(tables, self._forecast(given, places, at), strict=True):
                table[:, places] = part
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

        # A last, empty entry stands for padding.
        by_owner = np.append(np.argsort(owner, kind="stable"), len(x))
        counts = np.bincount(owner, minlength=len(self.ids))
        starts, counts = (counts.cumsum() - counts)[self.observed], counts[self.observed]
        tiers = np.ceil(np.log2(counts.clip(16)) / 2)  # So that one long request pads no other.
        for tier in np.unique(tiers):
            chosen = np.flatnonzero(tiers == tier)
            for given, places in self._conditioned(chosen, False, int(counts[chosen].max())):
                members = given.chunk.members.cpu().numpy()
                steps = np.arange(max(counts[members].max(), 1))
                rows = by_owner[np.where(steps < counts[members], starts[members] + steps, -1)]
                at = self.posterior.at(take(x, rows % len(x)).to(self.device))
                index = torch.from_numpy(rows).to(self.device)
                for table, part in zip(tables, self._forecast(given, places, at), strict=True):
                    table[:, index] = part[:, :, 0]
        return Latent(*(table[:, :-1] for table in tables))

    def joint(self, position: int, x: Tensor) -> Latent:
        """Return one individual's forecast (K, a) at x (a, d), with covariances (K, a, a)."""
        check_joint_size(len(x), self.processes)
        x = x[None].to(self.device)
        at = self.posterior.at(x)
        shared = self.posterior.covariance(at, at)

        def prior(offsets: Tensor | None) -> Tensor:
            return shared + self.process.covariance(x, x, offsets)

        own = np.flatnonzero(self.observed == position)
        if not own.size:
            mean, _, noise = self._unobserved(at)
            return Latent(mean[:, 0], under_prior(self.process, prior)[:, 0], noise[:, 0])
        ((given, places),) = self._conditioned(own, False, 0, estimate=False)
        nodes = self._nodes(given, places)
        _, mean, covariance, noise = average(given, nodes, at, lambda o, g: prior(o) - g.mT @ g)
        return Latent(mean[:, 0, 0], covariance[:, 0, 0], noise[:, 0, 0].double())

    def _prior_weights(self, given: Tensor | None) -> Tensor:
        """Return (M, K) the log weights that covariates and labels give, or the proportions."""
        covariates = self.processes.covariates
        if self.tables:
            given = covariates.log_weights(covariates.traits(self.tables, self.ids), given)
        if given is None:
            given = self.posterior.proportions.log().expand(len(self.ids), -1)
        return (
            covariates.allowed(given, covariates.known(self.tables, self.ids))
            if self.tables
            else given
        )

    def _conditioned(
        self, positions: np.ndarray, share: bool, width: int, estimate: bool = True
    ) -> Iterator[tuple[Conditioned, Tensor]]:
        """Yield the cohort's individuals at `positions` in chunks, with their places (P, S)."""
        if self.cohort is None:
            return
        capacity = memory.chunk_capacity(self.device)
        rank = len(self.posterior.basis.inducing)
        threads.suit(max(rank, int(self.cohort.lengths.max())))
        has_sites = self.process.outcomes.need_sites(self.cohort.censoring is not None)
        share = share and self.offsets is None and not has_sites
        peak = footprint(self.processes, rank, width, has_sites)
        for chunk in make_chunks(self.cohort, capacity, share, max(width, rank), positions, peak):
            given = Conditioned(self.process, self.posterior, chunk.to(self.device))
            places = self._places[given.chunk.members]
            rounds = _SITE_ROUNDS if has_sites else 1
            rounds = rounds if self.process.scale is None else _SCALE_ROUNDS
            for _ in range(rounds if self.offsets is not None and estimate else 0):
                if has_sites:
                    given.settle(self._offsets(places), self.tolerance)
                self._estimate(given, places)
            if has_sites:
                given.settle(self._offsets(places), self.tolerance)
            yield given, places

    def _estimate(self, given: Conditioned, places: Tensor) -> None:
        """Update a chunk's own parameters, or its scales."""
        assert self.offsets is not None
        rows = places[:, 0]
        if self.process.scale is None:
            self.offsets[rows] = given.own_offsets(self._log_likelihood(given, places))
        else:
            self.offsets[rows] = given.rescaled(self.offsets[rows], self.log_prior[:, places])

    def _offsets(self, places: Tensor) -> Tensor | None:
        return None if self.offsets is None else self.offsets[places[:, 0]]

    def _log_likelihood(self, given: Conditioned, places: Tensor) -> Callable[[Tensor], Tensor]:
        return given.log_likelihood(self.log_prior[:, places[:, 0]], self.update_memberships)

    def _nodes(self, given: Conditioned, places: Tensor) -> list[Node]:
        """Return the parameters under which a chunk is forecast: one set, unless integrated."""
        offsets = self._offsets(places)
        if offsets is None or not self.process.integrated:
            return [(offsets, self.scores.new_zeros(1))]
        return posterior_nodes(self.process, self._log_likelihood(given, places), offsets)

    def _forecast(self, given: Conditioned, places: Tensor, at: Marginal) -> Latent:
        """Record a chunk's scores, and return its forecasts (1 or K, P, 1 or S, a)."""

        def reduced(offsets: Tensor | None, gain: Tensor) -> Tensor:
            return self._variance(at, offsets, gain.square().sum(-2))

        nodes = self._nodes(given, places)
        scores, mean, variance, noise = average(given, nodes, at, reduced)
        self._record(given, places, scores)
        return Latent(mean, variance, noise.double())

    def _record(self, given: Conditioned, places: Tensor, scores: Tensor) -> None:
        self.scores[:, places] = scores
        distances = given.factorised.white.square().sum(-2).amin(0)
        if self.process.scale is not None and given.offsets is not None:
            distances = distances * given.offsets.exp() / self.process.scale.typical
        self.distances[places] = distances.detach()

    def _unobserved(self, at: Marginal) -> Latent:
        variance = under_prior(self.process, partial(self._variance, at))
        noise = under_prior(self.process, partial(noise_at, self.process, at))
        return Latent(at.mean, variance, noise.double())

    def _variance(
        self, at: Marginal, offsets: Tensor | None, explained: Tensor | float = 0.0
    ) -> Tensor:
        prior = prior_variance(self.process, self.posterior, at, offsets)
        return positive_variance(prior, explained)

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
