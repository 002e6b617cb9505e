"""When each individual's follow-up began and ended, and why."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...runtime.ranks import Ranks
from ...runtime.warn import warn
from ..columns import decode_input, first_true
from ..ids import from_json
from ..panel import Panel
from .categories import as_numbers, codes_in, distinct
from .lookup import all_rows, baseline_column, whose

_NO_EVENT = ("0", "0.0", "false", "none", "censored")
_MOST_CAUSES = 10
_FEW = 10  # Events, the usual least for each coefficient of a hazard.


class FollowUp(NamedTuple):
    """(M,) the `entry`, the end `time`, and the place of the `cause` or -1 for none."""

    entry: np.ndarray
    time: np.ndarray
    cause: np.ndarray


def learn_causes(options: dict[str, str], cohort: Panel, ranks: Ranks) -> list[Any]:
    """Return the causes, for JSON, and say what is doubtful about the cohort's events."""
    name = options["event_status"]
    status = baseline_column(all_rows(cohort), name, cohort.ids, "event")
    causes = distinct(status[~_is_censored(status)], ranks)
    if not 0 < len(causes) <= _MOST_CAUSES:
        count = f"over {_MOST_CAUSES} causes" if causes else "no event"
        raise ValueError(
            f'Column {name!r} holds {count}. The event\'s `status` must be 0 or "none" where '
            "follow-up ended without an event, and one of a few causes elsewhere."
        )
    follow_up = read_follow_up(options, causes, cohort, training=True)
    n_censored, *counts = ranks.add(np.bincount(follow_up.cause + 1, minlength=len(causes) + 1))
    if not n_censored and len(causes) > 1:
        warn(
            f"Everybody has an event, of the causes {list(map(from_json, causes))}. If one "
            f'means that there was none, recode it in column {name!r} as 0 or "none".'
        )
    for place in np.flatnonzero(np.less(counts, _FEW)):
        if (row := first_true(follow_up.cause == place)) is not None:
            warn(
                f"The cause {from_json(causes[place])!r} has only {counts[place]:.0f} events, such "
                f"as that of {whose(cohort.ids, row)}, so its hazard is mostly the prior's. Merge "
                f"it with another in column {name!r}, or recode it as 0."
            )
    is_late = _inputs(cohort) > follow_up.time[cohort.owner]
    if (row := first_true(is_late)) is not None:
        warn(
            f"{is_late.sum():,} measurements come after the time in {options['event_time']!r}, "
            f"such as one of {cohort.describe_row(row)}. They are used, which assumes that the "
            "event does not change the curve. If it does, drop those rows."
        )
    return causes


def read_follow_up(
    options: dict[str, str], causes: list[Any], cohort: Panel, training: bool
) -> FollowUp:
    """Read and check it. Outside `training`, no record means no event by the last measurement."""
    tables, ids, kind = all_rows(cohort), cohort.ids, cohort.schema.kinds[0]
    alive = survival_so_far(options, cohort)
    names = options["event_time"], options["event_status"]
    if not training and not all(any(name in table for table in tables) for name in names):
        return alive
    time = _times(tables, names[0], ids, kind)
    status = baseline_column(tables, names[1], ids, "event")
    is_missing = np.isnan(time) | status.isna().to_numpy()
    if training and (row := first_true(is_missing)) is not None:
        raise ValueError(
            f"Column {names[int(not np.isnan(time[row]))]!r} is missing for {whose(ids, row)}. For "
            "someone without an event, give the last time that this was known, and a status of 0."
        )
    cause = np.where(is_missing, -1, codes_in(status, causes))
    if (row := first_true((cause < 0) & ~is_missing & ~_is_censored(status))) is not None:
        raise ValueError(
            f"Column {names[1]!r} holds {status.iloc[[row]].tolist()[0]!r} for {whose(ids, row)}, "
            f"a cause not seen in training. Use 0 or one of {list(map(from_json, causes))}."
        )
    if (row := first_true(time < alive.entry)) is not None:
        ended, began = decode_input(np.array([time[row], alive.entry[row]]), kind)
        raise ValueError(
            f"The follow-up of {whose(ids, row)} ends at {ended}, before its entry at {began}. "
            f"Give {names[0]!r} on the scale of {cohort.schema.inputs[0]!r}, correct it, or drop "
            "that individual."
        )
    return FollowUp(alive.entry, np.where(is_missing, alive.time, time), cause)


def survival_so_far(options: dict[str, str], cohort: Panel) -> FollowUp:
    """Return what measurements alone show: nobody had an event before their last."""
    x = _inputs(cohort)
    first, last = np.minimum.reduceat(x, cohort.starts), np.maximum.reduceat(x, cohort.starts)
    entry = entries(options, all_rows(cohort), cohort.ids, cohort.schema.kinds[0], first)
    return FollowUp(entry, np.maximum(last, entry), np.full(len(cohort), -1))


def entries(
    options: dict[str, str],
    tables: Sequence[pd.DataFrame],
    ids: pd.Index,
    kind: str,
    default: np.ndarray,
) -> np.ndarray:
    """Return (M,) the times of entry, and `default` where none is given."""
    name = options.get("event_entry")
    if name is None or not any(name in table for table in tables):
        return default
    return np.where(np.isnan(given := _times(tables, name, ids, kind)), default, given)


def _times(tables: Sequence[pd.DataFrame], name: str, ids: pd.Index, kind: str) -> np.ndarray:
    column = baseline_column(tables, name, ids, "event")
    values = np.full(len(ids), np.nan) if column.isna().all() else as_numbers(column, kind)[0]
    if (row := first_true(np.isinf(values))) is not None:
        raise ValueError(
            f"Column {name!r} is infinite for {whose(ids, row)}. Give the last time at which they "
            "were known to be free of events."
        )
    return values


def _is_censored(status: pd.Series) -> np.ndarray:
    return status.astype(str).str.strip().str.lower().isin(_NO_EVENT).to_numpy()


def _inputs(cohort: Panel) -> np.ndarray:
    return cohort.grid[cohort.grid_index, 0]
