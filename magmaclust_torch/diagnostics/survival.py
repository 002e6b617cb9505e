"""What happened to a cohort, without a model, and how well risks foretold it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from ..data.covariates.follow_up import FollowUp, read_follow_up
from ..data.panel import Panel
from ..processes.processes import Processes


def follow_up_of(processes: Processes, cohort: Panel) -> FollowUp:
    """Return the cohort's record of a model's event."""
    if processes.hazard is None:
        raise ValueError('This model has no event. Fit one with event=mc.Event("Time", "Status").')
    covariates = processes.covariates
    return read_follow_up(covariates.options, covariates.coding.causes, cohort, training=True)


def aalen_johansen(
    follow_up: FollowUp, n_causes: int, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of events (E,), and each cause's cumulative incidence (E, C) at them.

    With one cause, that is one less the estimate of Kaplan and Meier.
    """
    entry, time, cause = follow_up
    weights = np.ones(len(time)) if weights is None else weights
    times, place = np.unique(time[has_event := cause >= 0], return_inverse=True)
    events = np.zeros((len(times), n_causes))
    np.add.at(events, (place, cause[has_event]), weights[has_event])

    def total_before(values: np.ndarray, side: str) -> np.ndarray:
        sums = np.r_[0, weights[order := np.argsort(values)].cumsum()]
        return sums[np.searchsorted(values[order], times, side)]  # type: ignore[call-overload]

    at_risk = total_before(entry, "right") - total_before(time, "left")
    hazards = events / np.maximum(at_risk, events.sum(1) + 1e-12)[:, None]
    survival = np.r_[1, np.cumprod(1 - hazards.sum(1))][:-1]
    return times, (survival[:, None] * hazards).cumsum(0)


class Landmark(NamedTuple):
    """Those at risk at `start` who have been measured by then, and their fate until `end`."""

    start: float
    end: float
    observed: Panel
    follow_up: FollowUp

    @classmethod
    def of(cls, cohort: Panel, follow_up: FollowUp, start: float, end: float) -> Landmark:
        is_at_risk = (follow_up.entry <= start) & (start < follow_up.time)
        rows = np.flatnonzero(
            (cohort.grid[cohort.grid_index, 0] <= start) & is_at_risk[cohort.owner]
        )
        if not len(rows):
            raise ValueError(
                "Nobody is both measured and free of events by `since`. Choose another time."
            )
        people = np.unique(cohort.owner[rows])
        return cls(start, end, cohort.rows(rows), FollowUp(*(part[people] for part in follow_up)))

    def incidence(self, weights: np.ndarray | None = None) -> float:
        """Return the share who had any event by the end."""
        entry, time, cause = self.follow_up
        times, values = aalen_johansen(FollowUp(entry, time, cause.clip(max=0)), 1, weights)
        return float(np.r_[0, values[:, 0]][np.searchsorted(times, self.end, "right")])

    def scores(self, risk: np.ndarray) -> tuple[float, float]:
        """Return the Brier score and the AUC of risks (m,), weighted for censoring."""
        entry, time, cause = self.follow_up
        times, lost = aalen_johansen(FollowUp(entry, time, np.where(cause < 0, 0, -1)), 1)
        outlived = time > self.end
        place = np.where(
            outlived, np.searchsorted(times, self.end, "right"), np.searchsorted(times, time)
        )
        weights = (outlived | (cause >= 0)) / (1 - np.r_[0, lost[:, 0]][place]).clip(1e-9)
        has_both = len(np.unique(outlived[weights > 0])) == 2
        auc = roc_auc_score(~outlived, risk, sample_weight=weights) if has_both else np.nan
        return float(np.mean(weights * (~outlived - risk) ** 2)), float(auc)


def usual_window(follow_up: FollowUp) -> tuple[float, float]:
    """Return the times by which 30% and 80% of the events had happened."""
    start, end = np.quantile(follow_up.time[follow_up.cause >= 0], [0.3, 0.8]).tolist()
    return start, end
