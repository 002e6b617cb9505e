"""A chunk of individuals as Gaussian observations of their latent curves."""

from __future__ import annotations

import copy
from functools import cached_property

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..likelihoods.outcome import Outcome
from ..processes.personal import PersonalProcess
from ..runtime.solvers import DenseSolver


class Observations:
    """A chunk's values on the scale of their likelihoods, past any transform.

    Attributes:
        values: (P, S, n)
        noise: (1 or K, P, n) the learnt noise, with any known variances.
        log_jacobian: (P, S) that of the transforms.
    """

    def __init__(self, chunk: Chunk, process: PersonalProcess) -> None:
        self.chunk, self.outcomes, self.output = chunk, process.outcomes, chunk.x[..., -1]
        self.values, self.noise, known = chunk.y, process.noise(chunk.x), chunk.noise_variance
        self.log_jacobian: Tensor | float = 0.0
        if not self.outcomes.is_plain:
            self.values, log_derivatives = self.outcomes.map(
                lambda outcome, y: (outcome.encode(y), outcome.log_derivative(y)),
                self.output[:, None],
                chunk.y,
            )
            known = None if known is None else known * (2 * log_derivatives[:, 0]).exp()
            log_derivatives = (
                log_derivatives
                if chunk.censoring is None
                else log_derivatives * (chunk.censoring == 0)[:, None]
            )
            self.log_jacobian = (
                log_derivatives if chunk.mask is None else log_derivatives * chunk.mask[:, None]
            ).sum(-1)
        if known is not None:
            largest = torch.finfo(self.noise.dtype).max / 2
            self.noise = self.noise + known.clamp_max(largest).to(self.noise)

    @property
    def n_exact(self) -> Tensor:
        """(P, 1) the numbers of observations that are not censored."""
        sides = self.chunk.censoring
        return self.total(torch.ones_like(self.output) if sides is None else (sides == 0).double())

    @cached_property
    def first_site(self) -> tuple[Tensor, Tensor]:
        """(1 or K, P, n) the mean and variance of a Gaussian that is roughly each likelihood."""

        def first(outcome: Outcome, u: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
            return tuple(torch.broadcast_tensors(*outcome.family.first_site(u, noise), noise)[:2])

        site = self.outcomes.map(first, self.output, self.values[:, 0], self.noise.double())
        return site if self.chunk.nodes is None else self.chunk.nodes.first_site(*site)

    def expected(self, mean: Tensor, variance: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        """Return (K, P, n) expected log likelihoods, under `factor` times the noise."""
        nodes, sides = self.chunk.nodes, self.chunk.censoring
        if nodes is not None and sides is not None:  # Their placeholders are not worth a tail.
            sides = sides * ~nodes.marks(sides.shape[-1])
        terms = self.values[:, 0], sides, mean, variance, factor * self.noise.double()
        measured = self.outcomes.map(Outcome.expected, self.output, *terms)
        return measured if nodes is None else nodes.expected(measured, mean, variance)

    def total(self, values: Tensor) -> Tensor:
        """Add (..., P, n) up over each individual's real points, to (..., P, 1)."""
        mask = self.chunk.mask
        return (values if mask is None else values * mask).sum(-1, keepdim=True)


class Block:
    """y = mu + f + noise for a chunk, once its local factors have been applied.

    Nothing is evaluated until it is asked for, since a factor may yet replace the process.
    """

    def __init__(self, chunk: Chunk, process: PersonalProcess) -> None:
        self.chunk, self.process = chunk, process
        self._pseudo: tuple[Tensor, Tensor] | None = None

    @cached_property
    def observations(self) -> Observations:
        return Observations(self.chunk, self.process)

    @property
    def y(self) -> Tensor:
        """(1 or K, P, S, n)"""
        return self.observations.values[None] if self._pseudo is None else self._pseudo[0]

    @property
    def noise(self) -> Tensor:
        """(1 or K, P, n)"""
        return self.observations.noise if self._pseudo is None else self._pseudo[1]

    def dense_solver(self) -> DenseSolver:
        """Return the solver of Psi."""
        x = self.chunk.x
        return DenseSolver(self.process.covariance(x, x), self.noise, self.chunk.mask)

    def with_pseudo_observations(self, y: Tensor, noise: Tensor) -> Block:
        """Return the block in which these stand for the real observations."""
        other = copy.copy(self)
        other._pseudo = y, noise  # noqa: SLF001
        return other
