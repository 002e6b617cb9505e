"""Turning one column into numbers, and inputs back into dates and durations."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

NUMBER, DURATION, DATE = "number", "duration", "date"
# A kind is one of the three above; dates with a time zone are "date <zone>".

DescribeRow = Callable[[int], str]
"""Says where a row is, for an error message."""

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp("1970-01-01")


def get_column(frame: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """Return the column, with categories replaced by their values."""
    if name not in frame.columns:
        present = ", ".join(map(repr, frame.columns)) or "none"
        raise ValueError(
            f"There is no column {name!r}; the columns found are {present}. Rename it, or name "
            f"the right one with Cohort.from_frame(..., {argument}=...)."
        )
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(f"Several columns are named {name!r}. Drop or rename all but one.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(np.asarray(column, dtype=object), name=name).infer_objects()
    return column


def to_numbers(column: pd.Series, describe_row: DescribeRow) -> np.ndarray:
    """Return float64 values, NaN where missing. Text and infinities are refused."""
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Column {column.name!r} holds {column.dtype} values, where real numbers are needed. "
            "Convert it first (for durations, with `.dt.total_seconds()`)."
        )
    numbers = column if column.dtype.kind in "biuf" else pd.to_numeric(column, errors="coerce")
    if (
        isinstance(numbers.dtype, np.dtype)
        and np.isfinite(values := numbers.to_numpy(np.float64)).all()
    ):
        return values
    values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    if (row := first_true(np.isnan(values) & column.notna().to_numpy())) is not None:
        raise ValueError(
            f"Column {column.name!r} holds {column.iloc[row]!r}, which is not a number, for "
            f"{describe_row(row)}. Correct or remove it; convert dates with `pd.to_datetime`, and "
            "categories with `pd.get_dummies`."
        )
    if (row := first_true(np.isinf(values))) is not None:
        raise ValueError(
            f"Column {column.name!r} is infinite for {describe_row(row)}. "
            "Correct or remove that row."
        )
    return values


def encode_input(column: pd.Series, describe_row: DescribeRow) -> tuple[np.ndarray, str]:
    """Return an input column as numbers (time in days, dates since 1970), and its kind."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    elif column.dtype == object:
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        if inferred in ("date", "datetime", "datetime64"):
            aware = any(getattr(value, "tzinfo", None) for value in column)
            column = pd.to_datetime(column, utc=aware)
        elif inferred in ("timedelta", "timedelta64"):
            column = pd.to_timedelta(column)
    if column.dtype.kind == "m":
        return to_numbers(column / _DAY, describe_row), DURATION
    if column.dtype.kind != "M":
        return to_numbers(column, describe_row), NUMBER
    kind = DATE
    if column.dt.tz is not None:
        kind, column = f"{DATE} {_zone_name(column.dt.tz)}", column.dt.tz_convert(None)
    return to_numbers((column - _EPOCH) / _DAY, describe_row), kind


def decode_input(values: np.ndarray, kind: str) -> Any:
    """Invert `encode_input`, to the millisecond."""
    if kind == NUMBER:
        return values
    elapsed = pd.TimedeltaIndex(np.rint(values * 86_400_000).astype("timedelta64[ms]"))
    if kind == DURATION:
        return elapsed
    zone = kind.partition(" ")[2]
    dates = _EPOCH + elapsed
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def describe_kind(kind: str) -> str:
    """Name a kind in words. Kinds with the same words can be mixed."""
    return "dates with a time zone" if " " in kind else f"{kind}s"


def first_true(flags: np.ndarray) -> int | None:
    """Return the position of the first true flag, if there is one."""
    return int(flags.argmax()) if flags.any() else None


def _zone_name(zone: Any) -> str:
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError):
        return "UTC"  # The instants stay right; only their display changes.
    return str(zone)
