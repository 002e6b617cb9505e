"""Individuals within centres."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t as student

import magmaclust_torch as mc
from benchmarks import trials
from magmaclust_torch.cli.main import main
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.diagnostics import stability
from magmaclust_torch.selection.fitter import Fitter
from magmaclust_torch.selection.folds import make_folds

from ..support import close


@pytest.fixture(scope="module")
def data():
    return trials.in_centres(0, np.full(16, 12), 8)


def fit(data, count=1, effects="arm", **options):
    options = {"individual_kernel": "constant", "nested_in": "centre"} | options
    return mc.MagmaClust(count, effects=effects, **options).fit(data, n_init=1)


def test_an_arm_given_to_equal_centres_has_the_interval_of_a_t_test_on_their_means():
    data = trials.in_centres(0, np.full(16, 40), 8, slope=0)
    row, means = fit(data).coefficients().iloc[0], data.groupby(["arm", "centre"])["Output"].mean()
    close(row["estimate"], means["drug"].mean() - means["control"].mean(), 1e-3)
    se = np.sqrt(means.groupby("arm").var().sum() / 8)
    close(row["se"] / se, 1, 0.06)
    close((row["upper"] - row["estimate"]) / row["se"] / student.ppf(0.975, 14), 1, 0.03)
    assert fit(data, nested_in=None).coefficients()["se"][0] < se / 2


def test_too_few_centres_bring_a_warning_and_a_lone_centre_tells_nothing(data):
    with pytest.warns(UserWarning, match="only 4 different values of 'centre'"):
        fit(data[data["centre"] % 4 == 0])
    with pytest.warns(UserWarning, match="'first' is unknown: it rests on a single centre"):
        table = fit(data.eval("first = centre == 0"), effects="first + dose").coefficients()
    assert table["estimate"][:2].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("rows", "value", "message"),
    [(slice(5, 9), np.nan, "missing for individual 1"), (slice(5, 5), 3, "changes within")],
)
def test_everybody_needs_one_centre(data, rows, value, message):
    faulty = data.astype({"centre": float})
    faulty.loc[rows, "centre"] = value
    with pytest.raises(ValueError, match=f"'centre' .*{message}"):
        fit(faulty)


def test_folds_and_bootstrap_samples_keep_a_centre_together(data, monkeypatch):
    short = data[(data["ID"] % 12 > 0) | (data["Input"] == 0)]
    cohort = Fitter({"nested_in": "centre"}, 0, None).read(short)
    held_out = np.array([fold.held_out for fold in make_folds(cohort, "last", 0)]).reshape(
        4, 16, 12
    )
    assert (held_out == held_out[..., :1]).all()
    assert held_out[..., 0].sum(1).tolist() == [4] * 4

    samples, refit = [], stability._refit
    monkeypatch.setattr(stability, "_refit", lambda *a: samples.append(a[1]) or refit(*a))
    fit(data, 2).diagnostics(as_panel(data), n_resamples=2)
    for sample in samples:
        sizes = sample.columns["centre"].value_counts()
        assert (sizes % 60 == 0).all()
        assert len(sizes) < 16


def test_a_comparison_of_clusters_allows_for_centres(data):
    sorted_into = data.groupby("ID")["Output"].last().rank().sub(1).floordiv(12)
    data = data.assign(centre=data["ID"].map(sorted_into)).eval("wealth = sin(centre)")
    robust, plain = (
        fit(data, 2, "dose", nested_in=n).compare(data, "wealth") for n in ("centre", None)
    )
    close(robust["estimate"], plain["estimate"], 1e-3)
    assert (robust["se"] > 2 * plain["se"]).all()
    assert robust["p_value"][0] > plain["p_value"][0]


def test_the_command_takes_centres_dates_a_reference_and_ratios(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    born = pd.Timestamp("2020-01-01") - pd.to_timedelta((365.25 * data["age"]).round(), "D")
    data.assign(born=born).to_csv("trial.csv", index=False)
    flags = "--nested-in centre --reference 1 --exponentiate --individual-kernel constant --quiet"
    formula = ["--membership", "arm + born"]
    assert (
        main(["fit", "trial.csv", "--clusters", "2", "--out", "a", *formula, *flags.split()]) == 0
    )
    table, text = pd.read_csv("a/coefficients.csv"), (tmp_path / "a" / "report.html").read_text()
    fitted = fit(data.assign(born=born), 2, None, membership="arm + born")
    close(table["upper"][1:3], np.exp(-fitted.coefficients()["lower"][1:3]), 0.01)
    odds = "The odds of being in cluster 0 rather than 1 are {:.3g} times as high "
    assert odds.format(table["estimate"][1]) + "where arm is drug as where it is control" in text
    assert odds.format(table["estimate"][2] ** 365.25) + "for each year more of born" in text
