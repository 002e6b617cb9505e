"""Tables as other libraries hold them, and keys that are held as an index."""

from __future__ import annotations

import sys
from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

from .schema import Schema


def as_pandas(data: Any) -> Any:
    """Return a Polars, Arrow or indexed table as a flat DataFrame, and all else as it is."""
    if isinstance(data, pd.MultiIndex):
        return data.to_frame(index=False)
    if isinstance(data, pd.Series) and data.index.nlevels > 1:
        data = data.to_frame("Output" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        levels = [
            name for name in data.index.names if name is not None and name not in data.columns
        ]
        return data.reset_index(levels) if levels else data
    if type(data).__module__.partition(".")[0] in ("builtins", "numpy", "torch", "pandas"):
        return data
    if type(data).__name__ == "RecordBatch":
        data = sys.modules["pyarrow"].Table.from_batches([data])
    table = nw.from_native(data, pass_through=True)
    table = table.collect() if isinstance(table, nw.LazyFrame) else table
    if not isinstance(table, nw.DataFrame):
        return data
    return pd.DataFrame({name: _column(table[name]) for name in table.columns})


def with_default_names(data: Any) -> tuple[Any, Schema]:
    """Return a table with the names to read it by: the defaults, or an (ID, input) index's."""
    default = Schema()
    index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
    if index is None or index.nlevels != 2 or default.id in getattr(data, "columns", ()):
        return as_pandas(data), default
    keys = [default.id, *default.inputs]
    names = keys if set(index.names) == set(keys) else index.names
    names = [key if name is None else name for name, key in zip(names, keys, strict=True)]
    frame = as_pandas(data.rename_axis(names) if None in index.names else data)
    others = [name for name in frame.columns if name not in names]
    values = tuple(others) if len(others) == 1 else default.values
    return frame, Schema(names[0], (names[1],), values=values)


def _column(series: Any) -> Any:
    """Convert one column. Polars' own `to_pandas` would need Arrow installed."""
    if series.dtype == nw.Datetime and series.dtype.time_zone is not None:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(series.dtype.time_zone)
    if series.dtype == nw.Enum or (
        series.dtype == nw.Categorical and series.implementation.is_pyarrow()
    ):
        return pd.Categorical(series.to_list(), series.cat.get_categories().to_list(), ordered=True)
    if series.dtype.is_integer() and series.null_count():  # As floats, large IDs would merge.
        return pd.array(series.to_list(), dtype="Int64")
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return series.to_numpy()
    return series.to_list()
