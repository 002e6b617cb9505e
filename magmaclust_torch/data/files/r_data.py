"""R's rds and RData files. They are only parsed: no R code in them is run.

Each column is converted by itself, so that an odd one, or another object, does no harm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.extras import require
from .sheets import Sheet, choose, damaged, from_frame, header_matches

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_NOT_NUMBERS = {"Period", "Interval"}  # Their numbers are only a part of their values.


class _Vector:
    """A parsed object with its attributes, which are converted when they are asked for."""

    def __init__(self, node: Any, convert: Callable[[Any], Any]) -> None:
        self.node, self.convert = node.referenced_object or node, convert
        self.kind, self.attributes = (
            self.node.info.type.name,
            dict(self.pairs(self.node.attributes)),
        )
        self.classes = set(self.get("class"))

    def pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            yield str(self.convert(node.tag)), node.value[0]
            node = node.value[1]

    def get(self, name: str) -> Any:
        return self.attribute(name).values() if name in self.attributes else []

    def attribute(self, name: str) -> _Vector:
        return _Vector(self.attributes[name], self.convert)

    def members(self) -> Iterator[tuple[str, _Vector]]:
        parts = [_Vector(node, self.convert) for node in self.node.value]
        return zip(self.get("names") or map(str, range(1, len(parts) + 1)), parts, strict=True)

    def values(self) -> Any:
        if self.kind == "STR":
            return [self.convert(text) for text in self.node.value]
        if self.kind not in ("LGL", "INT", "REAL"):
            return []
        return np.ma.filled(np.ma.asarray(self.node.value, dtype=float), np.nan)


def read_r_data(raw: bytes, is_workspace: bool, wanted: Sequence[Any], name: str | None) -> Sheet:
    """Read the data frame of this `name`, or the one with the most of the `wanted` columns."""
    rdata = require("rdata", "stats", "Reading R's files")
    with damaged("not a readable R file"):
        parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
        convert = partial(rdata.conversion.convert, default_encoding=parsed.extra.encoding)
        top = _Vector(parsed.object, convert)
        if is_workspace:
            objects = {title: _Vector(node, convert) for title, node in top.pairs(top.node)}
        elif top.kind == "VEC" and "data.frame" not in top.classes:
            objects = dict(top.members())
        else:
            objects = {"": top}
        frames = {title: item for title, item in objects.items() if "data.frame" in item.classes}
        fits = {t: header_matches([(1, frame.get("names"))], wanted) for t, frame in frames.items()}
    chosen = frames[choose(fits, name)]
    with damaged("not a readable R file"):
        return _sheet(chosen)


def _sheet(frame: _Vector) -> Sheet:
    members = list(frame.members())
    columns = [_column(vector) for _, vector in members]
    size = max((len(column) for column in columns if column is not None), default=0)
    cells = {j: [None] * size if column is None else column for j, column in enumerate(columns)}
    labels = {
        j: dict(zip(vector.get("labels"), vector.attribute("labels").get("names"), strict=False))
        for j, (_, vector) in enumerate(members)
        if "labels" in vector.attributes
    }
    return replace(
        from_frame(pd.DataFrame(cells)),
        header=[name for name, _ in members],
        value_labels=labels,
        titles=[next(iter(vector.get("label")), None) for _, vector in members],
        unreadable=frozenset(j for j, column in enumerate(columns) if column is None),
    )


def _column(vector: _Vector) -> Any:
    """Return a column's values, or None unless it has one plain value in each row."""
    values, classes = vector.values(), vector.classes
    is_flat = vector.kind in ("LGL", "INT", "REAL", "STR") and np.prod(vector.get("dim")[1:]) == 1
    if not is_flat or classes & _NOT_NUMBERS:
        return None
    if "integer64" in classes:  # Whole numbers, in the bits of floats.
        whole = np.asarray(vector.node.value, dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if "factor" in classes:
        levels = pd.Series(vector.get("levels"), dtype=object)
        named = levels.reindex(values - 1).to_numpy()
        return pd.Categorical(named, levels.dropna().unique(), ordered="ordered" in classes)
    column = pd.Series(values, dtype=object if vector.kind == "STR" else float)
    column = column.mask(column.isin(list(vector.get("na_values"))))
    if len(ends := vector.get("na_range")) == 2:
        column = column.mask(column.between(*ends))
    if "Date" in classes:
        return pd.to_datetime(column, unit="D")
    if "POSIXct" in classes:
        return pd.to_datetime(column, unit="s", utc=True)
    if "difftime" in classes:
        return pd.to_timedelta(column * _SECONDS[vector.get("units")[0]], unit="s")
    return column.astype({"LGL": "boolean", "INT": "Int64"}.get(vector.kind, column.dtype))
