"""The times of an event's columns, taken through the conversions that the first input had."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..covariates.categories import as_numbers
from ..data.columns import DURATION, NUMBER, describe_kind, first_true
from ..data.files.dates import is_temporal, parse_temporal
from ..data.files.numbers import Column
from ..data.lookup import column_of, whose
from ..data.schema import ORIGIN


def read_times(
    tables: Sequence[pd.DataFrame], name: str, kind: str, is_elapsed: bool = False
) -> np.ndarray:
    """Return (T,) a column of all the `tables`, on the scale of an input of this `kind`.

    Where `since_first` has left its origins, times of their kind are counted from them too, unless
    the column `is_elapsed` already.
    """
    return np.concatenate([_times(table, name, kind, is_elapsed) for table in tables])


def _times(table: pd.DataFrame, name: str, kind: str, is_elapsed: bool) -> np.ndarray:
    column = column_of([table], name, "event")
    if column.isna().all():
        return np.full(len(column), np.nan)
    if ORIGIN not in table:
        values = as_numbers(_parsed(column, kind), kind)[0]
    else:
        origins, theirs = as_numbers(table[ORIGIN])
        values, ours = as_numbers(column := _parsed(column, theirs))
        if describe_kind(ours) == describe_kind(theirs):
            values = values if is_elapsed and ours == NUMBER else values - origins
        elif ours not in (NUMBER, DURATION):
            as_numbers(column, theirs)  # Which refuses dates beside inputs that were none.
    if (row := first_true(np.isinf(values))) is not None:
        raise ValueError(
            f"Column {name!r} is infinite for {whose(column.index, row)}. Give the last time at "
            "which they were known to be free of events."
        )
    return values


def _parsed(column: pd.Series, kind: str) -> pd.Series:
    """Read text, and numbers such as 20240131, as the reader of files reads such an input."""
    if kind == NUMBER or column.dtype.kind in "mM":
        return column
    cells = column.reset_index(drop=True)
    if cells.dtype.kind in "iuf":
        cells = cells.map("{:.10g}".format, na_action="ignore")
    if not is_temporal(spelt := Column(column.name, cells)):
        return column
    return parse_temporal(spelt, None).set_axis(column.index).rename(column.name)
