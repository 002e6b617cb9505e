"""Values that can be fitted, but that are probably not what was measured."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..runtime.arrays import to_numpy
from ..runtime.warn import warn

if TYPE_CHECKING:
    from .panel import Panel

_GAP = 10.0  # In ranges of the other values. Even a log-normal tail seldom leaves such a gap.
_BULK, _MOST_WILD = 15, 0.02  # The fewest values to judge by, and the share that may be wild.
_DIGITS = 1e-12  # A spread, over the level, that leaves four digits of a float64.
_COPIED = 0.01  # Of the rows: fewer copies do not outweigh what the others say of the noise.
_FEW_LEVELS = 12  # Up to here, true replicates often agree.
UNIT_NAME = re.compile(r"units?(?![a-z])|uom|einheit|unit[eé]|unidad|(or|st)resu$", re.IGNORECASE)
_UNIT = re.compile(
    r"(([fpnuμmcdk]|mc)?(g|mol|l|m|eq|iu|u|pa|s)|lbs?|oz|in|ft|min|h|%|mmhg|bpm|(°|deg\w*)?[cf])"
    r"|.+/([fpnuμmd]?l|[mk]?g|min|h|s|m2|mm3|mol|day)"
)


def screen(cohort: Panel) -> None:
    """Warn of wild values, lost digits, copied rows and mixed units, in each output."""
    y, output = to_numpy(cohort.y), cohort.output_index()
    for index, name in enumerate(cohort.schema.outputs):
        rows = np.flatnonzero(output == index)
        values = y[rows]
        wild, others = rows[marks := is_wild(values)], values[~marks]
        if len(wild) and cohort.noise_variance is not None:  # Its own error may explain a value.
            errors = np.sqrt(to_numpy(cohort.noise_variance)[wild])
            wild = wild[np.abs(y[wild] - np.median(others)) > _GAP * errors]
        if len(wild):
            more = f", and {len(wild) - 1:,} more such values" * (len(wild) > 1)
            warn(
                f"{name!r} holds the wild value {y[wild[0]]:.10g} for "
                f"{cohort.describe_row(wild[0])}{more}, where all others lie between "
                f"{others.min():.6g} and {others.max():.6g}. One can decide a fit: correct or "
                'drop it, or use likelihood="student".'
            )
        elif len(values) and 0 < np.ptp(values) < _DIGITS * np.abs(values).max():
            warn(
                f"{name!r} varies by only {np.ptp(values):.3g} around {values.mean():.3g}, so "
                "rounding will spoil the results. Subtract a constant from it."
            )
        _warn_of_units(cohort, name, rows)
    _warn_of_copies(cohort, y)


def is_wild(values: np.ndarray) -> np.ndarray:
    """Return (T,) which values are among the few that a wide gap parts from all the others."""
    if len(values) < _BULK:
        return np.zeros(len(values), dtype=bool)
    ordered, count = np.sort(values), max(int(_MOST_WILD * len(values)), 2)
    if np.count_nonzero(np.diff(ordered[count:-count])) < 2:  # Then a spread means little.
        return np.zeros(len(values), dtype=bool)
    # Each end is first measured against the middle alone, since the other may be wild too.
    low, high = ordered[count], ordered[-1 - count]
    for _ in range(2):
        low, high = -_end(-ordered[count::-1], -high), _end(ordered[-1 - count :], low)
    return (values < low) | (values > high)


def _end(tail: np.ndarray, start: float) -> float:
    """Return the last of some rising values before a gap that dwarfs their range from `start`."""
    is_gap = np.diff(tail) / _GAP > tail[:-1] - start
    return tail[is_gap.argmax() if is_gap.any() else -1]


def _warn_of_copies(cohort: Panel, y: np.ndarray) -> None:
    is_repeat = (np.diff(cohort.owner) == 0) & (np.diff(cohort.grid_index) == 0)
    copies = np.flatnonzero(is_repeat & (np.diff(y) == 0)) + 1
    if len(copies) < _COPIED * len(y):
        return
    has_many_levels = len(np.unique(y)) > _FEW_LEVELS
    if len(copies) == is_repeat.sum() or (has_many_levels and len(copies) > 0.6 * is_repeat.sum()):
        warn(
            f"{len(copies):,} rows are exact copies of another, such as that of "
            f"{cohort.describe_row(copies[0])}. They count as replicates that agree, which can "
            "send the noise to zero. Drop the duplicates, unless they were measured twice."
        )


def _warn_of_units(cohort: Panel, name: Hashable, rows: np.ndarray) -> None:
    if cohort.columns is None or len(cohort.schema.values) > 1:
        return
    for title, column in cohort.columns.items():
        if not UNIT_NAME.search(str(title)) or column.dtype.kind in "biufmM":
            continue
        spelt = pd.Series(column.iloc[rows].dropna().unique(), dtype=object).astype(str)
        plain = spelt.str.casefold().str.replace(" ", "").str.replace("μ", "u")
        units = spelt[~plain.duplicated() & (plain != "")].tolist()
        # A hospital's units are wards.
        if len(units) > 1 and any(_UNIT.fullmatch(unit) for unit in plain):
            warn(
                f"{name!r} is in several units by column {title!r}: "
                f"{', '.join(map(repr, units[:5]))}. Its values were read as they are. Convert "
                "them to one unit."
            )
