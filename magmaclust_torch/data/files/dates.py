"""Dates and durations in their usual spellings."""

from __future__ import annotations

import datetime
import re
from typing import Any

import pandas as pd

from .numbers import Column

_TIME = r"(?P<time>(?:,? +|T)\d{1,2}:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(?P<y>\d{{4}})[-/.] ?(?P<m>\d\d?)(?:[-/.] ?(?P<d>\d\d?)\.?{_TIME})?")
_YEAR_LAST = re.compile(
    rf"(?P<a>\d\d?)(?P<sep>[-/.]) ?(?P<b>\d\d?)[-/.] ?(?P<y>\d{{4}}|\d\d){_TIME}"
)
_MONTH_YEAR = re.compile(r"(?P<m>\d\d?)[-/](?P<y>\d{4})")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NAMED = re.compile(rf"(?=.*{_MONTH})(?=.*\d{{4}}).*", re.I)
_NAMED_SHORT = re.compile(rf"(?P<head>\d\d?[- ]{_MONTH}[a-z]*[- ])(?P<y>\d\d)", re.I)
_DURATION = re.compile(r"-?\d+ days?,?( \+?\d+:\d\d:\d\d(\.\d+)?)?")
_CLOCK = re.compile(
    r"(?P<sign>[-+]?)(?P<h>\d+)[:h](?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap])?(?(half)\.?m\.?)",
    re.IGNORECASE,
)


def is_temporal(column: Column) -> bool:
    """Whether a column is meant to hold dates or durations, rather than numbers."""
    cells = column.distinct
    if cells and all(isinstance(cell, str) and _COMPACT.fullmatch(cell) for cell in cells):
        return True
    timely = sum(_is_duration(cell) or looks_like_date(cell) for cell in cells[:100])
    if any(isinstance(cell, str) and _DURATION.fullmatch(cell) for cell in cells[:100]):
        return timely == len(cells[:100])  # Beside "Baseline" or "2 weeks", "3 days" is a visit.
    return not column.marks and 2 * timely >= len(cells[:100])


def looks_like_date(cell: Any) -> bool:
    """Whether a tidy cell is a date in some spelling."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | pd.Period)
    patterns = (_YEAR_FIRST, _YEAR_LAST, _MONTH_YEAR, _NAMED, _NAMED_SHORT)
    return any(pattern.fullmatch(cell) for pattern in patterns)


def looks_like_time(cell: Any) -> bool:
    """Whether a tidy cell is a time of day."""
    return isinstance(cell, datetime.timedelta) or _CLOCK.fullmatch(str(cell)) is not None


def parse_temporal(column: Column, dayfirst: bool | None) -> pd.Series:
    """Return a column of dates or durations."""
    if all(map(_is_duration, column.distinct)):
        return column.expand(pd.to_timedelta(list(map(_elapsed, column.distinct))))
    orders = (True, False) if dayfirst is None else (dayfirst,)
    readings = [[_parse(cell, order) for cell in column.distinct] for order in orders]
    valid = [reading for reading in readings if None not in reading]
    if not valid:
        position = min(readings, key=lambda reading: reading.count(None)).index(None)
        raise ValueError(
            f"{column.where(position)}, which is not a date like the others, or is unclear about "
            "its year. Write dates as 2024-01-31."
        )
    if valid[0] != valid[-1]:
        position = next(j for j, date in enumerate(valid[0]) if date != valid[-1][j])
        raise ValueError(
            f"{column.where(position)}, where the day or the month may come first. Set `dayfirst` "
            "to say which."
        )
    dates: list[Any] = valid[0]
    zoned = [date.tzinfo is not None for date in dates]
    if any(zoned) and not all(zoned):
        raise ValueError(
            f"{column.where(zoned.index(False))}, which lacks the time zone that others have. "
            "Give all or none a zone."
        )
    return column.expand(pd.to_datetime(dates, utc=any(zoned)))


def _is_duration(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DURATION.fullmatch(cell) or _CLOCK.fullmatch(cell))
    return isinstance(cell, datetime.timedelta | datetime.time)


def _elapsed(cell: Any) -> pd.Timedelta:
    """A time of day is the time since midnight."""
    if (clock := _CLOCK.fullmatch(str(cell))) is None:
        return pd.Timedelta(cell)
    hours = int(clock["h"])
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"].lower() == "p")
    seconds = float((clock["s"] or "0").replace(",", "."))
    length = pd.Timedelta(hours=hours, minutes=int(clock["m"]), seconds=seconds)
    return -length if clock["sign"] == "-" else length


def _parse(cell: Any, dayfirst: bool) -> pd.Timestamp | None:
    """Return the date, after spelling it so that pandas has nothing to guess."""
    if not isinstance(cell, str):
        if isinstance(cell, pd.Period):
            return cell.to_timestamp()
        return pd.Timestamp(cell) if looks_like_date(cell) else None
    try:
        if match := _YEAR_LAST.fullmatch(cell):
            if len(match["y"]) == 2 and match["sep"] == "-":
                return None  # 24-01-02 may as well begin with the year.
            day, month = (match["a"], match["b"]) if dayfirst else (match["b"], match["a"])
            date = datetime.date(_year(match["y"]), int(month), int(day))
            cell = f"{date} {(match['time'] or '').lstrip(',T')}"
        elif match := _YEAR_FIRST.fullmatch(cell) or _MONTH_YEAR.fullmatch(cell):
            parts = match.groupdict()
            date = datetime.date(int(parts["y"]), int(parts["m"]), int(parts.get("d") or 1))
            cell = f"{date} {(parts.get('time') or '').lstrip(',T')}"
        elif match := _NAMED_SHORT.fullmatch(cell):
            cell = f"{match['head']}{_year(match['y'])}"
        elif not (_NAMED.fullmatch(cell) or _COMPACT.fullmatch(cell)):
            return None
        return pd.Timestamp(" ".join(cell.split()))
    except (ValueError, OverflowError):
        return None


def _year(digits: str) -> int:
    """Complete a two-digit year, unless its century is in doubt."""
    year = int(digits)
    if len(digits) == 4:
        return year
    if 40 <= year < 69:
        raise ValueError(digits)
    return year + (1900 if year >= 69 else 2000)
