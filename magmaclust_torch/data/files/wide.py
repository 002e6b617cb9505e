"""Tables with a column for each time, or for each individual, as long ones."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from ...runtime.warn import held_back, warn
from ..schema import Schema
from .dates import looks_like_date, looks_like_time
from .numbers import MARKS, parse_number, tidy
from .sheets import Sheet, as_text, key
from .visits import Visit, parse_visit, stem_of, times_of

_LONGER_NAME = re.compile(r"[^\W\d_]+[\W_]")  # The "d_1" of ldld_1, but not the "d1" of ldld1.

Series = dict[int, Any]
"""The time of each of a variable's columns, by position."""


def by_rows(
    sheet: Sheet, schema: Schema, taken: Sequence[int], expected: Sequence[Hashable]
) -> Sheet:
    """Melt a row for each individual. The `taken` columns and `expected` names are not times."""
    headers = {
        j: title
        for j, cell in enumerate(sheet.header)
        if j not in taken and (title := tidy(cell)) is not None
    }
    names = [*schema.values, *schema.noise_variance, *schema.censored]
    series = find_series(headers, [*names, *expected])
    with held_back(), suppress(ValueError):  # Each wave may have a column of its own times.
        waves = find_series(headers, [schema.inputs[0], *names, *expected])
        if {stem_of(name) for name in (schema.inputs[0], *names)} <= set(waves):
            series, expected = waves, [schema.inputs[0], *expected]
    if len(series) == len(names) == 1:
        ((stem, only),) = series.items()
        if stem not in ("", stem_of(names[0])) and names[0] != Schema().values[0]:
            warn(f"No column is named after {names[0]!r}, so those of {stem!r} were read as it.")
        series = {names[0]: only}
    series = {
        next((n for n in (*names, *expected) if stem_of(n) == stem), stem): times_by_place
        for stem, times_by_place in series.items()
    }
    if not series:
        raise ValueError(
            f"No column is headed by a time; found {list(headers.values())[:30]}. Head them with "
            'numbers or dates, pass wide="columns" if they are individuals, or leave out `wide`.'
        )
    if missing := [name for name in names if name not in series]:
        raise ValueError(
            f"The columns are numbered in several ways, or none is for {missing[0]!r}. Name one of "
            f'{list(series)} as `output`, or pass wide="columns" if the columns are individuals.'
        )
    used = {j for times_by_place in series.values() for j in times_by_place}
    rest = [j for j in range(len(sheet.header)) if j not in used]
    named = {sheet.find(name) for name in expected}
    if others := [headers[j] for j in rest if j in headers and j not in named]:
        warn(f"The columns {others} are not headed by a time, so they hold no measurements.")
    times = list(dict.fromkeys(time for name in names for time in series[name].values()))
    blocks = []
    for time in times:
        places = [[j for j, t in by_place.items() if t == time] for by_place in series.values()]
        for repeat in range(max(map(len, places))):  # Replicates share a time.
            values = [
                sheet.cells[indices[repeat]].astype(object) if repeat < len(indices) else None
                for indices in places
            ]
            columns = [
                *(sheet.cells[j] for j in rest),
                *[pd.Series(time, sheet.cells.index, object)] * (schema.inputs[0] not in series),
                *values,
            ]
            blocks.append(pd.DataFrame(dict(enumerate(columns))))
    melted = list(series) if schema.inputs[0] in series else [schema.inputs[0], *series]
    header = [*(sheet.header[j] for j in rest), *melted]
    clashes = {stem_of(name) for name in header[len(rest) :]}
    header[: len(rest)] = [
        None if stem_of(cell) in clashes else cell for cell in header[: len(rest)]
    ]
    labels = {
        place: sheet.value_labels[j] for place, j in enumerate(rest) if j in sheet.value_labels
    }
    unreadable = frozenset(place for place, j in enumerate(rest) if j in sheet.unreadable)
    titles = [sheet.titles[j] if j < len(sheet.titles) else None for j in rest]
    cells = pd.concat(blocks)
    return Sheet(header, cells, sheet.delimiter, sheet.guessed_encoding, labels, titles, unreadable)


def by_columns(sheet: Sheet, schema: Schema, inputs: Sequence[int]) -> Sheet:
    """Melt a column for each individual, beside the `inputs`."""
    names = {
        j: text
        for j, cell in enumerate(sheet.header)
        if j not in inputs and cell is not None and (text := as_text(cell))
    }
    if twice := [
        name for name, count in pd.Series(list(names.values())).value_counts().items() if count > 1
    ]:
        raise ValueError(
            f"Several columns are named {twice[0]!r}. Give each individual its own name."
        )
    if not names:
        raise ValueError("There is no column beside the inputs. Give each individual one.")
    if odd := [
        name for name in names.values() if stem_of(name).startswith(("temp", "t 600", "cycle"))
    ]:
        warn(
            f"The column {odd[0]!r} was read as an individual. If it is none, leave it out with "
            "`where`."
        )
    blocks = [
        pd.DataFrame(
            dict(
                enumerate([name, *(sheet.cells[i] for i in inputs), sheet.cells[j].astype(object)])
            )
        )
        for j, name in names.items()
    ]
    header = [schema.id, *schema.inputs, schema.values[0]]
    return Sheet(header, pd.concat(blocks), sheet.delimiter, sheet.guessed_encoding)


def find_series(headers: dict[int, Any], wanted: Sequence[Hashable] = ()) -> dict[Any, Series]:
    """Return the variables that have a column for each time, by the stems of their names."""
    plain = {
        j: cell
        for j, cell in headers.items()
        if looks_like_date(cell)
        or looks_like_time(cell)
        or any(parse_number(cell, mark) is not None for mark in MARKS)
    }
    visits = {
        j: visit
        for j, cell in headers.items()
        if j not in plain and (visit := _visit(cell, wanted))
    }
    baselines = {j: visit for j, visit in visits.items() if visit.is_baseline and not visit.stem}
    if plain:
        are_numbers = not any(looks_like_date(c) or looks_like_time(c) for c in plain.values())
        return {"": dict.fromkeys(baselines if are_numbers else (), 0) | plain}
    groups: dict[str, dict[int, Visit]] = {}
    for j, visit in _told_apart(visits, headers).items():
        groups.setdefault(visit.stem, {})[j] = visit
    stems = set(map(stem_of, wanted))
    groups = {
        stem: group
        for stem, group in groups.items()
        if not all(v.is_baseline for v in group.values())
        and (len(group) > 1 or stem in stems or any(v.unit for v in group.values()))
    }
    if len(groups) == 1:  # Its baseline need not repeat the variable's name.
        (only,) = groups.values()
        only.update({} if any(visit.time == 0 for visit in only.values()) else baselines)
    return {
        stem: dict(zip(group, times_of(list(group.values()), "the header"), strict=True))
        for stem, group in groups.items()
    }


def _told_apart(visits: dict[int, Visit], headers: dict[int, Any]) -> dict[int, Visit]:
    """Beside ldl_1, the v of ldl_v1 or vldl_1 stands for no visit, but for another variable."""
    forms = {j: stem_of(re.sub(r"[-\d.,]+(?=\D*$)", " ", key(headers[j]))) for j in visits}
    owners: dict[Visit, str] = {}
    longer = set()
    for j in sorted(visits, key=lambda j: len(forms[j])):
        is_named = visits[j].stem and not visits[j].is_baseline
        if is_named and owners.setdefault(visits[j], forms[j]) != forms[j]:
            longer.add(forms[j])
    return {j: v._replace(stem=forms[j]) if forms[j] in longer else v for j, v in visits.items()}


def _visit(cell: Any, wanted: Sequence[Hashable]) -> Visit | None:
    """Take a wanted name off first, since it may hold digits of its own, as "cd4" does."""
    text = str(cell).casefold()
    if stem_of(cell) in map(stem_of, wanted):
        return None
    for name in sorted((str(name).casefold() for name in wanted), key=len, reverse=True):
        rest = text.removeprefix(name) if text.startswith(name) else text.removesuffix(name)
        if rest == text or (text.startswith(name) and _LONGER_NAME.match(rest)):
            continue
        if (visit := parse_visit(rest.strip(" _."))) is not None and not visit.stem:
            return visit._replace(stem=stem_of(name))
    return parse_visit(cell)
