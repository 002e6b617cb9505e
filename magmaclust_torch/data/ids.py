"""IDs of any hashable type: their order, and their form in a saved model."""

from __future__ import annotations

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..runtime.warn import warn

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
    codes, found = as_index(values).factorize()
    distinct = as_index(
        found.tolist() if isinstance(found, pd.CategoricalIndex) else found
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
