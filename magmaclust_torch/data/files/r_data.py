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
_LONGEST = 9e12  # Seconds whose microseconds fit in 64 bits.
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


class _Text:
    """Decodes R's strings. Format 2 does not say how those without a mark are spelt."""

    def __init__(self, flags: Any, encoding: str | None, native: str | None) -> None:
        self.marks = {flags.UTF8: "utf-8", flags.LATIN1: "latin-1"}
        self.encoding, self.native, self.guess = encoding, native, None

    def __call__(self, node: Any) -> str | None:
        while node.info.type.name in ("REF", "SYM"):
            node = node.referenced_object or node.value
        if node.value is None:
            return None
        marked = (name for flag, name in self.marks.items() if node.info.gp & flag)
        try:
            return node.value.decode(next(marked, self.encoding or self.native or "utf-8"))
        except (UnicodeError, LookupError):
            self.guess = "cp1252"  # type: ignore[assignment]
            return node.value.decode("cp1252", "replace")


def _as_character(expand: Callable[[Any], Any], state: Any) -> Any:
    """Expand the numbers that `as.character` has left for later, and keep their gaps."""
    numbers = np.ma.masked_invalid(state.value[0].value)
    filled = replace(state.value[0], value=numbers.filled(0))
    info, texts = expand(replace(state, value=(filled, state.value[1])))
    gaps = np.ma.getmaskarray(numbers)
    return info, [replace(t, value=None) if gap else t for t, gap in zip(texts, gaps, strict=True)]


def read_r_data(
    raw: bytes, is_workspace: bool, wanted: Sequence[Any], name: str | None, encoding: str | None
) -> Sheet:
    """Read the data frame of this `name`, or the one with the most of the `wanted` columns."""
    rdata = require("rdata", "stats", "Reading R's files")
    with damaged("not a readable R file"):
        expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
        expanders[b"deferred_string"] = partial(_as_character, expanders[b"deferred_string"])
        parsed = rdata.parser.parse_data(
            raw, extension=".rda" if is_workspace else ".rds", altrep_constructor_dict=expanders
        )
        convert = _Text(rdata.parser.CharFlags, encoding, parsed.extra.encoding)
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
        return replace(_sheet(chosen), guessed_encoding=convert.guess)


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


def _elapsed(seconds: pd.Series) -> pd.Series:
    """Microseconds reach the year 9999, which stands for "never"; R's Inf becomes a gap."""
    ticks = (seconds.where(seconds.abs() < _LONGEST) * 1e6).round()
    return pd.Series(ticks.fillna(0).to_numpy(np.int64).astype("m8[us]")).where(ticks.notna())


def _since_1970(seconds: pd.Series) -> pd.Series:
    return _elapsed(seconds) + np.datetime64(0, "us")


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
        return _since_1970(column * _SECONDS["days"])
    if "POSIXct" in classes:
        return _since_1970(column).dt.tz_localize("UTC")
    if "difftime" in classes:
        return _elapsed(column * _SECONDS[vector.get("units")[0]])
    return column.astype({"LGL": "boolean", "INT": "Int64"}.get(vector.kind, column.dtype))
