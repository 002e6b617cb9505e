"""IDs of any hashable type: their order, and their form in a saved model."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..runtime.warn import warn

_JOIN = "/"
# For each type that JSON lacks: its tag, and how to write and read it. Subclasses come first.
_CODECS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, lambda v: [to_json(x) for x in v], lambda v: tuple(map(from_json, v))),
    "timestamp": (datetime.datetime, lambda v: v.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "duration": (datetime.timedelta, lambda v: pd.Timedelta(v).isoformat(), pd.Timedelta),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def as_index(values: Any) -> pd.Index:
    """Return a flat index of `values`, in which tuples stay tuples."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().numpy()
    return pd.Index(values, tupleize_cols=False)


def factorize(values: Any, sort: bool = True) -> tuple[np.ndarray, pd.Index]:
    """Return each value's position (-1 if missing) among the distinct values, and those.

    They are sorted, or else in the order in which they first appear.
    """
    codes, unique = as_index(values).factorize()
    distinct = as_index(
        unique.tolist() if isinstance(unique, pd.CategoricalIndex) else unique
    ).infer_objects()
    if not sort:
        return codes, distinct
    try:
        order = distinct.argsort()
    except TypeError:
        keys = [(type(value).__name__, str(value)) for value in distinct]
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    ranks = np.append(np.argsort(order), -1)
    return ranks[codes], distinct[order]


def id_name(columns: Any) -> Any:
    """Return the name of the ID that a list of columns makes together, such as "arm/subject"."""
    if not isinstance(columns, list):
        return columns
    return columns[0] if len(columns) == 1 else _JOIN.join(map(str, columns))


def id_parts(name: Any, is_column: Callable[[Any], bool]) -> tuple[Any, ...]:
    """Invert `id_name`, by the columns that there are: their own names may hold a slash."""
    if not isinstance(name, str) or is_column(name):
        return (name,)
    for place in (j for j, letter in enumerate(name) if letter == _JOIN):
        if is_column(name[:place]):
            return name[:place], *id_parts(name[place + 1 :], is_column)
    return tuple(name.split(_JOIN))


def possible_parts(name: Any) -> list[Any]:
    """Return every column of which an ID of this name may be made."""
    if not isinstance(name, str):
        return [name]
    pieces = name.split(_JOIN)
    return [_JOIN.join(pieces[a:b]) for a, b in combinations(range(len(pieces) + 1), 2)]


def with_id(frame: Any, name: Any) -> Any:
    """Add the ID that several columns make, such as "A/1", to a table that has only those."""
    if not isinstance(frame, pd.DataFrame) or name in frame:
        return frame
    if not set(parts := list(id_parts(name, frame.columns.__contains__))) <= set(frame.columns):
        return frame
    texts = [frame[part].convert_dtypes().astype("string").reset_index(drop=True) for part in parts]
    joined = texts[0].str.cat(texts[1:], sep=_JOIN)
    if joined.nunique() < len(frame[parts].dropna().drop_duplicates()):
        raise ValueError(
            f"Different values of {parts} join to the same ID. Take {_JOIN!r} out of them."
        )
    return frame.assign(**{name: joined.to_numpy(dtype=object, na_value=None)})


def to_json(value: Any) -> Any:
    """Return a label in a form that JSON holds and `from_json` reads."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    for tag, (kind, write, _) in _CODECS.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    warn(f"Labels of type {type(value).__name__} are saved as text, and will load as text.")
    return str(value)


def from_json(value: Any) -> Any:
    """Invert `to_json`."""
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _CODECS[tag][2](content)
