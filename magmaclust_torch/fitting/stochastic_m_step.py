"""The M-step for thousands of parameters, as many outputs have: Adam on mini-batches."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..core.solvers import Solver
from ..core.terms import Projected, at_points
from ..data.batching import Chunk, make_chunks
from ..data.panel import Panel
from ..data.sampling import Thinning, by_level
from ..inference.block import Block
from ..inference.em import EM
from ..inference.footprint import footprint
from ..inference.local_factors.first import first_factors
from ..inference.local_factors.interface import apply_all, have_latent_marginals
from ..inference.processes import Processes
from ..inference.quadratic_terms import QuadraticTerms, Solved
from ..inference.state import State
from ..kernels.dense import mixing_matrix
from ..kernels.multiscale import multiscale_in
from ..kernels.values import Values
from ..prediction.conditioning import Context
from ..processes import penalties
from ..processes.personal import PersonalProcess
from ..processes.posterior import Basis
from ..runtime import memory, threads
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from .m_step import MStep
from .scoring_m_step import MOST_PARAMETERS

_MOST_SHRUNK = 150  # Parameters of "multiscale", past which Adam is faster and forecasts as well.
_STEPS = 40  # Of Adam, between two E-steps.
_ROWS, _LARGEST_SHARE, _FEWEST = 7000, 1 / 4, 16  # A batch's observations, share and individuals.
_RATE, _LOGARITHMS = 0.02, 3.0  # A logarithm starts further from its end, and moves faster.
_PER_OUTPUT = 8  # The values of a frequent output that an individual keeps in a batch.
_MEAN_STEPS = 5
_SITE_NATS = 0.1


def needs_mini_batches(processes: Processes) -> bool:
    """Whether the outputs have made the parameters too many to score."""
    has_own = processes.individual.sharing == "individual"
    if len(processes.mean.means) == 1 or has_own or processes.hazard is not None:
        return False
    learnt = (s.parameter for s in processes.slots if s.is_hyperparameter)
    most = MOST_PARAMETERS if multiscale_in(processes.individual.kernel) is None else _MOST_SHRUNK
    return sum(values.numel() for values in learnt if values.requires_grad) > most


class StochasticMStep(MStep):
    """Moves the individual process and the coefficients by batches, and then the mean process.

    For the first, q(mu) is held and drawn from, so a step needs no inducing points: only one
    factorisation for each individual. The second needs only the sums.

    Attributes:
        population: The EM from whose cohort batches are drawn; by default that of the call.
        rates: The shares of the learning rate with which the next call begins and ends.
    """

    population: EM | None = None
    rates = (1.0, 1.0)

    def __init__(
        self, processes: Processes, n_observations: float, n_individuals: float, seed: int
    ) -> None:
        regressions = {p for part in processes.regressions for p in part.parameters()}
        of_means = set(processes.mean.parameters()) - regressions
        sizes = processes, n_observations, n_individuals
        super().__init__(
            *sizes,
            partial(torch.optim.Adam, betas=(0.9, 0.99)),
            lambda values: values not in of_means,
        )
        self.means = MStep(*sizes, None, of_means.__contains__)
        self.seed, self.n_calls = seed % 2**32, 0
        self._sampler: tuple[Thinning, np.ndarray] | None = None

    def __call__(self, em: EM, max_steps: int, tolerance: float, *unused: Any, **more: Any) -> bool:
        means: Any = _HeldSums(em)
        with torch.enable_grad():
            super().__call__(em, max_steps, tolerance)
            self.means.forget()
            self.means(means, _MEAN_STEPS, tolerance)
        self.n_calls += 1
        em.invalidate()
        return True

    @property
    def last_gain(self) -> float:
        return math.inf

    @property
    def may_have_stalled(self) -> bool:
        return False

    def forget(self) -> None:
        """Adam's memory is short anyway."""

    def state_dict(self) -> dict[str, Any]:
        return {"adam": super().state_dict(), "n_calls": self.n_calls}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "adam" in state:  # Earlier releases wrote that of L-BFGS.
            super().load_state_dict(state["adam"])
            self.n_calls = state["n_calls"]

    def _optimise(
        self, em: EM, max_steps: int, tolerance: float, after_move: Callable[[], None] | None
    ) -> None:
        population, rng = self.population or em, np.random.default_rng([self.seed, self.n_calls])
        thinning, order = self.sampler(population.cohort)
        batch: Any = _MiniBatch(population, em, [block.parameter for block in self.blocks])
        size = min(_ROWS / thinning.mean_length / em.ranks.size, _LARGEST_SHARE * len(order))
        size = max(size, _FEWEST / em.ranks.size)
        size, precondition = min(math.ceil(size), len(order)), self._preconditioner()
        normals = rng.standard_normal((_STEPS, *batch.posterior.q.mean.shape))
        epochs = math.ceil(_STEPS * size / len(order))
        queue = np.concatenate([rng.permutation(order) for _ in range(epochs)])
        for step, share in enumerate(np.linspace(*self.rates, _STEPS, endpoint=False)):
            positions = pd.unique(queue[step * size : (step + 1) * size])
            batch.draw(positions, thinning.rows(positions, rng), normals[step])
            if (gradient := self.gradient(batch)).isfinite().all():
                before = self.position.detach().clone()
                self.position.grad = -precondition(gradient)[None]
                self.optimizer.param_groups[0]["lr"] = _RATE * share
                self.optimizer.step()
                self.move(batch, before + precondition((self.position.detach() - before)[0]))

    def sampler(self, cohort: Panel) -> tuple[Thinning, np.ndarray]:
        """Return what thins a cohort, and an order of its individuals that no IDs can change."""
        if self._sampler is None or self._sampler[0].cohort is not cohort:
            self._sampler = Thinning(cohort, _PER_OUTPUT), by_level(cohort)
        return self._sampler

    @torch.no_grad()
    def _preconditioner(self) -> Callable[[Tensor], Tensor]:
        """Return a symmetric map (p,), under which a step means about as much in any direction.

        The factor of a matrix between outputs moves in units of that matrix's own root.
        """
        maps: list[Tensor] = []
        for block in self.blocks:
            if block.slot is not None and block.slot.attribute == "covar_factor":
                values, axes = torch.linalg.eigh(
                    mixing_matrix(block.slot.module, Values()).double()
                )
                maps.append(axes * values.clamp_min(0).sqrt() @ axes.T)
            else:
                maps.append(1 + (_LOGARITHMS - 1) * self.unit.new_tensor(block.is_bounded))

        def apply(vector: Tensor) -> Tensor:
            parts = zip(maps, vector.split([b.unit.numel() for b in self.blocks]), strict=True)
            return torch.cat(
                [m * v if m.ndim == 1 else (m @ v.view(len(m), -1)).flatten() for m, v in parts]
            )

        return apply


class _Drawn(NamedTuple):
    """Individuals under known means (K, P, n)."""

    mean: Tensor

    def solver(self, block: Block) -> Solver:
        return block.dense_solver()

    def inherited(self, block: Block, solver: Solver) -> None:
        return None


class _MiniBatch:
    """An estimate of a `population`'s bound under the q(mu) of `em`, as an `MStep` takes it."""

    def __init__(self, population: EM, em: EM, parameters: list[Tensor]) -> None:
        self.population, self.parameters, self.ranks = population, parameters, population.ranks
        self.posterior, self.sums, self.processes = em.posterior(), em.sums, em.processes

    def draw(self, positions: np.ndarray, rows: np.ndarray, normals: np.ndarray) -> None:
        """Take these individuals' `rows`, and the means for these standard `normals` (K, r)."""
        q, cohort = self.posterior.q, self.population.rows.only(rows)
        self.weights = q.mean + (q.root @ q.mean.new_tensor(normals)[..., None])[..., 0]
        self.factors = first_factors(
            self.processes.individual, cohort, cohort.censoring is not None
        )
        peak = footprint(self.processes, len(q.mean[0]), 0, have_latent_marginals(self.factors))
        capacity = memory.chunk_capacity(self.processes.device)
        self.chunks = make_chunks(cohort, capacity, not self.factors, 0, positions, peak)
        self.scale = len(cohort) / len(positions)

    def invalidate(self) -> None:
        """Nothing is kept."""

    def objective(self) -> Tensor:
        process, population = self.processes.individual, self.population
        penalties.renormalise(process, self.posterior.basis.inducing)
        x, log_prior = self.chunks[0].x.flatten(0, 1), population.log_prior()
        prior = penalties.log_prior(process) + penalties.added_loss(process, x)
        total: Any = (prior + self.processes.coefficients_log_prior()) / self.ranks.size
        # Chunks are differentiated in threads, each by itself, and added up in order.
        work = partial(self._differentiate, population.log_weights(self.sums))
        parts = threads.each(work, self.chunks, x.device.type == "cpu")
        for place, values in enumerate(self.parameters):
            gradient = sum(gradients[place] for _, _, gradients in parts)
            total = total + self.scale * (gradient * (values - values.detach())).sum()
        for members, memberships, _ in parts if log_prior is not None else ():
            total = total + self.scale * (memberships * log_prior[members].T).sum()  # type: ignore[index]
        return total

    def _differentiate(self, log_weights: Tensor, chunk: Chunk) -> tuple[Tensor, Tensor, Any]:
        """Return a chunk's members (m,), their weighted memberships (K, m), and its gradients."""
        chunk, size = chunk.to(self.processes.device), len(self.population.rows)
        with torch.no_grad():
            basis = self.posterior.basis
            departure = self.posterior.q.departure(basis.features(chunk.x), self.weights)
            mean = basis.functions.prior(chunk.x) + departure
        if chunk.design is not None:
            mean = mean + self.processes.covariates.shift(chunk.design)
        members, is_member = chunk.members.clamp_max(size - 1), chunk.members < size
        log_weights = log_weights.T[:, members % len(log_weights)]
        process = PersonalProcess.of(self.processes.individual)
        if factors := tuple(factor.select(chunk) for factor in self.factors):
            with torch.no_grad():
                context = Context(_Drawn(mean), Block(chunk, process), log_weights)
                factors = context.settle(factors, _SITE_NATS).factors
        block = apply_all(factors, Block(chunk, process))
        solved = Solved(block, factors, solver := block.dense_solver(), mean)
        terms = QuadraticTerms(solved, at_points(solver, solved.residual, None), Projected)
        log_joint = terms.constant + log_weights
        weights = is_member * (1 if chunk.weights is None else chunk.weights)
        total = (weights * log_joint.logsumexp(0)).sum()
        gradients = [torch.zeros_like(values) for values in self.parameters]
        if total.requires_grad:
            gradients = list(torch.autograd.grad(total, self.parameters, materialize_grads=True))
        return members.flatten(), (weights * log_joint.detach().softmax(0)).flatten(1), gradients


class _HeldSums:
    """The bound of `em`'s present sums under other priors of the means, as an `MStep` takes it."""

    ranks = Ranks()  # All have the same sums.

    def __init__(self, em: EM) -> None:
        self.process, self.state = em.processes.mean, State()
        self.state.store(em.cohort_pass.basis, em.sums)

    def invalidate(self) -> None:
        """Nothing is kept."""

    def objective(self) -> Tensor:
        process, inducing = self.process, self.state.inducing
        prior = penalties.log_prior(process) + penalties.added_loss(process, inducing)
        return self.state.sums_in(Basis(process, inducing)).bound() + prior

    @torch.no_grad()
    def score(self) -> float:
        return float(np.nan_to_num(to_numpy(self.objective()), nan=-math.inf))
