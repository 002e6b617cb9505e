"""A chunk of individuals as Gaussian observations of their latent curves."""

from __future__ import annotations

import copy
from functools import cached_property

from torch import Tensor

from ..core.solvers import DenseSolver
from ..data.batching import Chunk
from ..likelihoods.observations import Observations
from ..processes.personal import PersonalProcess


class Block:
    """y = mu + f + noise for a chunk, once its local factors have been applied.

    Nothing is evaluated until it is asked for, since a factor may yet replace the process.
    """

    def __init__(self, chunk: Chunk, process: PersonalProcess) -> None:
        self.chunk, self.process = chunk, process
        self._pseudo: tuple[Tensor, Tensor] | None = None

    @cached_property
    def observations(self) -> Observations:
        return self.chunk.observations(self.process.outcomes, self.process.noise(self.chunk.x))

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
