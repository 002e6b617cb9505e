"""A file as a cohort."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...runtime.checks import check_choice
from ...runtime.entry import entry
from ...runtime.warn import recorded, warn
from ...runtime.writing import PathLike
from ..cohort import Cohort
from ..frames import has_levels, other_columns, unmeasured_note
from ..ids import id_parts, possible_parts, with_id
from ..panel import read_frame
from ..schema import ORIGIN, Names, Schema, names
from ..screening import UNIT_NAME
from . import validation, values, wide
from .formats import read_sheet
from .guessing import missing_column
from .numbers import MARKS, Column, evident_mark
from .sheets import Sheet, as_text, key
from .visits import parse_visit

Layout = bool | Literal["rows", "columns"]

_EXACT = 1e15  # Up to here, a spreadsheet or a float keeps every digit.


class Excluding(list[Any]):
    """In `where`, the values whose rows are dropped."""


@entry
def read_cohort(
    path: PathLike,
    id: Names = "ID",
    inputs: Names = "Input",
    output: Names = "Output",
    *,
    output_id: Hashable | None = None,
    noise_variance: Names | None = None,
    censored: Names | None = None,
    wide: Layout = False,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    sheet: str | None = None,
    header: bool = True,
    where: Mapping[Hashable, Any] | None = None,
    na_values: Any = None,
    since_first: bool = False,
) -> Cohort:
    """Read a text table, a workbook, or a file of Parquet, Stata, SPSS, SAS or R.

    The encoding, the separator, the header and the spelling of numbers and dates are detected.
    Where a file could mean two things, the error names the option below that settles it. Columns
    without a role are kept as covariates.

    Args:
        path: The file.
        id: As in `Cohort.from_frame`, like the next five; case and spacing do not matter. IDs stay
            text, unless all are plain whole numbers.
        inputs: See `id`.
        output: See `id`.
        output_id: See `id`.
        noise_variance: See `id`.
        censored: See `id`.
        wide: True if the file has a row for each individual and a column for each time; `output`
            then picks among series such as bmi_1, bmi_2. "columns" if it has a row for each time,
            named by `inputs`, and a column for each individual.
        encoding: Of a text file, such as "cp1250".
        sep: Its separator.
        decimal: The decimal mark, "." or ",".
        dayfirst: Whether 01/02/2024 is the first of February.
        sheet: The name of a workbook's sheet, or of a data frame in an RData file.
        header: False if the first line holds data. The columns are then named "1", "2" and so on,
            and the first three are by default the ID, the input and the output.
        where: Keeps the rows in which each of these columns has this value, is in this list, or
            passes this function of the cell's text.
        na_values: Further numbers or words that stand for a missing value.
        since_first: Measure the first input from each individual's first observation; dates
            become days. The times of an `Event` follow it.

    Returns:
        The cohort.

    Examples:
        >>> import magmaclust_torch as mc
        >>> mc.simulate().to_csv("visits.csv", sep=";", decimal=",", index=False)
        >>> len(mc.read_cohort("visits.csv"))
        50
    """
    schema = Schema.asked(id, inputs, output, output_id, noise_variance, censored)
    reader = Reader(
        encoding, sep, decimal, dayfirst, sheet, header, dict(where or {}), names(na_values)
    )
    return reader.cohort(path, replace(schema, since_first=since_first), wide)


@dataclass(frozen=True)
class Reader:
    """The options that settle how a file is spelt, and which of its rows to take."""

    encoding: str | None = None
    sep: str | None = None
    decimal: Literal[".", ","] | None = None
    dayfirst: bool | None = None
    sheet: str | None = None
    header: bool = True
    where: dict[Hashable, Any] = field(default_factory=dict)
    na_values: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, MARKS)

    def cohort(
        self,
        path: PathLike,
        schema: Schema,
        layout: Layout = False,
        optional_flags: bool = False,
        covariates: Sequence[Hashable] | None = None,
    ) -> Cohort:
        """Read the columns that `schema` names, and those of the `covariates` that there are.

        Without a list of those, all other columns are kept. The flags of censoring may be optional.
        """
        check_choice("wide", layout, (True, False, "rows", "columns"))
        labels = [*possible_parts(schema.id), *names(schema.output_id)]
        numbers = [*schema.values, *schema.noise_variance]
        wanted = (
            schema.inputs
            if layout == "columns"
            else [schema.id, *labels]
            if layout
            else [schema.id, *labels, *schema.inputs, *numbers]
        )
        with naming(path), recorded() as notes:
            sheet = self.open(path, wanted)
            if optional_flags and all(sheet.find(name) is None for name in schema.censored):
                schema = replace(schema, censored=())
            sheet = self._long(sheet, schema, layout, covariates or (), notes)
            labels = [*id_columns(sheet, schema.id), *names(schema.output_id)]
            frame, sides = self.frame(
                sheet,
                [*labels, *schema.censored],
                schema.inputs,
                numbers,
                covariates,
                schema.output_id,
            )
            frame, schema = _with_censoring(with_id(frame, schema.id), schema, sides)
            measured = frame[list(schema.values)].notna().any(axis=1).to_numpy()
            keys = frame.loc[measured, [schema.id, *schema.inputs]]
            if schema.output_id is not None:  # Each measure is a series of its own.
                series = frame.loc[measured].groupby([schema.id, schema.output_id], sort=False)
                keys[schema.id] = series.ngroup().to_numpy()
            if not layout:
                validation.refuse_summaries(frame[schema.id], "row")
                used = [sheet.find(name) for name in (*labels, *schema.inputs, *numbers)]
                validation.check_pooling(keys, _others(sheet, used, measured))
            elif note := unmeasured_note(frame[schema.id], measured):
                warn(note)
            if schema.since_first:
                frame = _since_first(frame, schema, measured)
            # Gaps are the norm in a wide table, and not worth a warning.
            panel = read_frame(frame[measured] if layout else frame, schema)
        panel.notes = tuple(notes)
        return Cohort(panel)

    def open(self, path: PathLike, wanted: Sequence[Hashable]) -> Sheet:
        raw = Path(path).read_bytes()
        sheet = read_sheet(raw, wanted if self.header else (), self.encoding, self.sep, self.sheet)
        if self.header:
            return sheet
        return replace(
            sheet.without_header(), titles=("ID", "Input", "Output")[: len(sheet.header)]
        )

    def frame(
        self,
        sheet: Sheet,
        labels: Sequence[Hashable],
        inputs: Sequence[Hashable],
        numbers: Sequence[Hashable],
        covariates: Sequence[Hashable] | None,
        output_id: Hashable | None = None,
    ) -> tuple[pd.DataFrame, dict[Hashable, pd.Series]]:
        """Return these columns, indexed by line, and the sides of any values written like "<5"."""
        places = {name: position_of(sheet, name) for name in (*labels, *inputs, *numbers)}
        frame = {name: values.as_labels(_identifiers(sheet, places[name])) for name in labels}
        for name, column in frame.items():
            validation.check_ids(name, column, sheet.guessed_encoding)
        cells = {name: self._present(_times(sheet, places[name])) for name in inputs}
        sides = {}
        for name in numbers:
            if has_levels(column := self._present(sheet.cells[places[name]])):
                frame[name] = column
                continue
            unmarked, flags = values.split_censoring(values.from_truth(column))
            cells[name] = values.in_seconds(name, unmarked)
            sides.update({} if flags is None else {name: flags})
        columns = {
            name: Column(name, column)
            for name, column in cells.items()
            if column.dtype.kind not in "iufmM"
        }
        evident = evident_mark(columns.values(), sheet.delimiter)
        for name, column in columns.items():
            cells[name] = (
                values.as_input(column, self.decimal, evident, self.dayfirst)
                if name in inputs
                else column.numbers(self.decimal, evident)
            )
        for name, position in _spare(sheet, covariates, places).items():
            column = self._present(
                sheet.categories(position), sheet.labelled(position), sheet.cells[position]
            )
            cells[name] = values.as_covariate(name, column, self.decimal, evident, self.dayfirst)
            places.update({} if covariates is None else {name: position})
        for name in (name for name in places if name in cells):
            measures = frame[output_id] if output_id is not None and name in numbers else None
            codes = sheet.value_labels.get(places[name], {})
            validation.check_codes(name, cells[name], codes, measures)
        arrays = {name: column.array for name, column in (cells | frame).items()}
        return pd.DataFrame(arrays, index=sheet.cells.index), sides

    def _long(
        self,
        sheet: Sheet,
        schema: Schema,
        layout: Layout,
        covariates: Sequence[Hashable],
        notes: list[str],
    ) -> Sheet:
        """Return the rows that are wanted, with one for each observation."""
        if layout == "columns":
            if (
                len(schema.values) > 1
                or schema.noise_variance
                or schema.censored
                or schema.output_id
            ):
                raise ValueError(
                    'With wide="columns" there is one output and nothing else. Use the long form.'
                )
            sheet = wide.by_columns(sheet, schema, [position_of(sheet, n) for n in schema.inputs])
        sheet = self._filtered(sheet, notes)
        if not layout:
            return _without_doses(sheet, schema)
        taken = [
            position_of(sheet, name)
            for name in (*id_columns(sheet, schema.id), *names(schema.output_id))
        ]
        ids = values.as_labels(sheet.labelled(taken[-1 - (schema.output_id is not None)]))
        validation.refuse_summaries(ids, "column" if layout == "columns" else "row")
        if layout == "columns":
            return sheet
        if schema.n_inputs != 1:
            raise ValueError("A wide file has one input. Use the long form.")
        validation.check_orientation(schema.id, ids)
        keys = sheet.cells[taken].astype(object).groupby(taken, dropna=False).ngroup()
        rows = ids.notna().to_numpy()
        validation.check_pooling(pd.DataFrame({0: keys[rows], 1: 0}), _others(sheet, taken, rows))
        return wide.by_rows(sheet, schema, taken, [*covariates, *self.where])

    def _filtered(self, sheet: Sheet, notes: list[str]) -> Sheet:
        for name, wanted in self.where.items():
            position = position_of(sheet, name)
            cells = sheet.labelled(position)
            if isinstance(wanted, Excluding):
                kept = ~values.matching(cells, wanted)
            elif callable(wanted):
                kept = np.array(
                    [bool(wanted("" if pd.isna(c) else as_text(c) or "")) for c in cells],
                    dtype=bool,
                )
            else:
                kept = values.matching(cells, names(wanted)) | values.matching(
                    sheet.cells[position], names(wanted)
                )
            if not kept.any():
                raise ValueError(
                    f"No row is left by `where` on column {name!r}. Choose among its values, such "
                    f"as {values.as_labels(cells).dropna().unique()[:12].tolist()}."
                )
            notes.append(f"A filter on {name!r} left out {(~kept).sum():,} of {len(kept):,} rows.")
            sheet = replace(sheet, cells=sheet.cells[kept])
        return sheet

    def _present(self, cells: pd.Series, *spellings: pd.Series) -> pd.Series:
        """Empty the cells that are in `na_values`, as they are or in other `spellings`."""
        for spelling in (cells, *spellings) if self.na_values else ():
            cells = cells.mask(values.matching(spelling, self.na_values))
        return cells


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{path}: {error}",)
        raise error from None


def position_of(sheet: Sheet, name: Hashable) -> int:
    if (position := sheet.find(name)) is None:
        raise missing_column(sheet, name)
    if position in sheet.unreadable:
        raise ValueError(
            f"Column {name!r} holds lists, tables or the like. Save it with plain values."
        )
    return position


def id_columns(sheet: Sheet, name: Hashable) -> tuple[Hashable, ...]:
    """Return the ID's own column if there is one, and else those that it is made of."""
    return id_parts(name, lambda part: sheet.find(part) is not None)


def _identifiers(sheet: Sheet, position: int) -> pd.Series:
    """Return labels in place of codes, unless that would make two codes one."""
    cells, labelled = sheet.cells[position], sheet.labelled(position)
    if any(isinstance(cell, float) and abs(cell) >= _EXACT for cell in cells.unique()):
        warn(
            f"Column {sheet.header[position]!r} holds numbers of 16 digits or more, which this "
            "format rounds, so that individuals may have merged. Save the IDs as text."
        )
    return labelled if labelled.nunique() == cells.nunique() else cells


def _others(sheet: Sheet, used: Sequence[int | None], rows: np.ndarray) -> dict[Any, pd.Series]:
    return {
        as_text(name): sheet.cells[j][rows]
        for j, name in enumerate(sheet.header)
        if j not in used and name
    }


def _without_doses(sheet: Sheet, schema: Schema) -> Sheet:
    """In NONMEM's layout, a row is an observation only if its EVID and MDV are 0."""
    flags = [j for j, name in enumerate(sheet.header) if key(name) in ("evid", "mdv")]
    is_other = np.zeros(len(sheet.cells), dtype=bool)
    for position in (j for j in flags if j not in map(sheet.find, schema.values)):
        is_other |= values.matching(sheet.cells[position], [1, 2, 3, 4, 100, 101])
    if is_other.any():
        warn(f"Left out {is_other.sum():,} rows that EVID or MDV marks as doses or as missing.")
    return replace(sheet, cells=sheet.cells[~is_other])


def _times(sheet: Sheet, position: int) -> pd.Series:
    """Return the labels of visits if they state their times, which their codes need not be."""
    visits = [parse_visit(text) for text in sheet.value_labels.get(position, {}).values()]
    stems = {visit.stem for visit in visits if visit and not visit.is_baseline}
    are_times = all(visits) and any(visit and visit.unit for visit in visits) and len(stems) == 1
    return sheet.labelled(position) if are_times else sheet.cells[position]


def _spare(
    sheet: Sheet, wanted: Sequence[Hashable] | None, used: dict[Hashable, int]
) -> dict[Hashable, int]:
    if wanted is None:
        texts = [None if cell is None else as_text(cell) for cell in sheet.header]
        unique_places = {text: j for j, text in enumerate(texts) if text and texts.count(text) == 1}
        return {
            name: j
            for name, j in unique_places.items()
            if j not in used.values() and j not in sheet.unreadable and name not in used
        }
    present = (name for name in wanted if name not in used and sheet.find(name) is not None)
    units = {n: j for n, j in _spare(sheet, None, used).items() if UNIT_NAME.search(str(n))}
    return units | {name: position_of(sheet, name) for name in present}


def _with_censoring(
    frame: pd.DataFrame, schema: Schema, sides: dict[Hashable, pd.Series]
) -> tuple[pd.DataFrame, Schema]:
    if sides.keys().isdisjoint(schema.values):
        return frame, schema
    flags = schema.censored or tuple(f"{name} censored" for name in schema.values)
    for name, flag in zip(schema.values, flags, strict=False):
        stated = (
            frame[flag].to_numpy(dtype=object) if schema.censored else np.full(len(frame), None)
        )
        frame[flag] = (
            np.where(sides[name].notna(), sides[name], stated) if name in sides else stated
        )
    return frame, replace(schema, censored=flags)


def _since_first(frame: pd.DataFrame, schema: Schema, measured: np.ndarray) -> pd.DataFrame:
    times = frame[schema.inputs[0]].reset_index(drop=True)
    owner = pd.factorize(frame[schema.id])[0]
    origins = times.where(measured).groupby(owner).transform("min")
    if other_columns(frame, schema) is not None:  # Which may hold the times of an event.
        frame[ORIGIN] = origins.array
    elapsed = times - origins
    days = elapsed / pd.Timedelta(days=1) if elapsed.dtype.kind == "m" else elapsed
    frame[schema.inputs[0]] = days.to_numpy()
    return frame
