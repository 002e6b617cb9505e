"""When each individual's follow-up began and ended, and why.

A table has that on any or all of an individual's rows, or else in start-stop form: each row has its
own end, and the last one has the event.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..covariates.categories import codes_in
from ..data.columns import decode_input, first_true
from ..data.ids import from_json
from ..data.lookup import all_rows, column_of, whose
from ..data.panel import Panel
from ..runtime.warn import warn
from .event import Event
from .status import is_no_event
from .times import read_times

_ROUNDING = 0.01  # Of the time followed so far, by which a row may start before the last one stops.


class FollowUp(NamedTuple):
    """(M,) the `entry`, the end `time`, and the place of the `cause` or -1 for none."""

    entry: np.ndarray
    time: np.ndarray
    cause: np.ndarray


@dataclass(frozen=True)
class EventColumns:
    """The names in an `Event`, with what training has taught about their values.

    Attributes:
        causes: For JSON.
        is_elapsed: Whether the times count from the first visit already, under `since_first`.
    """

    time: str
    status: str
    entry: str | None = None
    no_event: Sequence[Any] | None = None
    causes: Sequence[Any] = ()
    is_elapsed: bool = False

    @classmethod
    def of(cls, event: Event) -> EventColumns:
        """Return them before training."""
        return cls(event.time, event.status, event.entry, event.no_event)

    def follow_up(self, cohort: Panel, training: bool) -> FollowUp:
        """Read and check it. Outside `training`, no record means no event by the last visit."""
        alive, ids, kind = self.survival_so_far(cohort), cohort.ids, cohort.schema.kinds[0]
        if not (training or self._has_record(cohort)):
            return alive
        time, _, status = self.ends(cohort)
        is_missing = np.isnan(time) | status.isna().to_numpy()
        if training and (row := first_true(is_missing)) is not None:
            raise ValueError(
                f"Column {self.time if np.isnan(time[row]) else self.status!r} is missing for "
                f"{whose(ids, row)}. For someone without an event, give the last time that this "
                "was known, and a status of 0."
            )
        cause = np.where(is_missing, -1, codes_in(status, list(self.causes)))
        if (row := first_true((cause < 0) & ~is_missing & self.is_event(status))) is not None:
            raise ValueError(
                f"Column {self.status!r} holds {status.iloc[[row]].tolist()[0]!r} for "
                f"{whose(ids, row)}, a cause not seen in training. Use one of "
                f"{[*(self.no_event or [0]), *map(from_json, self.causes)]}."
            )
        if (row := first_true(time < alive.entry)) is not None:
            ended, began = decode_input(np.array([time[row], alive.entry[row]]), kind)
            raise ValueError(
                f"The follow-up of {whose(ids, row)} ends at {ended}, before its entry at {began}. "
                f"Give {self.time!r} on the scale of {cohort.schema.inputs[0]!r}, correct it, or "
                "drop that individual."
            )
        return FollowUp(alive.entry, np.where(is_missing, alive.time, time), cause)

    def survival_so_far(self, cohort: Panel) -> FollowUp:
        """Return what measurements alone show: nobody had an event before their last."""
        first, last = first_and_last_inputs(cohort)
        entry = self.entries(all_rows(cohort), cohort.ids, cohort.schema.kinds[0], cohort)
        entry = np.where(np.isnan(entry), first, entry)
        return FollowUp(entry, np.maximum(last, entry), np.full(len(cohort), -1))

    def entries(
        self, tables: Sequence[pd.DataFrame], ids: pd.Index, kind: str, cohort: Panel | None = None
    ) -> np.ndarray:
        """Return (M,) each individual's earliest time of entry, and NaN where none is given."""
        earliest = np.full(len(ids) + 1, np.nan)
        if self.entry is not None and (tables := _holding(tables, self.entry)):
            np.fmin.at(
                earliest, _owners(tables, ids), self._times(tables, self.entry, kind, cohort)
            )
        return earliest[:-1]

    def ends(self, cohort: Panel) -> tuple[np.ndarray, pd.Series, pd.Series]:
        """Return (M,) the ends of follow-up as numbers and as they are given, and the statuses."""
        ids, tables = cohort.ids, all_rows(cohort)
        given, status = (column_of(tables, name, "event") for name in (self.time, self.status))
        owner = _owners(_holding(tables, self.status), ids)
        if len(given) != len(status):
            raise ValueError(
                f"The input {self.time!r} is also the event's `time`, and some rows have no "
                "measurement. Copy it to another column, and name that."
            )
        stop = self.stops(cohort)
        is_event, is_known = self.is_event(status), status.notna().to_numpy()
        self._check_intervals(cohort, owner, stop)
        self._check_single_event(cohort, owner, stop, status, is_event)
        last = _last_by(owner, len(ids), np.nan_to_num(stop, nan=-np.inf))
        is_final = ~(stop < np.r_[stop[last], np.nan][owner])
        telling = _last_by(owner, len(ids), is_event, is_final & is_known)
        status = status.iloc[telling].where(is_final[telling])
        return stop[last], given.iloc[last].set_axis(ids), status.set_axis(ids)

    def stops(self, cohort: Panel) -> np.ndarray:
        """Return the `time` of each of `all_rows`, as numbers."""
        column_of(tables := all_rows(cohort), self.time, "event")
        return self._times(_holding(tables, self.time), self.time, cohort.schema.kinds[0], cohort)

    def is_event(self, status: pd.Series) -> np.ndarray:
        """Return (T,) which statuses are events. A saved model's causes stay so in any words."""
        is_cause = codes_in(status, list(self.causes)) >= 0
        return status.notna().to_numpy() & (is_cause | ~is_no_event(status, self.no_event))

    def filled(self, cohort: Panel) -> Panel:
        """Return a copy with each individual's record on all its rows, which any sample keeps."""
        if cohort.columns is None:
            return cohort
        values = {}
        if self._has_record(cohort) and self.time in cohort.columns:
            _, values[self.time], values[self.status] = self.ends(cohort)
        if self.entry is not None and self.entry in cohort.columns:
            tables = _holding(all_rows(cohort), self.entry)
            starts = self._times(tables, self.entry, cohort.schema.kinds[0], cohort)
            order = np.nan_to_num(-starts, nan=-np.inf)
            first = _last_by(_owners(tables, cohort.ids), len(cohort), order)
            values[self.entry] = column_of(tables, self.entry, "event").iloc[first]
        cohort = _without(cohort, list(values))
        for name, column in values.items():
            cohort.columns[name] = column.iloc[cohort.owner].array  # type: ignore[index]
        return cohort

    def without_outcome(self, cohort: Panel) -> Panel:
        """Return a copy that does not say when follow-up ended, or why."""
        return _without(cohort, [self.time, self.status])

    def until_last_visit(self, cohort: Panel) -> Panel:
        """Return a copy that also lacks any entry that came after the last measurement."""
        cohort = self.filled(self.without_outcome(cohort))
        if cohort.columns is not None and self.entry in cohort.columns:
            is_later = self.survival_so_far(cohort).entry > first_and_last_inputs(cohort)[1]
            cohort.columns[self.entry] = cohort.columns[self.entry].mask(is_later[cohort.owner])
        return cohort

    def of_unobserved(self, table: pd.DataFrame, observed: Panel | None) -> pd.DataFrame:
        """Return the covariates of `at`, which tell of no event, and of strangers' entries."""
        table = table.drop(columns=[self.time, self.status], errors="ignore")
        if observed is not None and self.entry in table:
            table[self.entry] = table[self.entry].mask(table.index.isin(observed.ids))
        return table

    def _has_record(self, cohort: Panel) -> bool:
        tables = all_rows(cohort)
        return bool(_holding(tables, self.time) and _holding(tables, self.status))

    def _times(
        self, tables: Sequence[pd.DataFrame], name: str, kind: str, cohort: Panel | None
    ) -> np.ndarray:
        if cohort is not None and name in cohort.schema.inputs:  # Those are converted already.
            return column_of(tables, name, "event").to_numpy(dtype=float)
        return read_times(tables, name, kind, self.is_elapsed)

    def _check_intervals(self, cohort: Panel, owner: np.ndarray, stop: np.ndarray) -> None:
        """Refuse times that differ between rows, unless each row starts where another stops."""
        start, tables = np.full(len(stop), np.nan), _holding(all_rows(cohort), self.status)
        if self.entry is not None and self.entry in tables[0]:
            held = _holding(tables, self.entry)
            given = self._times(held, self.entry, cohort.schema.kinds[0], cohort)
            start[: len(given)] = given
        order = np.lexsort((start, stop, owner))
        order = order[owner[order] >= 0]
        rows, before = order[1:], order[:-1]
        rows, before = (part[owner[rows] == owner[before]] for part in (rows, before))
        began = np.fmax(start, np.r_[inputs(cohort), np.full(len(stop) - len(cohort.y), np.nan)])
        slack = _ROUNDING * np.abs(stop[before] - first_and_last_inputs(cohort)[0][owner[rows]])
        is_next = stop[rows] > stop[before]
        is_input = self.entry in cohort.schema.inputs
        faults = {
            self.time: is_next & (began[rows] < stop[before] - slack),
            self.entry: (stop[rows] == stop[before])
            & (start[rows] > start[before])
            & (not is_input),
        }
        for name, is_faulty in faults.items():
            if (row := first_true(is_faulty)) is not None:
                raise ValueError(
                    f"Column {name!r} changes within {whose(cohort.ids, owner[rows[row]])}. Give "
                    "`event` one value for each individual, or rows that each start where the "
                    "one before stops."
                )
        has_gap = is_next & (start[rows] > stop[before] + slack) & (not is_input)
        if (row := first_true(has_gap)) is not None:
            warn(
                f"The rows of {whose(cohort.ids, owner[rows[row]])} leave a gap between "
                f"{self.time!r} and the next {self.entry!r}. Each individual is taken to be at "
                "risk from its first row to its last."
            )

    def _check_single_event(
        self,
        cohort: Panel,
        owner: np.ndarray,
        stop: np.ndarray,
        status: pd.Series,
        is_event: np.ndarray,
    ) -> None:
        """Refuse rows that go on after an event, or that give it another cause."""
        x = np.r_[inputs(cohort), np.full(len(stop) - len(cohort.y), np.nan)]
        codes, size = pd.factorize(status)[0], len(cohort)
        first = _last_by(
            owner, size, *(np.nan_to_num(-v, nan=-np.inf) for v in (x, stop)), is_event
        )
        theirs = first[owner]
        goes_on = (stop > stop[theirs]) | ((x > x[theirs]) & ~is_event & (codes >= 0))
        is_other = is_event & (codes != codes[theirs])
        if (row := first_true((owner >= 0) & is_event[theirs] & (goes_on | is_other))) is not None:
            raise ValueError(
                f"Column {self.status!r} changes within {whose(cohort.ids, owner[row])}, whose "
                "rows go on after an event. Recurrent events are not modelled: keep each "
                "individual's rows up to its first event, or give one time and status for all."
            )


def inputs(cohort: Panel) -> np.ndarray:
    """Return (T,) the first input, which is the time of events."""
    return cohort.grid[cohort.grid_index, 0]


def first_and_last_inputs(cohort: Panel) -> tuple[np.ndarray, np.ndarray]:
    x = inputs(cohort)
    return np.minimum.reduceat(x, cohort.starts), np.maximum.reduceat(x, cohort.starts)


def _holding(tables: Sequence[pd.DataFrame], name: str) -> list[pd.DataFrame]:
    return [table for table in tables if name in table]


def _owners(tables: Sequence[pd.DataFrame], ids: pd.Index) -> np.ndarray:
    """Return each row's place in `ids`, or -1."""
    return np.concatenate([ids.get_indexer(table.index) for table in tables])


def _last_by(owner: np.ndarray, size: int, *keys: np.ndarray) -> np.ndarray:
    """Return (M,) each individual's last row, in the order of `keys`, of which the last leads."""
    order = np.lexsort((*keys, owner))
    return order[np.searchsorted(owner[order], np.arange(size), "right") - 1]


def _without(cohort: Panel, names: list[str]) -> Panel:
    cohort = copy.copy(cohort)
    cohort.columns, cohort.unmeasured = (
        None if table is None else table.drop(columns=names, errors="ignore")
        for table in (cohort.columns, cohort.unmeasured)
    )
    return cohort
