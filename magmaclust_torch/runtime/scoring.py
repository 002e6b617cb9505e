"""Fisher scoring in a trust region, with secant corrections for what the information misses."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

_MAX_MOVE, _MAX_LOG_VARIANCE_MOVE = 1.0, 2.3  # Longer steps leap over optima.
_SPARE_TRIALS = 6  # Failed trials allowed in a call, each of which at least halves the step.
_MUCH = 2.0  # Nats.
_HISTORY = 12  # Secant pairs.
_LOCAL = 0.7  # The longest move over which a curvature holds.
# Curvature where the data give none. The lengthscale of a term that has vanished must stay put.
_RIDGE, _LOG_VARIANCE_RIDGE = 0.5, 0.01
_LEAST_INFORMATION = 1e-12  # Keeps the step finite for a variance on which nothing bears.


class FisherScoring:
    """Minimises a loss over p parameters, in coordinates where a move of 1 is large.

    Args:
        is_log_variance: (p,) A covariance is linear in a variance, so for these the step is taken
            on the variance itself. That reaches one which is far off, or zero, in a few steps.

    Attributes:
        memory: The last `information` (p, p), the `drift` (p,) of the parameters since, and the
            secant pairs `moves` and `changes` (h, p).
        last_gain: That of the last step if it was cut off, and 0 if no further one is worthwhile.
        has_failed: Whether the last call ended because its steps failed, though they promised much.
    """

    def __init__(self, is_log_variance: np.ndarray) -> None:
        self.is_log_variance, size = is_log_variance, len(is_log_variance)
        self.longest = np.where(is_log_variance, _MAX_LOG_VARIANCE_MOVE, _MAX_MOVE)
        self.ridge = np.where(is_log_variance, _LOG_VARIANCE_RIDGE, _RIDGE)
        self.memory: dict[str, np.ndarray] = {
            name: np.zeros((0, size)) for name in ("information", "moves", "changes")
        }
        self.memory["drift"] = np.full(size, np.inf)
        self.last_gain, self.has_failed = 0.0, False

    def step(
        self,
        evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
        information: Callable[[], np.ndarray],
        max_steps: int,
        tolerance: float,
    ) -> np.ndarray:
        """Return (p,) the move after `max_steps` steps, fewer once they promise under `tolerance`.

        `evaluate` puts the parameters at a displacement, and returns the loss and its gradient.
        `information` returns (p, p) the Fisher information where they were last put.
        """
        best, radius, taken, memory = np.zeros_like(self.ridge), 1.0, 0, self.memory
        (loss, gradient), self.last_gain = evaluate(best), 0.0
        self.has_failed = not math.isfinite(loss)
        for _ in range(max_steps + _SPARE_TRIALS if math.isfinite(loss) else 0):
            if np.abs(memory["drift"]).max() > _LOCAL:
                memory.update(information=information(), drift=np.zeros_like(best))
            unit, ends = self._units(gradient), np.outer([-radius, radius], self.longest)
            low, high = np.where(self.is_log_variance, np.expm1(ends), ends)
            hessian = self._hessian(self.ridge / unit**2)
            step = _least_in_box(hessian, gradient, low, high * unit)
            slope = gradient @ step
            if not -slope - step @ hessian @ step / 2 > tolerance:
                break
            move = self._move(step)
            new_loss, new_gradient = evaluate(best + move)
            if math.isfinite(new_loss):
                self._remember(move, new_gradient - gradient)
            self.has_failed = not new_loss < loss and (self.has_failed or -slope > _MUCH)
            if not new_loss < loss:  # Back to the least of a parabola.
                share = np.clip(-slope / (2 * (new_loss - loss - slope)), 0.1, 0.5)
                move = self._move(np.where(step > 0, step / unit, step))
                radius = share * np.abs(move / self.longest).max()
                continue
            gain, best, loss, gradient = loss - new_loss, best + move, new_loss, new_gradient
            memory["drift"], radius, taken = memory["drift"] + move, min(2 * radius, 1), taken + 1
            if taken == max_steps:
                self.last_gain = gain
                break
        return best

    def _move(self, step: np.ndarray) -> np.ndarray:
        """Turn a step, which for a variance is a share of it, into a move of the coordinates."""
        return np.log1p(step, out=step.copy(), where=self.is_log_variance)

    def _remember(self, move: np.ndarray, change: np.ndarray) -> None:
        if move @ change > 0 and np.abs(move).max() < _LOCAL:
            for name, newest in (("moves", move), ("changes", change)):
                self.memory[name] = np.vstack([self.memory[name], newest])[-_HISTORY:]

    def _units(self, gradient: np.ndarray) -> np.ndarray:
        """Measure the rise of a variance by its standard error, if that is the larger of the two.

        Or else one that had vanished could gain nothing in a step, and would never come back.
        """
        information = self.memory["information"].diagonal().clip(_LEAST_INFORMATION, 1)
        return np.where(self.is_log_variance & (gradient < 0), information**-0.5, 1)

    def _hessian(self, ridge: np.ndarray) -> np.ndarray:
        """Apply the updates of BFGS, with Powell's damping, to the information."""
        information = self.memory["information"]
        hessian = information + np.diag(ridge + 1e-9 * information.diagonal())
        for move, change in zip(self.memory["moves"], self.memory["changes"], strict=True):
            expected = hessian @ move
            before, now = move @ expected, move @ change
            if now < 0.2 * before:
                change = expected + (change - expected) * (0.8 * before / (before - now))
                now = 0.2 * before
            hessian += change[:, None] * (change / now) - expected[:, None] * (expected / before)
        return hessian


def _least_in_box(
    hessian: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Descend a quadratic from zero, and hold each coordinate at the end that it reaches."""
    step, free = np.zeros_like(gradient), np.arange(len(gradient))
    while len(free):
        block, slope = hessian[free][:, free], (gradient + hessian @ step)[free]
        _, direction, failed = dposv(block, -slope)
        if failed:  # By rounding alone.
            direction = -slope / np.abs(block).sum(1)
        room = np.where(direction > 0, high[free], low[free]) - step[free]
        shares = np.abs(room) / (np.abs(direction) + 1e-100)
        step[free] += min(shares.min(), 1) * direction
        if not shares.min() < 1:
            break
        free = np.delete(free, shares.argmin())
    return step
