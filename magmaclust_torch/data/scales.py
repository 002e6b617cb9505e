"""The scales of a cohort, from the observations that carry information."""

from __future__ import annotations

import numpy as np

from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..starts.scales import Scales, measure_rows
from .panel import Panel


def measure(cohort: Panel, ranks: Ranks) -> Scales:
    """Summarise them."""
    cohort, schema = informative(cohort), cohort.schema
    x, y = to_numpy(cohort.x)[:, : schema.n_inputs], to_numpy(cohort.y)
    return measure_rows(x, y, cohort.output_index(), cohort.owner, schema.outputs, ranks)


def informative(cohort: Panel) -> Panel:
    """Leave out observations whose known error swamps the spread of their output."""
    if cohort.noise_variance is None:
        return cohort
    y, variance = to_numpy(cohort.y), to_numpy(cohort.noise_variance)
    output = cohort.output_index()
    keep = np.ones(len(y), dtype=bool)
    for index in np.unique(output):
        rows = output == index
        deviation = np.median(np.abs(y[rows] - np.median(y[rows])))
        keep[rows] = variance[rows] <= 1e4 * max(deviation**2, variance[rows].min())
    return cohort if keep.all() else cohort.rows(np.flatnonzero(keep))
