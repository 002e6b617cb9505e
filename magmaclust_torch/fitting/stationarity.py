"""Whether a fit that has stopped gaining is at a maximum, by Newton's method on measured curvature.

The M-step guesses each parameter's scale. That suits logarithms, but not a slope on calendar years
or an asymptote in grams. Here the Hessian is measured by differences along some axes, and the axes
are stretched until it is near the identity. Neither scales nor correlations then matter.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..runtime.arrays import to_numpy
from .m_step import MStep

if TYPE_CHECKING:
    from ..inference.em import EM

_MOST_PARAMETERS, _MOST_WEIGHTS = 120, 20  # Each costs a pass; the latter are of a mean's network.
_STEPS, _ROUNDS = 12, 6  # Of Newton's method, and of stretching the axes for one.
_DIFFERENCE = 1e-3  # In lengths of an axis, which should be a standard error.
_TRUSTED = 1e3  # The factor from 1 within which a curvature is well measured.
_LOG_REACH, _REACH = 2.3, 1e3  # Of a step: in a logarithm, and in sizes of an unbounded parameter.
_SHARES = (1.0, 0.3, 0.1, 0.01)
_STUCK = 0.5  # Nats that must be on offer, and out of reach, for a warning.


class Newton:
    """Climbs in the parameters of an M-step, with memberships and sites held.

    Attributes:
        stuck: The names of parameters in which the bound rises, but no step can be taken.
    """

    def __init__(self, em: EM, optimiser: MStep) -> None:
        self.em, self.optimiser, self.stuck = em, optimiser, list[str]()
        blocks = optimiser.blocks
        weights = [b for b in blocks if b.slot is not None and not b.slot.is_hyperparameter]
        of_means = [b for b in weights if b.slot.name.startswith("means.")]  # type: ignore[union-attr]
        small = of_means if sum(b.unit.numel() for b in of_means) <= _MOST_WEIGHTS else []
        left_out = set(map(id, weights)) - set(map(id, small))
        marks = [to_numpy(b.unit).ravel() * (id(b) not in left_out) != 0 for b in blocks]
        self.free = np.flatnonzero(np.concatenate([np.zeros(0, dtype=bool), *marks]))
        self.names = [name for block in blocks for name in block.names]

    def climb(self, tolerance: float) -> bool:
        """Take steps until one promises under `tolerance`, and return whether any was taken."""
        if not 0 < len(self.free) <= _MOST_PARAMETERS:
            return False
        self.optimiser.anchor()
        position = np.zeros(len(self.names))
        axes = np.diag(to_numpy(self.optimiser.curvature) ** -0.5)[:, self.free]
        for _ in range(_STEPS):
            score, gradient = self._evaluate(position)
            if len(lost := np.flatnonzero(~np.isfinite(gradient))):
                self.stuck += [self.names[place] for place in lost]
                break
            axes, convex = self._whitened(position, gradient, axes)
            slopes = gradient @ axes
            # At a saddle the slope promises nothing, and the curvature does.
            slopes += convex * np.sign(convex @ slopes or 1)
            if not slopes @ slopes / 2 > tolerance:
                break
            step = axes @ slopes
            step /= max(np.abs(step / self._reach()).max(), 1)
            scores = (self._score(position + share * step) for share in _SHARES)
            gains = (
                share
                for share, new in zip(_SHARES, scores, strict=True)
                if new > score + tolerance / 2
            )
            if (share := next(gains, None)) is not None:
                position += share * step
                continue
            place = self._obstacle(position, step, gradient)
            if np.square(gradient @ axes).sum() / 2 > _STUCK:
                self.stuck.append(self.names[place])
            self.free = self.free[self.free != place]
            if not (self.stuck and len(self.free)):
                break
            axes = np.diag(np.linalg.norm(axes, axis=1))[:, self.free]
        self._score(position)
        return bool(position.any())

    def _whitened(
        self, position: np.ndarray, gradient: np.ndarray, axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return axes (p, f) along which the curvature is 1, or the step is at its reach.

        With them comes a unit direction (f,) in which the bound is clearly convex, or else zeros.
        """
        self._score(position)
        reach, convex = self._reach(), np.zeros(axes.shape[1])
        for _ in range(_ROUNDS):
            changes = np.array([self._change(position, gradient, axis) for axis in axes.T])
            if (is_lost := ~np.isfinite(changes).all(1)).any():
                axes = axes * np.where(is_lost, 1 / _TRUSTED, 1)
                continue
            hessian = self.em.ranks.first(changes @ axes)
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            relative = axes / reach[:, None]
            values, vectors = np.linalg.eigh(
                vectors * np.abs(values) @ vectors.T + relative.T @ relative
            )
            axes = axes @ (change := vectors * values.clip(_TRUSTED**-2) ** -0.5)
            if values[0] > 1 / _TRUSTED and values[-1] < _TRUSTED:
                values, vectors = np.linalg.eigh(change.T @ (hessian + hessian.T) @ change / 2)
                convex = vectors[:, 0] * (values[0] < -0.5)
                break
        return axes, convex

    def _change(self, position: np.ndarray, gradient: np.ndarray, axis: np.ndarray) -> np.ndarray:
        """Return the fall of the gradient along an axis, from whichever side can be computed."""
        for step in (_DIFFERENCE, -_DIFFERENCE):
            score, moved = self._evaluate(position + step * axis)
            if math.isfinite(score):
                return (gradient - moved) / step
        return np.full_like(gradient, np.nan)

    def _obstacle(self, position: np.ndarray, step: np.ndarray, gradient: np.ndarray) -> int:
        """Return the parameter whose own part of a short step does most harm."""
        parts = np.diag(_SHARES[-2] * step)[self.free]
        surprises = [self._score(position + part) - gradient @ part for part in parts]
        return int(self.free[np.argmin(surprises)])

    def _reach(self) -> np.ndarray:
        """Return (p,) the longest step from where the parameters are."""
        reaches = []
        for block in self.optimiser.blocks:
            sizes = 1 + to_numpy(block.read().abs() / block.unit.clamp_min(1e-300)).ravel()
            reaches.append(np.where(block.is_bounded, _LOG_REACH, _REACH * sizes))
        return np.concatenate(reaches)

    def _score(self, position: np.ndarray) -> float:
        self.optimiser.move(self.em, torch.from_numpy(position))
        return self.em.score()

    def _evaluate(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        return self._score(position), to_numpy(self.optimiser.gradient(self.em)).copy()
