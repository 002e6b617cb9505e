"""What a training cohort teaches about its event's columns, and what is doubtful in them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..covariates.categories import distinct
from ..data.columns import first_true
from ..data.ids import from_json, to_json
from ..data.lookup import all_rows, column_of, whose
from ..data.panel import Panel
from ..data.schema import ORIGIN
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .follow_up import EventColumns, FollowUp, first_and_last_inputs, inputs
from .status import as_cause, warn_of_doubtful_status

_MOST_CAUSES = 10
_FEW = 10  # Events, the usual least for each coefficient of a hazard.
FAR_FOLLOW_UP = 2.0
"""Ranges of the input by which follow-up may outlast it. Weeks for months add 3.3."""


def learn_event(event: EventColumns, cohort: Panel, ranks: Ranks) -> EventColumns:
    """Return `event` with the causes and the reading of times that a cohort carries, or has."""
    event = replace(event, causes=(), is_elapsed=False)
    for carried in (coding for coding in cohort.codings if isinstance(coding, EventColumns)):
        if replace(carried, causes=(), is_elapsed=False) == event:
            return carried
    if event.entry is not None:  # New individuals may lack it.
        column_of(all_rows(cohort), event.entry, "event")
    event = replace(event, is_elapsed=_is_elapsed(event, cohort, ranks))
    status = event.ends(cohort)[2]
    causes = [as_cause(from_json(c)) for c in distinct(status[event.is_event(status)], ranks)]
    if not 0 < len(causes) <= _MOST_CAUSES:
        count = f"over {_MOST_CAUSES} causes" if causes else "no event"
        raise ValueError(
            f'Column {event.status!r} holds {count}. The event\'s `status` must be 0, "none" or '
            "in `no_event` where follow-up ended without an event, and one of a few causes "
            "elsewhere."
        )
    event = replace(event, causes=list(map(to_json, causes)))
    follow_up = event.follow_up(cohort, training=True)
    n_censored, *counts = ranks.add(np.bincount(follow_up.cause + 1, minlength=len(causes) + 1))
    warn_of_doubtful_status(event.status, causes, n_censored, event.no_event)
    for place in np.flatnonzero(np.less(counts, _FEW)):
        if (row := first_true(follow_up.cause == place)) is not None:
            warn(
                f"The cause {causes[place]!r} has only {counts[place]:.0f} events, such as that of "
                f"{whose(cohort.ids, row)}, so its hazard is mostly the prior's. Merge it with "
                f"another in column {event.status!r}, or recode it as 0."
            )
    _warn_of_scales(event.time, follow_up, cohort)
    return event


def _is_elapsed(event: EventColumns, cohort: Panel, ranks: Ranks) -> bool:
    """Whether times beside a shifted input make sense only as they are, unshifted."""
    if cohort.columns is None or ORIGIN not in cohort.columns:
        return False
    owners = np.concatenate(
        [table.index for table in all_rows(cohort) if event.time in table] or [[]]
    )
    shifted, plain = (
        pd.Series(reading.stops(cohort)).groupby(owners).max().reindex(cohort.ids).to_numpy()
        for reading in (replace(event, is_elapsed=flag) for flag in (False, True))
    )
    last = first_and_last_inputs(cohort)[1]
    flags = shifted < 0, shifted < last, plain < last
    impossible, early, early_as_is = ranks.add(np.sum(flags, 1)) / ranks.add(len(cohort))
    is_elapsed = bool(early > early_as_is and (impossible > 0.05 or early > 0.5))
    if is_elapsed and impossible <= 0.5:
        warn(
            f"Column {event.time!r} was taken to count from each individual's first observation "
            f"already, since it would otherwise end before the last for {early:.0%} of them. If "
            "it does not, correct those individuals."
        )
    return is_elapsed


def _warn_of_scales(name: str, follow_up: FollowUp, cohort: Panel) -> None:
    x, units = (
        inputs(cohort),
        f"Check that {name!r} is in the units of {cohort.schema.inputs[0]!r}.",
    )
    if (beyond := np.quantile(follow_up.time, 0.9) - x.max()) > FAR_FOLLOW_UP * np.ptp(x) > 0:
        warn(
            f"Follow-up lasts {1 + beyond / np.ptp(x):.0f} times as long as the measurements, so "
            f"risks would rest on curves far from any data. {units}"
        )
    is_late = x > follow_up.time[cohort.owner]
    if (row := first_true(is_late)) is not None:
        is_usual = np.logical_or.reduceat(is_late, cohort.starts).mean() > 0.5
        warn(
            f"{is_late.sum():,} measurements come after the time in {name!r}, such as one of "
            f"{cohort.describe_row(row)}. They are used, which assumes that the event does not "
            f"change the curve. If it does, drop those rows.{f' {units}' * bool(is_usual)}"
        )
