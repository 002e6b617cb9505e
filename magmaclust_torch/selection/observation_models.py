"""The ways to read an output that its values suggest: counts, a score, an amount, a ceiling."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..data.panel import Panel
from ..data.screening import is_wild
from ..likelihoods.options import FAMILIES, Limits
from ..runtime.arrays import to_numpy

_FEW_LEVELS = 12  # Past this, a threshold for each level costs more than a smooth scale loses.
_COARSE = 0.01  # A step, in standard deviations, above which a density is a poor probability.
_PILE_SHARE, _PILE_SIZE = 0.01, 5  # The fewest ties at an end that can be a floor or a ceiling.
_LARGE_PILE = 0.05
_CLIFF = 0.5  # Of the next value's count: with fewer, the values only tail off.
_WIDE_RATIO = 1.5  # Of the largest value to the least; below it, a logarithm is nearly a line.
_FAR_ABOVE = 2.5  # Standard deviations above zero, from where no interval reaches it.
_SKEWED = 0.5
_WHOLES = (1.0, 100.0)  # Proportions and percentages.
_ZERO_INFLATED = ("zero_inflated_poisson", "zero_inflated_negative_binomial")
_FULL = 0.8  # Of such a whole: values that stay below never feel its ceiling.


class ObservationModel(NamedTuple):
    """The options of `MagmaClust` for one output."""

    likelihood: str | None = None
    transform: str | None = None
    limits: Limits | None = None

    @property
    def family(self) -> Any:
        return FAMILIES[self.likelihood or "gaussian"]

    @property
    def is_additive(self) -> bool:
        return self.family.is_additive


class Values:
    """What can be seen in the values y (T,) of one output, at inputs numbered `visits` (T,).

    Attributes:
        step: The step to which they are rounded, or 0 if that is too fine to matter.
        piles: The ends of their range at which they pile up, if any.
        errors: "student" if some are wild. A Gaussian mean would absorb those, and hide them.
        is_pinned: Whether everybody has one value at some input, as for a change from baseline.
    """

    def __init__(self, y: np.ndarray, visits: np.ndarray) -> None:
        if not len(y):  # An output that was only declared.
            y, visits = np.zeros(1), np.zeros(1)
        is_usual = ~is_wild(y)
        self.errors = None if is_usual.all() else "student"
        y, visits = y[is_usual], visits[is_usual]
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
        self._end_shares = counts[[0, -1]] / len(y)
        self._is_amount = _is_amount(y)
        self._has_many_zeros = (y == 0).sum() > max((y == 1).sum(), _PILE_SIZE)
        self.is_pinned = bool(((by_visit["size"] >= _PILE_SIZE) & (by_visit["nunique"] == 1)).any())

    def first(self) -> ObservationModel:
        """Return the plainest model. Exact ties at an end can only be a limit."""
        if len(self.levels) == 2:
            return ObservationModel("bernoulli" if self.levels.tolist() == [0, 1] else "ordinal")
        if self.errors:  # A wild value may lie beyond any limit.
            return ObservationModel(self.errors)
        return ObservationModel(limits=self._floored(None if self.step else self.piles))

    def others(self) -> list[ObservationModel]:
        """Return the models with Gaussian errors or none, to be compared with the first."""
        if len(self.levels) <= 2:
            return []
        low, high, piles = self.levels[0], self.levels[-1], self.piles
        observation_models = [
            self.first(),
            ObservationModel(limits=self._floored(piles)),
        ]
        if not self.errors:  # A wild value would choose the power.
            observation_models.append(ObservationModel(None, "learnt", self._floored(piles)))
        if (low > 0 and high > _WIDE_RATIO * low) or (piles is not None and piles[0] == 0):
            observation_models.append(ObservationModel(None, "log", piles))
        whole = next((w for w in _WHOLES if low >= 0 and _FULL * w < high <= w), None)
        if whole is not None and set(piles or ()) <= {None, 0, whole}:
            observation_models.append(ObservationModel(None, "logit", (0.0, whole)))
        if self.step and len(self.levels) <= _FEW_LEVELS and self._has_ends:
            observation_models.append(ObservationModel("ordinal"))
        if low >= 0 and self.step <= 1 and (self.levels % 1 == 0).all() and high > 2 * low:
            observation_models += [
                ObservationModel("poisson"),
                ObservationModel("negative_binomial"),
            ]
            if self._has_many_zeros:
                observation_models += map(ObservationModel, _ZERO_INFLATED)
        return observation_models

    def usual(self, transform: str | None) -> ObservationModel:
        """Return a model with Gaussian errors whose forecasts stay in the values' range."""
        if len(self.levels) == 2:
            return self.first()
        # A limit with values on it makes a fit several times slower, so it must hold many.
        ends = zip(self.piles or (None, None), self._end_shares, strict=True)
        low, high = (end if share >= _LARGE_PILE else None for end, share in ends)
        low = 0.0 if low is None and self._is_amount else low
        if self.errors:
            return self.first()
        return ObservationModel(None, transform, None if low is high is None else (low, high))

    def for_forecasts(self, has_tails: bool) -> list[ObservationModel]:
        """Return the models that neither the usual one nor another of them includes."""
        if len(self.levels) <= 2:
            return []
        usual = self.usual("learnt")
        apart = {
            "ordinal",
            _ZERO_INFLATED[1],
            *["logit"] * self._is_amount,
            *["negative_binomial"] * (0 in self.levels),
        }
        others = [other for other in self.others() if apart & {other.likelihood, other.transform}]
        return [usual._replace(likelihood="student")] * (has_tails and not self.errors) + others

    def _floored(self, limits: Limits | None) -> Limits | None:
        """Keep forecasts of an amount from going negative, where that makes no fit dearer."""
        if not self._is_amount or (limits is None and self.levels[0] == 0):
            return limits
        low, high = limits or (None, None)
        return low or 0.0, high


def as_options(observation_models: Sequence[ObservationModel]) -> dict[str, Any]:
    """Return the arguments of `MagmaClust` for these models of its outputs."""
    columns = zip(ObservationModel._fields, zip(*observation_models, strict=True), strict=True)
    return {
        name: entries[0] if len(set(entries)) == 1 else list(entries) for name, entries in columns
    }


def values_of(cohort: Panel) -> list[Values]:
    """Return those of each output."""
    y, output = to_numpy(cohort.y), cohort.output_index()
    rows = (output == index for index in range(cohort.schema.n_outputs))
    return [Values(y[chosen], cohort.grid_index[chosen]) for chosen in rows]


def _is_amount(y: np.ndarray) -> bool:
    """Whether the values show that they cannot be negative, beyond none happening to be."""
    if y.min() < 0 or not y.std() > 0 or y.min() > _FAR_ABOVE * y.std():
        return False
    is_skewed = np.mean((y - y.mean()) ** 3) > _SKEWED * y.std() ** 3
    return bool(is_skewed or (y % 1 == 0).all() or len(y) * ndtr(-y.mean() / y.std()) > _PILE_SIZE)


def _step(levels: np.ndarray, counts: np.ndarray, std: float) -> float:
    if len(levels) < 2 or 2 * len(levels) > counts.sum():
        return 0.0
    # The commonest gap, so that a few imputed values do not hide the rounding of the rest.
    gaps, weights = np.diff(levels), np.minimum(counts[1:], counts[:-1])
    step = float(np.median(np.repeat(gaps, weights)))
    return step if step > _COARSE * std else 0.0


def _piles_up(counts: np.ndarray, end: int, inward: int) -> bool:
    if len(counts) <= 2:
        return False
    return bool(counts[end] >= max(_PILE_SIZE, _PILE_SHARE * counts.sum(), _CLIFF * counts[inward]))
