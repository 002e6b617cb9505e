"""Covariates as numbers or as categories, read in the same way in training and afterwards."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import NUMBER, describe_kind, encode_input, first_true
from ..data.ids import factorize, from_json, to_json
from ..data.lookup import whose
from ..runtime.ranks import Ranks
from ..runtime.warn import warn

_MOST_LEVELS = 100  # Past this, a column of text is an ID or a misread number.
_TEMPORAL = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


def codes_in(column: pd.Series, levels: list[Any]) -> np.ndarray:
    """Return each value's position in `levels`, or -1. One file's 1 may be another's "1"."""
    codes, values = pd.factorize(column)
    places = {_spelling(from_json(level)): place for place, level in enumerate(levels)}
    return np.array([*(places.get(_spelling(value), -1) for value in values), -1])[codes]


def distinct(column: pd.Series, ranks: Ranks, most: int | None = _MOST_LEVELS + 1) -> list[Any]:
    """Return all ranks' values, for JSON: in a pandas category's own order, or else sorted."""
    local = column.dropna().drop_duplicates().tolist()[:most]
    shared = ranks.share([to_json(value) for value in local])
    values = factorize([from_json(value) for part in shared for value in part])[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype) and set(values) <= set(column.cat.categories):
        values = column.cat.categories[column.cat.categories.isin(values)].tolist()
    seen: dict[str, str] = {}
    for text in (value for value in values if isinstance(value, str)):
        if (other := seen.setdefault("".join(text.casefold().split()), text)) != text:
            warn(
                f"Column {column.name!r} has both {other!r} and {text!r}, which were read as "
                "different categories. If they are the same, spell them alike."
            )
            break
    return [to_json(value) for value in values]


def is_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return not _is_temporal(column) and column.dropna().infer_objects().dtype.kind in "OUST"


def levels_of(column: pd.Series, ranks: Ranks) -> list[Any]:
    """Return the categories of a column, the reference first."""
    levels = distinct(column, ranks)
    if len(levels) > 10 and column.dtype.kind not in "biufmM":
        has_digits = column.dropna().astype(str).str.fullmatch(r"[-+<>\d.,' ]+")
        if has_digits.mean() > 0.8:  # Numbers but for a slip, which this names.
            as_numbers(column)
    if not 1 < len(levels) <= _MOST_LEVELS:
        count = f"over {_MOST_LEVELS} categories" if len(levels) > 1 else "one category at most"
        raise ValueError(
            f"Column {column.name!r} has {count}. Drop it from the formula, or give it a few "
            "categories or numbers."
        )
    return levels


def as_numbers(column: pd.Series, kind: str | None = None) -> tuple[np.ndarray, str]:
    """Return (T,) numbers, with dates and durations in days, and their kind, which may be set."""
    if _is_temporal(column):
        values, actual = encode_input(column, lambda row: whose(column.index, row))
    else:
        plain = column if column.dtype.kind in "biuf" else column.astype(object)
        numbers, actual = pd.to_numeric(plain, errors="coerce"), NUMBER
        if (row := first_true((numbers.isna() & column.notna()).to_numpy())) is not None:
            raise ValueError(
                f"Column {column.name!r} holds {column.iloc[row]!r}, which is not a number, for "
                f"{whose(column.index, row)}. Correct it; convert dates with `pd.to_datetime`."
            )
        values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if kind is not None and describe_kind(kind) != describe_kind(actual):
        raise ValueError(
            f"Column {column.name!r} holds {describe_kind(actual)}, but the model was fitted on "
            f"{describe_kind(kind)}. Convert it to those."
        )
    return values, actual


def as_categories(column: pd.Series, levels: list[Any]) -> pd.Categorical:
    codes, known = codes_in(column, levels), [from_json(level) for level in levels]
    if (row := first_true(codes < 0)) is not None:
        raise ValueError(
            f"Column {column.name!r} holds {column.iloc[[row]].tolist()[0]!r} for "
            f"{whose(column.index, row)}, a category not seen in training. Use one of {known}, or "
            "fit again with it."
        )
    return pd.Categorical.from_codes(codes, known)


def _is_temporal(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) in _TEMPORAL


def _spelling(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)
