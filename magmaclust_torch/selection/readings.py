"""The ways to read an output that its values suggest: counts, a score, an amount, a ceiling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..likelihoods.options import Limits

_FEW_LEVELS = 12  # Past this, a threshold for each level costs more than a smooth scale loses.
_COARSE = 0.01  # A step, in standard deviations, above which a density is a poor probability.
_PILE_SHARE, _PILE_SIZE = 0.01, 5  # The fewest ties at an end that can be a floor or a ceiling.
_CLIFF = 0.5  # Of the next value's count: with fewer, the values only tail off.
_WIDE_RATIO = 1.5  # Of the largest value to the least; below it, a logarithm is nearly a line.
_WHOLES = (1.0, 100.0)  # Proportions and percentages.
_FULL = 0.8  # Of such a whole: values that stay below never feel its ceiling.


class Reading(NamedTuple):
    """The options of `MagmaClust` for one output."""

    likelihood: str | None = None
    transform: str | None = None
    limits: Limits | None = None

    @property
    def is_additive(self) -> bool:
        return self.likelihood in (None, "student")


class Values:
    """What can be seen in the values y (T,) of one output, at inputs numbered `visits` (T,).

    Attributes:
        step: The step to which they are rounded, or 0 if that is too fine to matter.
        piles: The ends of their range at which they pile up, if any.
        is_pinned: Whether everybody has one value at some input, as for a change from baseline.
    """

    def __init__(self, y: np.ndarray, visits: np.ndarray) -> None:
        levels, counts = np.unique(y, return_counts=True)
        self.levels, self.step = levels, _step(levels, counts, float(y.std()))
        low, high = (
            float(levels[end]) if _piles_up(counts, end, inward) else None
            for end, inward in ((0, 1), (-1, -2))
        )
        self.piles: Limits | None = None if low is high is None else (low, high)
        # Past a rare level there may be others, which an ordinal model would later refuse.
        self._has_ends = min(counts[0], counts[-1]) >= _PILE_SIZE
        by_visit = pd.Series(y).groupby(visits).agg(["size", "nunique"])
        self.is_pinned = bool(((by_visit["size"] >= _PILE_SIZE) & (by_visit["nunique"] == 1)).any())

    def first(self) -> Reading:
        """Return the plainest reading. Exact ties at an end can only be a limit."""
        if len(self.levels) == 2:
            return Reading("bernoulli" if self.levels.tolist() == [0, 1] else "ordinal")
        return Reading(limits=None if self.step else self.piles)

    def others(self) -> list[Reading]:
        """Return the readings with Gaussian errors or none, to be compared with the first."""
        if len(self.levels) <= 2:
            return []
        low, high, piles = self.levels[0], self.levels[-1], self.piles
        readings = [self.first(), Reading(limits=piles), Reading(None, "learnt", piles)]
        if (low > 0 and high > _WIDE_RATIO * low) or (piles is not None and piles[0] == 0):
            readings.append(Reading(None, "log", piles))
        whole = next((w for w in _WHOLES if low >= 0 and _FULL * w < high <= w), None)
        if whole is not None and set(piles or ()) <= {None, 0, whole}:
            readings.append(Reading(None, "logit", (0.0, whole)))
        if self.step and len(self.levels) <= _FEW_LEVELS and self._has_ends:
            readings.append(Reading("ordinal"))
        if low >= 0 and self.step <= 1 and (self.levels % 1 == 0).all() and high > 2 * low:
            readings += [Reading("poisson"), Reading("negative_binomial")]
        return readings


def _step(levels: np.ndarray, counts: np.ndarray, spread: float) -> float:
    if len(levels) < 2 or 2 * len(levels) > counts.sum():
        return 0.0
    # The commonest gap, so that a few imputed values do not hide the rounding of the rest.
    gaps, weights = np.diff(levels), np.minimum(counts[1:], counts[:-1])
    step = float(np.median(np.repeat(gaps, weights)))
    return step if step > _COARSE * spread else 0.0


def _piles_up(counts: np.ndarray, end: int, inward: int) -> bool:
    if len(counts) <= 2:
        return False
    return bool(counts[end] >= max(_PILE_SIZE, _PILE_SHARE * counts.sum(), _CLIFF * counts[inward]))
