"""The further columns of a cohort, by row and by individual."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .arrays import to_numpy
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
    own = () if cohort is None else (rows_of(cohort), cohort.unmeasured)
    return [table for table in (*own, *others) if table is not None]


def column_of(tables: Sequence[pd.DataFrame], name: Hashable, argument: str) -> pd.Series:
    """Return a column's values from all the `tables` that have it."""
    found = [table[name] for table in tables if name in table.columns]
    if not found:
        known = ", ".join(dict.fromkeys(repr(c) for table in tables for c in table.columns))
        raise ValueError(
            f"`{argument}` needs the column {name!r}, but the covariates found are {known}. Add "
            "it to the data or, for someone not yet measured, to a table `at` with their ID."
        )
    if any(isinstance(column, pd.DataFrame) for column in found):
        raise ValueError(f"Several columns are named {name!r}. Drop or rename all but one.")
    return (
        found[0]
        if len(found) == 1
        else pd.concat([c.astype(object) for c in found]).infer_objects()
    )


def by_individual(column: pd.Series, ids: pd.Index) -> tuple[pd.Series, np.ndarray]:
    """Return (M,) each individual's value, missing if it has none, and whether it has several."""
    column = column[column.notna().to_numpy() & column.index.isin(ids)]
    owner, codes = ids.get_indexer(column.index), pd.factorize(column)[0]
    first = np.full(len(ids), -1)
    first[owner[::-1]] = np.arange(len(owner))[::-1]
    differs = np.bincount(owner, codes != codes[first[owner]], len(ids)) > 0
    return column.reset_index(drop=True).reindex(first).set_axis(ids), differs


def fixed_column(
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


def whose(ids: pd.Index, row: int) -> str:
    return f"individual {ids[[row]].tolist()[0]!r}"
