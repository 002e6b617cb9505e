"""Looking beyond the local optimum that EM is climbing. Only what raises the bound is kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._snapshot import Snapshot
from ..data.scales import Scales
from .em import EM
from .inducing import FIRST_BUDGET, InducingPoints
from .lengthscales import adjustable, can_shorten, missed_scales, shorten
from .m_step import MStep
from .settings import Settings
from .starts import challenge

_RIVAL_STEPS, _RIVAL_SWEEPS = 8, 10


@dataclass
class Search:
    """Other memberships and shorter lengthscales, for one `EM`."""

    em: EM
    scales: Scales
    points: InducingPoints
    settings: Settings
    first_values: list[tuple[Tensor, Tensor]]
    """The mean processes' parameters, each with the value that it started from."""
    n_challengers: int
    """The other starts to try in a round; 0 once they have had their chances."""

    def challenge(self, iteration: int, last_chance: bool, halved: bool = False) -> bool:
        """Try other starts, at the present lengthscale or half of it; return whether one won."""
        if not self.n_challengers or self.em.processes.n_clusters == 1:
            return False
        seed = self.settings.seed + 1 + iteration * self.n_challengers
        compete = partial(challenge, self.em, self.scales, self.n_challengers, seed, self._margin)
        won = self._rival(lambda: self._halve() and compete()) if halved else compete()
        if last_chance and not won:
            self.n_challengers = 0
        return won

    def escape(self, iteration: int) -> bool:
        """Try everything on a settled fit, and return whether something better was found."""
        em = self.em
        if not adjustable(em.processes.mean) or not em.layout.all_resident:
            return self.challenge(iteration, last_chance=True)

        limits = missed_scales(em, self.scales)
        if can_shorten(em.processes.mean, limits) and self._rival(lambda: self._refine(limits)):
            return True
        # Mixing two clusters averages out their detail, and the lengthscale then suits the mix.
        # So starts compete at half of it, where that is cheap.
        cheap = len(em.layout.inducing) <= FIRST_BUDGET / 2
        return self.challenge(iteration, last_chance=True, halved=cheap)

    @property
    def _margin(self) -> float:
        return max(self.settings.tol * self.em.n_observations, 0.01)

    def _rival(self, move: Callable[[], bool]) -> bool:
        """Make a `move` and climb from there a while; undo it all unless the bound ends higher."""
        em = self.em
        score, parameters = em.score(), Snapshot(*em.processes)
        layout, memberships = em.layout, em.memberships
        if move():
            m_step = MStep(em.processes, em.n_observations, em.team, self.settings.optimizer)
            m_step(em, _RIVAL_STEPS, self._margin)
            em.e_step(_RIVAL_SWEEPS, self._margin)
            if em.score() > score + self._margin:
                return True
        parameters.restore()
        em.layout, em.memberships = layout, memberships
        em.invalidate()
        return False

    def _refine(self, limits: np.ndarray) -> bool:
        """Restart the mean kernel with lengthscales of at most `limits`."""
        with torch.no_grad():  # Its variance may have withered while it had nothing to explain.
            for parameter, value in self.first_values:
                parameter.copy_(value)
        shorten(self.em.processes.mean, limits)
        if not self._choose_points():
            return False
        self.em.adapt(self.points)
        return True

    def _halve(self) -> bool:
        shorten(self.em.processes.mean, np.full(len(self.scales.x_mean), np.inf), factor=2)
        return self._choose_points()

    def _choose_points(self) -> bool:
        self.em.use(self.points.choose(max(self.points.budget, len(self.em.layout.inducing))))
        return math.isfinite(self.em.score())
