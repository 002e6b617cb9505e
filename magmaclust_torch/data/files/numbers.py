"""Numbers written with either decimal mark and any thousands separator."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "<na>",
    "nat",
    "#n/a",
    ".",
    "-",
    "--",
    "?",
    "\u2013",
    "\u2014",
}
_PLAIN = str.maketrans(
    {
        "\u2212": "-",
        "\uff0d": "-",
        "\uff0e": ".",
        "\u00a0": " ",
        "\u202f": " ",
        "\u2009": " ",
        "\u2019": "'",
    }
)
MARKS = (".", ",")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two are the Indian style, 12,34,567.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{group} '])(?:\d{{3}}\1|\d\d\1)*\d{{3}})"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def tidy(cell: Any) -> Any:
    """Return a cell without stray spaces, or None if it stands for a missing value."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    text = cell.translate(_PLAIN).strip()
    return None if text.casefold() in _MISSING else text


def parse_number(cell: Any, mark: str) -> float | None:
    """Return a tidy cell's value with this decimal mark, or None if it is no such number."""
    if isinstance(cell, str):
        return float(cell.translate(_TO_FLOAT[mark])) if _PATTERNS[mark].fullmatch(cell) else None
    return float(cell) if isinstance(cell, Real | Decimal) else None


class Column:
    """A column's distinct cells, and what they would be under each decimal mark."""

    def __init__(self, name: Any, cells: pd.Series) -> None:
        self.name, self.lines = name, cells.index
        self._codes, distinct = pd.factorize(cells.astype(object).map(tidy))
        self.distinct = list(distinct)
        self.readings = {
            mark: [parse_number(cell, mark) for cell in self.distinct] for mark in MARKS
        }
        self.marks = [mark for mark in MARKS if None not in self.readings[mark]]

    def expand(self, values: Any) -> pd.Series:
        """Return the column, given a value for each distinct cell."""
        return pd.Series(values).reindex(self._codes).set_axis(self.lines)

    def where(self, position: int) -> str:
        """Describe the first occurrence of a distinct cell."""
        line = self.lines[np.argmax(self._codes == position)]
        return f"Column {self.name!r} holds {self.distinct[position]!r} on line {line}"

    def numbers(self, decimal: str | None, evident: str | None) -> pd.Series:
        """Return the numbers, with the `decimal` mark asked for, or else the only sensible one."""
        marks = [mark for mark in self.marks if decimal in (None, mark)]
        if not marks:
            mark = decimal or min(MARKS, key=lambda m: self.readings[m].count(None))
            raise ValueError(
                f"{self.where(self.readings[mark].index(None))}, which is not a number with the "
                f"decimal mark {mark!r}. Correct it, or list it in `na_values` if it means that "
                "the value is missing. Write a value under a limit of detection like <0.5."
            )
        point, comma = self.readings.values()
        if len(marks) == 2 and point != comma:
            position = next(
                j for j, pair in enumerate(zip(point, comma, strict=True)) if pair[0] != pair[1]
            )
            if evident is None:
                raise ValueError(
                    f"{self.where(position)}, which may be {point[position]:.10g} or "
                    f"{comma[position]:.10g}. Set `decimal` to '.' or ',' to say which is the "
                    "decimal mark."
                )
            marks = [evident]
        return self.expand(np.array(self.readings[marks[0]], dtype=float))


def evident_mark(columns: Iterable[Column], delimiter: str | None) -> str | None:
    """Return the decimal mark that a file shows it uses, if it does."""
    columns = list(columns)
    proven = {column.marks[0] for column in columns if len(column.marks) == 1}
    if proven:
        return proven.pop() if len(proven) == 1 else None
    # Without semicolons, and with no comma in any number, 1.234 is what it seems.
    cells = (cell for column in columns if column.marks for cell in column.distinct)
    return None if delimiter == ";" or any("," in str(cell) for cell in cells) else "."
