"""The further columns of a cohort, by row and by individual."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from ..runtime.arrays import to_numpy
from .columns import first_true
from .panel import Panel
from .schema import Schema


def rows_of(cohort: Panel) -> pd.DataFrame:
    """Return (T, ...) the covariates and the inputs of each observation, indexed by ID."""
    return with_inputs(cohort.columns, to_numpy(cohort.x), cohort.schema, cohort.ids[cohort.owner])


def with_inputs(
    columns: pd.DataFrame | None, x: np.ndarray, schema: Schema, ids: pd.Index
) -> pd.DataFrame:
    """Return `columns` under these `ids`, with the inputs x (T, d) as numbers beside them."""
    table = pd.DataFrame(index=ids) if columns is None else columns.set_axis(ids)
    for name, values in zip(schema.inputs, x.T, strict=False):
        table[name] = values
    return table


def all_rows(cohort: Panel | None, *others: pd.DataFrame | None) -> list[pd.DataFrame]:
    """Return every table, indexed by ID, that says something of a cohort's individuals."""
    tables = () if cohort is None else (rows_of(cohort), cohort.unmeasured)
    return [table for table in (*tables, *others) if table is not None]


def column_of(tables: Sequence[pd.DataFrame], name: Hashable, argument: str) -> pd.Series:
    """Return a column's values from all the `tables` that have it; empty text is missing."""
    parts = [table[name] for table in tables if name in table.columns]
    if not parts:
        known = ", ".join(dict.fromkeys(repr(c) for table in tables for c in table.columns))
        raise ValueError(
            f"`{argument}` needs the column {name!r}, but the covariates found are {known}. Add "
            "it to the data or, for someone not yet measured, to a table `at` with their ID."
        )
    if any(isinstance(part, pd.DataFrame) for part in parts):
        raise ValueError(f"Several columns are named {name!r}. Drop or rename all but one.")
    if any(part.dtype != parts[0].dtype for part in parts):
        return _without_blanks(pd.concat([part.astype(object) for part in parts]).infer_objects())
    return _without_blanks(pd.concat(parts))


def by_individual(column: pd.Series, ids: pd.Index) -> tuple[pd.Series, np.ndarray]:
    """Return (M,) each individual's value, missing if it has none, and whether it has several."""
    column = column[column.notna().to_numpy() & column.index.isin(ids)]
    owner, codes = ids.get_indexer(column.index), pd.factorize(column)[0]
    first = np.full(len(ids), -1)
    first[owner[::-1]] = np.arange(len(owner))[::-1]
    differs = np.bincount(owner, codes != codes[first[owner]], len(ids)) > 0
    return column.reset_index(drop=True).reindex(first).set_axis(ids), differs


def baseline_column(
    tables: Sequence[pd.DataFrame], name: Hashable, ids: pd.Index, argument: str
) -> pd.Series:
    """Return (M,) a column that has one value for each individual, on any of its rows."""
    values, differs = by_individual(column_of(tables, name, argument), ids)
    if (row := first_true(differs)) is not None:
        raise ValueError(
            f"Column {name!r} changes within {whose(ids, row)}, but `{argument}` needs one value "
            "for each individual. Use a column of first values, or correct the data."
        )
    return values


def fill_baseline(cohort: Panel, names: Iterable[Hashable]) -> Panel:
    """Return a copy in which an individual's one value of these columns is on all of its rows."""
    cohort = copy.copy(cohort)
    if cohort.columns is None:
        return cohort
    tables, cohort.columns = all_rows(cohort), cohort.columns.copy(deep=False)
    for name in (name for name in names if name in cohort.columns):
        column = column_of(tables[:1], name, "")
        if (gaps := column.isna().to_numpy()).any():
            values, differs = by_individual(column_of(tables, name, ""), cohort.ids)
            column = values.iloc[cohort.owner].mask(gaps & differs[cohort.owner])
            cohort.columns[name] = column.mask(~gaps, tables[0][name].array).array
    return cohort


def centres_of(cohort: Panel, name: Hashable | None) -> pd.Series:
    """Return (M,) each individual's centre in the column `name`; without one, its own number."""
    if name is None or name == cohort.schema.id:
        return pd.Series(cohort.ids if name else np.arange(len(cohort)), index=cohort.ids)
    centres = baseline_column(all_rows(cohort), name, cohort.ids, "nested_in")
    if (row := first_true(centres.isna().to_numpy())) is not None:
        raise ValueError(
            f"Column {name!r} is missing for {whose(cohort.ids, row)}. Fill it in; someone who "
            "belongs with nobody else needs a value of their own."
        )
    return centres


def whose(ids: pd.Index, row: int) -> str:
    return f"individual {ids[[row]].tolist()[0]!r}"


def _without_blanks(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biufmM":
        return column
    blanks = [value for value in column.unique() if isinstance(value, str) and not value.strip()]
    return column.mask(column.isin(blanks)).infer_objects() if blanks else column
