"""Estimates and scores without a model against lifelines and scikit-survival, with tied times."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter
from sksurv import metrics, nonparametric
from sksurv.util import Surv

import magmaclust_torch as mc
from magmaclust_torch.diagnostics.survival import Landmark, aalen_johansen, survival_band
from magmaclust_torch.events.follow_up import FollowUp

from ..support import close

seeds = st.integers(0, 10_000)


def yearly(seed, n_causes=1, latest_entry=0, size=200):
    rng = np.random.default_rng(seed)
    entry = rng.integers(0, latest_entry + 1, size).astype(float)
    time, cause = entry + rng.integers(1, 8, size), rng.integers(-1, n_causes, size)
    return FollowUp(entry, time, np.where(time < time.max(), cause, -1)), rng


@given(seeds)
def test_kaplan_meier_with_entries_and_weights(seed):
    follow_up, rng = yearly(seed, latest_entry=3)
    entry, time, cause = follow_up
    weights = rng.integers(1, 4, len(time))
    times, ours = aalen_johansen(follow_up, 1, weights)
    theirs = KaplanMeierFitter().fit(time, cause == 0, entry=entry, weights=weights)
    close(1 - ours[:, 0], theirs.survival_function_at_times(times))
    theirs = KaplanMeierFitter().fit(time, cause == 0, entry=entry).confidence_interval_.loc[times]
    close(1 - np.hstack(survival_band(follow_up, 1, np.ones(len(time)))[::-1]), theirs)


@given(seeds)
def test_competing_causes(seed):
    follow_up, _ = yearly(seed, n_causes=3)
    times, ours = aalen_johansen(follow_up, 3)
    at, theirs = nonparametric.cumulative_incidence_competing_risks(
        follow_up.cause + 1, follow_up.time
    )
    close(ours, theirs[1:, np.searchsorted(at, times)].T)


def test_the_band_of_competing_causes_has_the_width_of_the_jackknife():
    (follow_up, rng), step = yearly(0, n_causes=2, latest_entry=2), 1e-6
    weights = rng.uniform(0.5, 2, len(follow_up.time))
    estimate = aalen_johansen(follow_up, 2, weights)[1]
    moved = [
        aalen_johansen(follow_up, 2, weights * (1 + step * e))[1] for e in np.eye(len(weights))
    ]
    error = np.sqrt(np.square((moved - estimate) / step).sum(0))
    lower, upper = (np.log(-np.log1p(-limit)) for limit in survival_band(follow_up, 2, weights))
    close((upper - lower) / 2, 1.959964 * error / ((estimate - 1) * np.log1p(-estimate)), 0.02)


@given(seeds, st.sampled_from([3.0, 4.0, 4.5]))
def test_brier_score_and_auc(seed, end):
    follow_up, rng = yearly(seed)
    _, time, cause = follow_up
    risk = (rng.random(len(time)) + 1 / time).round(1) / 2
    # Censoring comes after the events of its year, and after a window that ends then.
    outcomes = Surv.from_arrays(cause == 0, time + 0.25 * (cause < 0))
    brier = metrics.brier_score(outcomes, outcomes, 1 - risk, [end + 0.1 * (end % 1 == 0)])[1]
    landmark = Landmark(0.0, end, None, follow_up)
    assert landmark.scores(risk)[0] == pytest.approx(brier[0])
    auc = metrics.cumulative_dynamic_auc(outcomes, outcomes, risk, [end + 0.1])[0]
    assert landmark.scores(risk)[1] == pytest.approx(auc[0])
    assert landmark.scores(np.full(len(time), 0.5))[0] == pytest.approx(0.25)


def test_a_weight_counts_as_so_many_copies():
    follow_up, rng = yearly(0)
    weights, risk = rng.integers(1, 4, 200), rng.random(200)
    copies = Landmark(0.0, 4.0, None, FollowUp(*(part.repeat(weights) for part in follow_up)))
    weighted = Landmark(0.0, 4.0, None, follow_up, weights)
    close(weighted.scores(risk), copies.scores(risk.repeat(weights)))
    close(weighted.incidence(), copies.incidence())


def test_the_picture_of_survival_uses_the_sampling_weights(dropout):
    data = dropout[0].eval("weight = 1 + 4 * Event")
    model = mc.MagmaClust(1, "trend", "constant", weights="weight", event=mc.Event())
    (panel,) = mc.plot.survival(model.fit(data), data).child_axes
    people, (x, y) = data.groupby("ID").first(), panel.lines[0].get_data()
    expected = KaplanMeierFitter().fit(people["Time"], people["Event"], weights=people["weight"])
    close(y, expected.survival_function_at_times(x))
    assert str(len(people)) in [text.get_text() for text in panel.texts]
