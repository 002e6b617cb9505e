"""Samples of a cohort, which neither its IDs nor its units can change."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..starts.scales import Scales
from .lookup import centres_of
from .panel import Panel
from .scales import measure


def by_level(cohort: Panel, scales: Scales | None = None) -> np.ndarray:
    """Order the individuals by their mean output."""
    output, scales = cohort.output_index(), scales or measure(cohort, Ranks())
    y = (to_numpy(cohort.y) - scales.y_mean[output]) / scales.y_std[output]
    x = (to_numpy(cohort.x[:, 0]) - scales.x_mean[0]) / scales.x_std[0]
    # The wobble tells apart individuals whose rounded values have the same mean.
    level = np.add.reduceat(y + np.sin(x + y) / 100, cohort.starts) / cohort.lengths
    return np.argsort(level, kind="stable")


def evenly(positions: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of `positions`, at even steps."""
    count = min(count, len(positions))
    return positions[((np.arange(count) + 0.5) * len(positions) / count).astype(int)]


def sample_individuals(cohort: Panel, count: int, order: np.ndarray | None = None) -> Panel:
    """Return at most `count` individuals, at even steps through an `order`: by default of level."""
    if len(cohort) <= count:
        return cohort
    return cohort.individuals(evenly(by_level(cohort) if order is None else order, count))


def sample_points(cohort: Panel, shares: np.ndarray, seed: int, staggered: bool = False) -> Panel:
    """Return each individual's first observation, and about these `shares` (M,) of the others.

    Even steps could miss a cycle. One draw for each place keeps a common grid common, unless the
    individuals are `staggered`, so that together they still cover all of it.
    """
    places, longest = cohort.places(), cohort.lengths.max()
    starts = np.argsort(by_level(cohort))[cohort.owner] % longest if staggered else -1
    draws = np.random.default_rng(seed).random(2 * longest)[places + starts]
    return cohort.rows(np.flatnonzero((draws < shares[cohort.owner]) | (places == 0)))


class Thinning:
    """Samples of rows in which an individual has about `count` values of an output, at most.

    The cost of an individual grows with the cube of its length, to which its rare outputs add
    little. What was measured at one input is kept together, so that correlations show.
    """

    def __init__(self, cohort: Panel, count: int) -> None:
        output, size = cohort.output_index(), cohort.schema.n_outputs
        having = np.bincount(np.unique(cohort.owner * size + output) % size, minlength=size)
        shares = (count * having / np.bincount(output, minlength=size).clip(1)).clip(max=1)
        # Individuals on a common grid share one factorisation, which thinning would end.
        is_common = len(cohort.grid) <= 1.05 * cohort.lengths.mean()
        self.cohort, self._shares = cohort, np.ones(len(output)) if is_common else shares[output]
        self._is_new = np.r_[True, np.diff(to_numpy(cohort.x[:, 0])) != 0]
        self.mean_length = self._shares.sum() / len(cohort)

    def rows(self, positions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return sorted rows of the individuals at `positions`, with the first of each."""
        rows = self.cohort.rows_of(positions)
        is_first = rows == self.cohort.starts[self.cohort.owner[rows]]
        visits = np.cumsum(self._is_new[rows] | is_first) - 1
        return np.sort(rows[(rng.random(len(rows))[visits] < self._shares[rows]) | is_first])


def centre_numbers(cohort: Panel, positions: np.ndarray) -> np.ndarray:
    """Number the centres of the individuals at these positions, as they first appear."""
    return pd.factorize(centres_of(cohort, cohort.nested_in).iloc[positions])[0]


def bootstrap(cohort: Panel, rng: np.random.Generator) -> np.ndarray:
    """Return the positions of the members of centres, or individuals, drawn with replacement."""
    centres = centre_numbers(cohort, order := by_level(cohort))
    count = centres.max() + 1
    return order.repeat(np.bincount(rng.choice(count, count), minlength=count)[centres])
