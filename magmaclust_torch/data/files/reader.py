"""A file as a cohort."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from ...runtime.archive import PathLike
from ...runtime.checks import check_choice
from ...runtime.warn import warn
from ..cohort import Cohort
from ..panel import read_frame
from ..schema import Names, Schema, names
from .dates import is_temporal, looks_like_date, parse_temporal
from .numbers import MARKS, Column, evident_mark, parse_number, tidy
from .sheets import Sheet, read_sheet

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_NUMBERED = re.compile(
    r"(?P<before>[^\d]*?)(?P<number>(?:(?<!\w)-)?\d+(?:[.,]\d+)?)(?P<after>[^\d]*)"
)


def read_cohort(
    path: PathLike,
    id: Hashable = "ID",
    inputs: Names = "Input",
    output: Names = "Output",
    *,
    output_id: Hashable | None = None,
    noise_variance: Names | None = None,
    censored: Names | None = None,
    wide: bool = False,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> Cohort:
    """Read a CSV, TSV, Parquet or xlsx file.

    The encoding, the separator, the header and the spelling of numbers and dates are detected.
    Where a file could mean two things, the error names the option below that settles it.

    Args:
        path: The file.
        id: As in `Cohort.from_frame`, like the next five; case and spacing do not matter. IDs stay
            text, unless all are plain whole numbers.
        inputs: See `id`.
        output: See `id`.
        output_id: See `id`.
        noise_variance: See `id`.
        censored: See `id`.
        wide: The file has a row for each individual and a column for each time. `inputs` and
            `output` then only give names to the times and the values.
        encoding: Of a text file, such as "cp1250".
        sep: Its separator.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        sheet: The name of a workbook's sheet.
    """
    schema = Schema.asked(id, inputs, output, output_id, noise_variance, censored)
    return Reader(encoding, sep, decimal, dayfirst, sheet).cohort(path, schema, wide)


@dataclass(frozen=True)
class Reader:
    """The options that settle how a file is spelt."""

    encoding: str | None = None
    sep: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, MARKS)

    def cohort(
        self, path: PathLike, schema: Schema, wide: bool = False, optional_flags: bool = False
    ) -> Cohort:
        """Read the columns that `schema` names; those of censoring may be optional."""
        labels = [schema.id, *names(schema.output_id)]
        numbers = [*schema.values, *schema.noise_variance]
        with naming(path):
            sheet = self.open(path, labels if wide else [*labels, *schema.inputs, *numbers])
            if optional_flags and all(sheet.find(name) is None for name in schema.censored):
                schema = replace(schema, censored=())
            frame = (
                self._melt(sheet, schema)
                if wide
                else self.frame(sheet, [*labels, *schema.censored], schema.inputs, numbers)
            )
            return Cohort(read_frame(frame, schema))

    def open(self, path: PathLike, wanted: Sequence[Hashable]) -> Sheet:
        return read_sheet(Path(path).read_bytes(), wanted, self.encoding, self.sep, self.sheet)

    def frame(
        self,
        sheet: Sheet,
        labels: Sequence[Hashable],
        inputs: Sequence[Hashable],
        numbers: Sequence[Hashable],
    ) -> pd.DataFrame:
        """Return columns of labels, inputs and numbers, indexed by line."""
        cells = {name: _cells(sheet, name) for name in (*labels, *inputs, *numbers)}
        frame = {name: _labels(name, cells.pop(name), sheet) for name in dict.fromkeys(labels)}
        typed = {name: column for name, column in cells.items() if column.dtype.kind in "iufmM"}
        columns = [Column(name, column) for name, column in cells.items() if name not in typed]
        evident = evident_mark(columns, sheet.delimiter)
        parsed = {
            column.name: self._parse(column, column.name in inputs, evident) for column in columns
        }
        return pd.DataFrame(frame | typed | parsed)

    def _parse(self, column: Column, is_input: bool, evident: str | None) -> pd.Series:
        if is_input and is_temporal(column):
            return parse_temporal(column, self.dayfirst)
        return column.numbers(self.decimal, evident)

    def _melt(self, sheet: Sheet, schema: Schema) -> pd.DataFrame:
        if (
            schema.n_inputs != 1
            or len(schema.values) != 1
            or schema.noise_variance
            or schema.censored
        ):
            raise ValueError(
                "A wide file has one input, one output column, and no variances or censoring. Use "
                "the long form."
            )
        labels = [schema.id, *names(schema.output_id)]
        frame = self.frame(sheet, labels, (), ())
        taken = [sheet.find(name) for name in labels]
        headers = {j: tidy(cell) for j, cell in enumerate(sheet.header) if j not in taken}
        times = _times({j: cell for j, cell in headers.items() if cell is not None})
        values = pd.concat([sheet.cells[j].astype(object) for j in times])
        frame = pd.concat([frame] * len(times))
        when = (
            pd.Series(list(times.values()), dtype=object)
            .repeat(len(sheet.cells))
            .set_axis(values.index)
        )
        columns = Column("the header", when), Column(schema.values[0], values)
        evident = evident_mark(columns, sheet.delimiter)
        frame[schema.inputs[0]] = self._parse(columns[0], True, evident).array
        frame[schema.values[0]] = self._parse(columns[1], False, evident).array
        return frame[frame[schema.values[0]].notna().to_numpy()]  # Gaps are the norm in this form.


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _cells(sheet: Sheet, name: Hashable) -> pd.Series:
    if (position := sheet.find(name)) is None:
        found = ", ".join(repr(cell) for cell in sheet.header[:30] if cell is not None)
        raise ValueError(
            f"There is no column {name!r}; the columns found are {found}. Name the right ones with "
            "`id`, `inputs` and `output`, or set `wide` if each time has a column."
        )
    return sheet.cells[position]


def _labels(name: Hashable, cells: pd.Series, sheet: Sheet) -> pd.Series:
    """Return labels as typed; whole numbers become integers, which changes no spelling."""
    codes, distinct = pd.factorize(cells.astype(object))
    texts = [_as_text(cell) for cell in distinct]
    if sheet.guessed_encoding and (odd := next((t for t in texts if t and not t.isascii()), None)):
        warn(
            f"The file is not UTF-8, and was read as {sheet.guessed_encoding}. If {odd!r} in "
            f"column {name!r} looks wrong, give its `encoding`."
        )
    if (
        len(codes)
        and codes[-1] >= 0
        and (codes == codes[-1]).sum() == 1
        and _TOTAL.fullmatch(texts[-1] or "")
    ):
        raise ValueError(
            f"Line {cells.index[-1]} looks like a row of totals. Remove it, or rename "
            f"{texts[-1]!r}."
        )
    whole = all(text is None or _WHOLE_NUMBER.fullmatch(text) for text in texts)
    values = [int(text) if whole and text else text for text in texts]
    return pd.Series([*values, None], dtype=object).iloc[codes].set_axis(cells.index)


def _as_text(cell: Any) -> str | None:
    if isinstance(cell, float) and cell.is_integer():  # Spreadsheets hold 7 as 7.0.
        cell = int(cell)
    return unicodedata.normalize("NFC", str(cell)).strip().strip("\ufeff\u200b") or None


def _times(headers: dict[int, Any]) -> dict[int, Any]:
    """Return the time that heads each column: a number, a date, or the 3 of "week 3"."""
    times = {
        j: cell
        for j, cell in headers.items()
        if looks_like_date(cell) or any(parse_number(cell, mark) is not None for mark in MARKS)
    }
    if not times:
        matches = {j: m for j, cell in headers.items() if (m := _NUMBERED.fullmatch(str(cell)))}
        styles = Counter((m["before"].casefold(), m["after"].casefold()) for m in matches.values())
        if sum(count > 1 for count in styles.values()) > 1:
            raise ValueError(
                "The columns are numbered in several ways "
                f"({', '.join(f'{a}#{b}' for a, b in styles)}). Keep one series of columns, or "
                "use the long form."
            )
        times = {
            j: m["number"]
            for j, m in matches.items()
            if styles[m["before"].casefold(), m["after"].casefold()] > 1
        }
    if not times:
        raise ValueError(
            f"No column is headed by a time; found {list(headers.values())[:30]}. Head them with "
            "numbers or dates, or leave out `wide`."
        )
    if ignored := [cell for j, cell in headers.items() if j not in times]:
        warn(f"The columns {ignored} are not headed by a time, and were left out.")
    return times
