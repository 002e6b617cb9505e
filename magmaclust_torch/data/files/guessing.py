"""Which columns a user probably means, for the message when they are not named."""

from __future__ import annotations

import difflib
import re
from typing import Any

import pandas as pd

from ...runtime.warn import held_back
from .dates import is_temporal
from .numbers import Column, tidy
from .sheets import Sheet, as_text, key
from .validation import TIME_NAME
from .visits import parse_visit, stem_of
from .wide import find_series

_ID_NAME = re.compile(
    r"(^| )(\w{0,7}id|subj\w*|patient|participant|person|individual|"
    r"animal|mouse|rat|child|name|country)( |$)"
)
_ROWS = 2000  # Enough to see which columns repeat.


class UnnamedColumns(ValueError):
    """A column is missing. `guess` holds arguments of `read_cohort` that would probably work."""

    guess: dict[str, Any]


def missing_column(sheet: Sheet, name: Any) -> ValueError:
    """Return the error for a column that the sheet lacks."""
    if _lacks_header(sheet, name):
        error = UnnamedColumns(
            "It seems to have no header: its first line holds numbers. Add a line of column names, "
            "or pass header=False, which numbers the columns from 1 and takes the first three as "
            "the ID, the input and the output."
        )
        error.guess = {"header": False}
        return error
    present = ", ".join(repr(cell) for cell in sheet.header[:30] if cell is not None)
    with held_back():
        guess = _guess(sheet)
    hint = ", ".join(f"{option}={value!r}" for option, value in guess.items())
    error = UnnamedColumns(
        f"There is no column {name!r}; the columns found are {present}. Name the right ones with "
        "`id`, `inputs` and `output`, or set `wide` if each time has a column."
        + (f" Try {hint}." if guess else "")
    )
    error.guess = guess
    return error


def _lacks_header(sheet: Sheet, name: Any) -> bool:
    def kinds(row: Any) -> list[bool]:
        columns = (Column("", pd.Series([cell], dtype=object)) for cell in row)
        return [bool(column.marks) or is_temporal(column) for column in columns]

    first = kinds(sheet.header)
    # A wide table's header has numbers too, but under a name such as "ID".
    is_named = bool(
        _ID_NAME.search(stem_of(sheet.header[0])) or TIME_NAME.search(stem_of(sheet.header[0]))
    )
    times = pd.to_numeric(pd.Series(sheet.header[1:], dtype=object), errors="coerce").dropna()
    is_wide = not first[0] and (
        sum(first) > 2 > len(times) or (times.diff() > 0).sum() >= max(len(times) - 1, 2)
    )
    is_misspelt = difflib.get_close_matches(key(name), list(map(key, sheet.header)))
    return (
        sum(first) >= 2
        and not (is_named or is_wide or is_misspelt)
        and (sheet.cells.empty or first == kinds(sheet.cells.iloc[0]))
    )


def _guess(sheet: Sheet) -> dict[str, Any]:
    names = {
        j: text
        for j, cell in enumerate(sheet.header)
        if cell is not None and (text := as_text(cell))
    }
    columns = {j: Column(name, sheet.cells[j].iloc[:_ROWS]) for j, name in names.items()}
    size, counts = (
        min(len(sheet.cells), _ROWS),
        {j: len(column.distinct) for j, column in columns.items()},
    )
    numeric = [j for j, column in columns.items() if column.marks and counts[j] > 1]
    times = [j for j in names if TIME_NAME.search(stem_of(names[j])) and counts[j] > 1]
    repeated = [j for j in names if 1 < counts[j] <= 0.7 * size]
    named = [j for j in names if _ID_NAME.search(stem_of(names[j]))]
    if len(names) < 3:
        return {}
    if not any(j in repeated for j in named):
        first = (named or list(names))[0]
        if first in times and counts[first] == size:
            return {"inputs": names[first], "wide": "columns"}
        try:
            series = find_series({j: tidy(sheet.header[j]) for j in names if j != first})
        except ValueError:
            series = {}
        if series and counts[first] == size:
            output = {"output": next(iter(series))} if len(series) > 1 else {}
            return {"id": names[first], **output, "wide": True}
    owners = [j for j in named if j in repeated] or sorted(
        (j for j in repeated if j not in times),
        key=lambda j: _switches(sheet, j) / counts[j] - counts[j] / size,
    )
    timely = [
        j
        for j in names
        if j in numeric or is_temporal(columns[j]) or all(map(parse_visit, columns[j].distinct))
    ]
    inputs = [
        j
        for j in (*times, *sorted(timely, key=counts.__getitem__))
        if j in timely and owners and j != owners[0]
    ]
    varying = [j for j in dict.fromkeys(inputs) if _varies(sheet, j, owners[0])]
    outputs = [
        j
        for j in numeric
        if j in varying[1:] and j != varying[0] and not _is_counter(columns[j], size)
    ]
    if not outputs:
        return {}
    measure = max(outputs, key=lambda j: (j not in times, counts[j]))
    return {"id": names[owners[0]], "inputs": names[varying[0]], "output": names[measure]}


def _switches(sheet: Sheet, position: int) -> int:
    codes = pd.factorize(sheet.cells[position].iloc[:_ROWS].astype(object))[0]
    return 1 + int((codes[1:] != codes[:-1]).sum())


def _varies(sheet: Sheet, position: int, owner: int) -> bool:
    cells = sheet.cells[list({owner, position})].iloc[:_ROWS].astype(str)
    return bool((cells.groupby(owner)[position].nunique() > 1).mean() > 0.3)


def _is_counter(column: Column, size: int) -> bool:
    return column.readings["."] in (list(range(size)), list(range(1, size + 1)))
