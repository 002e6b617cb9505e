"""A column's cells as inputs, measurements, labels or covariates."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.warn import warn
from .dates import is_temporal, looks_like_date, parse_temporal
from .numbers import MARKS, Column, parse_number, tidy
from .sheets import as_text, key
from .visits import parse_visit, times_of

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_BEYOND = re.compile(
    r"(?:(?P<below>[<≤\uff1c]|(?:less|lower)\s+than|below|under|lt)"
    r"|[>≥\uff1e]|(?:greater|more|higher)\s+than|above|over|gt)"
    r"(?:\s*(?:or\s*)?=|\s+or\s+equal(?:\s+to)?)?\s*(?P<limit>.*\d.*)",
    re.IGNORECASE,
)
_FRACTION = r"\d+(?:[.,]\d+)?"
_TIMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?:(?P<h>\d+):(?=[0-5]\d:))?(?P<m>\d+):(?P<s>[0-5]\d(?:[.,]\d+)?)",
        r"""(?P<m>\d+)['\u2032] ?(?P<s>[0-5]?\d(?:[.,]\d+)?)(?:(?:"|''|\u2033)(?P<rest>\d*))?""",
        rf"(?=\d)(?:(?P<h>\d+) ?h ?)?(?:(?P<m>\d+) ?m(?:in)? ?(?=\d))?(?P<s>{_FRACTION}) ?s(?:ec)?",
        r"(?P<h>\d+) ?h ?(?P<m>[0-5]?\d)(?: ?m(?:in)?)?",
    )
]


def as_labels(cells: pd.Series) -> pd.Series:
    """Return labels as typed; whole numbers become integers, which changes no spelling."""
    codes, distinct = pd.factorize(cells.astype(object))
    texts = [as_text(cell) for cell in distinct]
    whole = all(text is None or _WHOLE_NUMBER.fullmatch(text) for text in texts)
    values = [int(text) if whole and text else text for text in texts]
    return pd.Series([*values, None], dtype=object).iloc[codes].set_axis(cells.index)


def matching(cells: pd.Series, wanted: Sequence[Any]) -> np.ndarray:
    """Return which cells hold one of the `wanted` values, as a number or in any case."""
    codes, distinct = pd.factorize(cells.astype(object))
    targets = {spelling for value in wanted for spelling in _spellings(value)}
    return np.array([*(not targets.isdisjoint(_spellings(c)) for c in distinct), False])[codes]


def as_input(
    column: Column, decimal: str | None, evident: str | None, dayfirst: bool | None
) -> pd.Series:
    """Return dates, durations, numbers, or the times in the names of visits."""
    if is_temporal(column):
        return parse_temporal(column, dayfirst)
    visits = [] if column.marks else [parse_visit(cell) for cell in column.distinct]
    known = [visit for visit in visits if visit is not None]
    if not any(visit.unit or visit.is_baseline for visit in known) and not _all_named(
        column, known
    ):
        return column.numbers(decimal, evident)
    usual = max((visit.stem for visit in known), key=[visit.stem for visit in known].count)
    for position, visit in enumerate(visits):
        if visit is None or (visit.stem != usual and not (visit.is_baseline and not visit.stem)):
            raise ValueError(
                f"{column.where(position)}, whose time is not clear. Write it like 'Week 4' or as "
                "a number, or leave such rows out with `where`."
            )
    return column.expand(np.array(times_of(known, f"column {column.name!r}")))


def split_censoring(cells: pd.Series) -> tuple[pd.Series, pd.Series | None]:
    """Turn "<0.5" into 0.5 and "below". Return None for the sides if no cell is like that."""
    codes, distinct = pd.factorize(cells.astype(object))
    matches = [_BEYOND.fullmatch(c.strip()) if isinstance(c, str) else None for c in distinct]
    if not any(matches):
        return cells, None
    limits = [m["limit"] if m else cell for m, cell in zip(matches, distinct, strict=True)]
    sides = [m and ("below" if m["below"] else "above") for m in matches]
    both = pd.DataFrame([*zip(limits, sides, strict=True), (None, None)], dtype=object)
    both = both.iloc[codes].set_axis(cells.index)
    return both[0], both[1]


def from_truth(cells: pd.Series) -> pd.Series:
    """Replace TRUE and FALSE, however the file holds them, by 1 and 0."""
    if cells.dtype.kind in "iufmM":
        return cells
    codes, distinct = pd.factorize(cells.astype(object).map(tidy))
    truths = [{"true": 1.0, "false": 0.0}.get(key(cell)) for cell in distinct]
    if not truths or None in truths:
        return cells
    return pd.Series(np.array([*truths, np.nan])[codes], cells.index)


def in_seconds(name: Any, cells: pd.Series) -> pd.Series:
    """Replace measurements that are times, such as 1:02.35, by their seconds."""
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds()
    codes, distinct = pd.factorize(cells.astype(object))
    seconds = [_seconds(cell) for cell in distinct]
    if all(value is None for value in seconds):
        return cells
    timed = [
        str(cell).strip()
        for cell, value in zip(distinct, seconds, strict=True)
        if value is not None
    ]
    if all(re.fullmatch(r"\d+:\d\d", text) for text in timed):
        warn(
            f"In column {name!r}, {timed[0]!r} was read as minutes and seconds. If it means "
            "hours and minutes, the results are in minutes."
        )
    values = [
        cell if value is None else value for cell, value in zip(distinct, seconds, strict=True)
    ]
    return pd.Series([*values, None], dtype=object).iloc[codes].set_axis(cells.index)


def as_covariate(
    name: Any, cells: pd.Series, decimal: str | None, evident: str | None, dayfirst: bool | None
) -> pd.Series:
    """Return numbers or dates if the cells clearly are, or else text, in which "None" is a word."""
    if cells.dtype.kind in "biufmM" or isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    column = Column(name, cells)
    if column.marks and len(column.distinct):
        try:
            return column.numbers(decimal, evident)
        except ValueError:
            pass  # A formula that uses the column says so.
    elif len(column.distinct) and all(map(looks_like_date, column.distinct)):
        with suppress(ValueError):  # Likewise.
            return parse_temporal(column, dayfirst)
    labels = as_labels(cells)
    return labels.mask(matching(labels, ["NA", "N/A", "NaN", "#N/A", "."]))


def _all_named(column: Column, visits: list[Any]) -> bool:
    is_text = all(isinstance(cell, str) and cell[0].isalpha() for cell in column.distinct)
    return is_text and len(visits) == len(column.distinct) > 0


def _spellings(cell: Any) -> set[Any]:
    numbers = (parse_number(tidy(cell), mark) for mark in MARKS)
    return {key(cell), next((number for number in numbers if number is not None), key(cell))}


def _seconds(cell: Any) -> float | None:
    if isinstance(cell, datetime.time):
        return 3600 * cell.hour + 60 * cell.minute + cell.second + cell.microsecond / 1e6
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    text = tidy(cell) if isinstance(cell, str) and not cell.replace(".", "").isdigit() else None
    for match in filter(None, (pattern.fullmatch(text) for pattern in _TIMES) if text else ()):
        amounts = {
            name: float((value or "0").replace(",", "."))
            for name, value in match.groupdict().items()
        }
        rest = float(f"0.{match.groupdict().get('rest') or 0}")
        return 3600 * amounts.get("h", 0) + 60 * amounts["m"] + amounts.get("s", 0) + rest
    return None
