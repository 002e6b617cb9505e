"""What happened to a cohort, without a model, and how well risks foretold it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from sklearn.metrics import roc_auc_score

from ..data.lookup import all_rows
from ..data.panel import Panel
from ..events.follow_up import FollowUp
from ..inference.processes import Processes


def follow_up_of(processes: Processes, cohort: Panel) -> FollowUp:
    """Return the cohort's record of a model's event."""
    if processes.hazard is None:
        raise ValueError('This model has no event. Fit one with event=mc.Event("Time", "Status").')
    return processes.event.follow_up(cohort, training=True)


def sampling_weights(processes: Processes, cohort: Panel) -> np.ndarray:
    """Return (M,) those of a model's `weights`; ones if it has none, or the cohort lacks them."""
    covariates = processes.covariates
    if not any(covariates.options.get("weights") in table for table in all_rows(cohort)):
        return np.ones(len(cohort))
    return covariates.weights_of(cohort)


def aalen_johansen(
    follow_up: FollowUp, n_causes: int, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of events (E,), and each cause's cumulative incidence (E, C) at them.

    With one cause, that is one less the estimate of Kaplan and Meier.
    """
    times, events, at_risk = _life_table(follow_up, n_causes, weights)
    hazards = events / at_risk.clip(1e-300)[:, None]
    survival = np.r_[1, np.cumprod(1 - hazards.sum(1).clip(max=1))][:-1]
    return times, (survival[:, None] * hazards).cumsum(0)


def survival_band(
    follow_up: FollowUp, n_causes: int, weights: np.ndarray, level: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper limits (E, C) of `aalen_johansen`, on the log-log scale.

    The variance adds up each time's share by the delta method, with squared weights. For one cause
    without weights, it is Greenwood's.
    """
    events, at_risk = _life_table(follow_up, n_causes, weights)[1:]
    squared_events, squared_at_risk = _life_table(follow_up, n_causes, weights**2)[1:]
    incidence, at_risk = aalen_johansen(follow_up, n_causes, weights)[1], at_risk.clip(1e-150)
    hazards, before = events / at_risk[:, None], 1 - np.r_[0, incidence.sum(1)][:-1, None]
    free = (1 - hazards.sum(1, keepdims=True)).clip(1e-12)
    # At each time, an individual moves F(t) by a + b F(t), which depends on what befell it then.
    outcomes = np.eye(n_causes + 1)[:, None, :n_causes] - hazards
    b = -outcomes.sum(-1, keepdims=True) / free
    a = before * outcomes - b * incidence
    counts = np.c_[squared_events, (squared_at_risk - squared_events.sum(1)).clip(0)]
    counts = (counts / at_risk[:, None] ** 2).T[..., None]
    aa, ab, bb = ((counts * term).sum(0).cumsum(0) for term in (a * a, a * b, b * b))
    error = np.sqrt((aa + 2 * ab * incidence + bb * incidence**2).clip(0))
    rest = (1 - incidence).clip(1e-12, 1 - 1e-12)
    spread = (ndtri((1 + level) / 2) * error / (rest * -np.log(rest))).clip(max=50)
    return 1 - rest ** np.exp(-spread), 1 - rest ** np.exp(spread)


def number_at_risk(
    follow_up: FollowUp, times: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Return (E,) how many are at risk at these times, each on its interval (entry, time].

    Those of the earliest entry are at risk at that time too, where curves of survival begin.
    """
    entry, time, _ = follow_up
    weights = np.ones(len(time)) if weights is None else weights

    def total_before(values: np.ndarray) -> np.ndarray:
        sums = np.r_[0, weights[order := np.argsort(values)].cumsum()]
        return sums[np.searchsorted(values[order], times)]

    return (total_before(_entries(entry)) - total_before(time)).clip(0)


def _entries(entry: np.ndarray) -> np.ndarray:
    return np.where(entry == entry.min(), -np.inf, entry)


def _life_table(
    follow_up: FollowUp, n_causes: int, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times of events (E,), the events (E, C) and those at risk (E,) at them."""
    entry, time, cause = follow_up
    weights = np.ones(len(time)) if weights is None else weights
    has_event = (cause >= 0) & (_entries(entry) < time)
    times, place = np.unique(time[has_event], return_inverse=True)
    events = np.zeros((len(times), n_causes))
    np.add.at(events, (place, cause[has_event]), weights[has_event])
    return times, events, np.maximum(number_at_risk(follow_up, times, weights), events.sum(1))


class Landmark(NamedTuple):
    """Those at risk at `start` who have been measured by then, and their fate until `end`."""

    start: float
    end: float
    observed: Panel
    follow_up: FollowUp
    weights: Any = 1.0
    """(m,) any sampling weights."""

    @classmethod
    def of(
        cls, cohort: Panel, follow_up: FollowUp, start: float, end: float, weights: Any = 1.0
    ) -> Landmark:
        is_at_risk = (follow_up.entry <= start) & (start < follow_up.time)
        rows = np.flatnonzero(
            (cohort.grid[cohort.grid_index, 0] <= start) & is_at_risk[cohort.owner]
        )
        if not len(rows):
            raise ValueError(
                "Nobody is both measured and free of events by `since`. Choose another time."
            )
        people = np.unique(cohort.owner[rows])
        _, time, cause = (part[people] for part in follow_up)
        from_start = FollowUp(np.full(len(people), start), time, cause)
        return cls(
            start, end, cohort.rows(rows), from_start, (weights * np.ones(len(cohort)))[people]
        )

    def incidence(self, among: Any = 1.0) -> float:
        """Return the share who had any event by the end, `among` (m,) those who are marked."""
        entry, time, cause = self.follow_up
        weights = np.ones(len(time)) * self.weights * among
        times, values = aalen_johansen(FollowUp(entry, time, cause.clip(max=0)), 1, weights)
        return float(np.r_[0, values[:, 0]][np.searchsorted(times, self.end, "right")])

    def scores(self, risk: np.ndarray) -> tuple[float, float]:
        """Return the Brier score and the AUC of risks (m,), weighted for censoring."""
        has_event, weights = self._outcomes()
        has_both = len(np.unique(has_event[weights > 0])) == 2
        auc = roc_auc_score(has_event, risk, sample_weight=weights) if has_both else np.nan
        return float(self.squared_errors(risk).mean()), float(auc)

    def squared_errors(self, risk: np.ndarray) -> np.ndarray:
        """Return (m,) the weighted terms whose mean is the Brier score."""
        has_event, weights = self._outcomes()
        return weights * (has_event - risk) ** 2

    def _outcomes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (m,) who had an event, and the inverse chance of its being known, or else 0.

        At a tie, events come before censoring. So someone censored at the very end has outlived it.
        """
        entry, time, cause = self.follow_up
        sampled = np.ones(len(time)) * self.weights / np.mean(self.weights)
        earlier = np.where(cause < 0, time, np.nextafter(time, -np.inf))
        times, lost = aalen_johansen(
            FollowUp(entry, earlier, np.where(cause < 0, 0, -1)), 1, sampled
        )
        has_event = (cause >= 0) & (time <= self.end)
        kept = 1 - np.r_[0, lost[:, 0]][np.searchsorted(times, time.clip(max=self.end))]
        return has_event, sampled * (has_event | (time >= self.end)) / kept.clip(1e-9)


def usual_window(follow_up: FollowUp) -> tuple[float, float]:
    """Return the times by which 30% and 80% of the events had happened."""
    start, end = np.quantile(follow_up.time[follow_up.cause >= 0], [0.3, 0.8]).tolist()
    return start, end
