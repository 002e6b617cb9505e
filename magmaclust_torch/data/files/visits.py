"""The times in names such as "Baseline", "Week 4", "6 months" and "bmi_2"."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...runtime.warn import warn
from .sheets import key

_UNITS = {
    "minutes": (1 / 1440, "minutes?|mins?"),
    "hours": (1 / 24, "hours?|hrs?|h"),
    "days": (1.0, "days?|d|tage?|jours?|d[ií]as?"),
    "weeks": (7.0, "weeks?|wks?|w|wochen?|semaines?|semanas?"),
    "months": (30.4375, "months?|mths?|mos?|m|monate?|mois|mes|meses"),
    "years": (365.25, "years?|yrs?|y|jahre?|ans?|años?"),
    "": (0.0, "visits?|vis|v|time ?points?|time|tp|t|waves?|sessions?|x"),
}
_BASELINE = "base ?-?line|basal|base|bl|bsl|pre-?(test|dose|treatment|op)?|birth|entry"
_UNIT = "|".join(pattern for _, pattern in _UNITS.values())
_START, _END = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # Where letters begin and end.
_NUMBER = r"(?P<number>(?:(?<![^\W_])[-\u2212])?\d+(?:[.,]\d+)?)"
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"{_START}(?P<unit>{_UNIT})[ _.:#]*-??{_NUMBER}(?!\d)",
        rf"{_NUMBER}(?:st|nd|rd|th)?[ _-]*(?P<unit>{_UNIT}){_END}",
        rf"{_START}({_BASELINE}){_END}",
        rf"{_NUMBER}(?=\D*$)",
    )
]


class Visit(NamedTuple):
    """A time, and the rest of the name in which it was found."""

    stem: str
    time: float
    unit: str
    is_baseline: bool = False


def stem_of(name: Any) -> str:
    return " ".join(re.findall(r"[^\W_]+", key(name)))


def parse_visit(cell: Any) -> Visit | None:
    """Return the time in a name, if there is one."""
    text = key(cell)
    for match in filter(None, (pattern.search(text) for pattern in _PATTERNS)):
        groups, stem = match.groupdict(), stem_of(f"{text[: match.start()]} {text[match.end() :]}")
        if "number" not in groups:
            return Visit(stem, 0.0, "", is_baseline=True)
        word = groups.get("unit") or "x"
        unit = next(name for name, (_, pattern) in _UNITS.items() if re.fullmatch(pattern, word))
        return Visit(stem, float(groups["number"].replace(",", ".").replace("\u2212", "-")), unit)
    return None


def times_of(visits: Sequence[Visit], what: str) -> list[float]:
    """Return the times in one unit: of several, the shortest."""
    units = sorted({visit.unit for visit in visits if visit.time}, key=lambda u: _UNITS[u][0])
    if len(units) <= 1:
        return [visit.time for visit in visits]
    if not units[0]:
        raise ValueError(
            f"In {what}, some times are in {units[1]} and others have no unit. Give all one."
        )
    warn(f"In {what}, times are in {' and '.join(units)}. All were converted to {units[0]}.")
    return [visit.time * _UNITS[visit.unit][0] / _UNITS[units[0]][0] for visit in visits]
