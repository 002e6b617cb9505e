"""Coefficients and their standard errors, against values that are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import trials

from ..support import close, labels, long_frame, truth, value


def rows(model, part, data=None):
    table = model.coefficients(data)
    return table[table["part"] == part]


def test_the_truth_is_found_within_its_error(model):
    table = trials.against_truth(model)
    assert list(model.coefficients()) == [
        "part",
        "term",
        "cluster",
        "estimate",
        "se",
        "lower",
        "upper",
    ]
    assert (abs(table["estimate"] - table["truth"]) < 3 * table["se"]).all()
    assert (table["se"] < abs(table["truth"])).all()
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_one_cluster_is_generalised_least_squares(trial):
    fitted = mc.MagmaClust(1, "linear", "constant", effects="Input + sex + dose").fit(trial)
    level, noise = (
        value(fitted, "individual", n) for n in ("constant.constant", "likelihood.noise")
    )
    x = np.c_[trial["Input"], trial["sex"] == "m", trial["dose"], np.ones(len(trial))]
    weighted = x.T @ block_diag(*[np.linalg.inv(level + noise * np.eye(5))] * 200)
    covariance = np.linalg.inv(weighted @ x)
    table = rows(fitted, "effects")
    close(table["estimate"], (covariance @ weighted @ trial["Output"].to_numpy())[:3], 1e-3)
    close(table["se"] / np.sqrt(covariance.diagonal()[:3]), 1, 0.01)


def test_an_effect_of_time_is_not_shared_with_the_mean_process():
    rng, x = np.random.default_rng(0), np.linspace(0, 2, 8)
    y = 50 + 30 * x - 6 * x**2 + rng.normal(size=(60, 1)) + rng.normal(size=(60, 8))
    model = mc.MagmaClust(1, "linear", "constant", effects="Input").fit(long_frame(x, y))
    slope = model.coefficients().iloc[0]
    assert slope["estimate"] == pytest.approx(np.polyfit(x, y.mean(0), 1)[0], abs=0.02)
    assert slope["se"] < 0.3


def test_known_clusters_give_a_plain_logistic_regression(trial):
    fitted = mc.MagmaClust(2, individual_kernel="constant", membership="age", labels="Cluster").fit(
        trial
    )
    people = trial.groupby("ID").first()
    x, beta = np.c_[np.ones(200), people["age"]], np.zeros(2)
    for _ in range(10):
        p = expit(x @ beta)
        covariance = np.linalg.inv(x.T * p * (1 - p) @ x)
        beta += covariance @ x.T @ (people["Cluster"] - p).to_numpy()
    table = rows(fitted, "membership")
    close(table["estimate"] / beta, 1, 0.01)
    close(table["se"] / np.sqrt(covariance.diagonal()), 1, 0.02)
    assert labels(fitted).equals(truth(trial).rename(None))


def test_uncertain_memberships_widen_the_error_of_a_proportion():
    frame = trials.simulate(300, seed=2, slope=0.5)
    plain = mc.MagmaClust(2, individual_kernel="constant").fit(frame)
    with pytest.raises(ValueError, match=r"coefficients\(data\)"):
        plain.coefficients()
    share = rows(plain, "proportions", frame).iloc[0]
    assert share["se"] > 1.3 * np.sqrt(share["estimate"] * (1 - share["estimate"]) / 300)
    with pytest.raises(ValueError, match="has 10 individuals"):
        plain.coefficients(frame[:50])


def test_a_covariate_that_separates_the_clusters_stays_finite():
    frame = trials.simulate(60, slope=3.0).eval("sign = Cluster")
    row = rows(
        mc.MagmaClust(2, individual_kernel="constant", membership="sign").fit(frame), "membership"
    ).iloc[1]
    assert 4 < abs(row["estimate"]) < 15
    assert row["lower"] * row["upper"] > 0


def test_clusters_that_differ_only_in_their_response_are_found():
    rng = np.random.default_rng(0)
    dose, responds = rng.normal(size=(60, 8)), np.arange(60)[:, None] % 2
    y = 3 * responds * dose + rng.normal(size=(60, 1)) + rng.normal(size=(60, 8))
    fitted = mc.MagmaClust(2, individual_kernel="constant", cluster_effects="dose")
    fitted.fit(long_frame(np.arange(8.0), y, dose=dose))
    assert adjusted_rand_score(responds[:, 0], labels(fitted)) > 0.9
    close(np.sort(rows(fitted, "cluster_effects")["estimate"]), [0, 3], 0.2)


def test_effects_are_on_the_latent_scale_for_each_output():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=(80, 4))
    counts = rng.poisson(np.exp(1 + 0.5 * dose + rng.normal(0, 0.3, (80, 1))))
    frame = long_frame(np.arange(4.0), counts, dose=dose, kg=100 * rng.normal(-2 * dose))
    fitted = mc.MagmaClust(
        1, individual_kernel="constant", likelihood=["poisson", None], effects="dose"
    )
    table = rows(fitted.fit(mc.Cohort.from_frame(frame, output=["Output", "kg"])), "effects")
    assert table["term"].tolist() == ["dose [Output]", "dose [kg]"]
    assert set(table["scale"]) == {"latent"}
    assert (abs(table["estimate"] - [0.5, -200]) < 3 * table["se"]).all()


def test_a_weight_of_two_is_a_second_copy_but_no_surer(trial):
    half = trial[trial["ID"] <= 60]
    doubled = pd.concat([half, half[half["ID"] <= 30].eval("ID = ID + 100")])
    options = {"individual_kernel": "constant", "effects": "dose + sex"}
    copies = rows(mc.MagmaClust(1, **options).fit(doubled), "effects")
    weighted = rows(
        mc.MagmaClust(1, weights="w", **options).fit(half.eval("w = 7 + 7 * (ID <= 30)")), "effects"
    )
    close(weighted["estimate"], copies["estimate"], 3e-3)
    assert (weighted["se"] > 1.15 * copies["se"]).all()


def test_a_few_known_labels_name_the_clusters(trial):
    known = trial["Cluster"].map({0: "stable", 1: "rising"}).where(trial["ID"] <= 12)
    known[trial["ID"] == 1] = {0: "rising", 1: "stable"}[trial["Cluster"][0]]
    fitted = mc.MagmaClust(2, individual_kernel="constant", labels="known").fit(
        trial.assign(known=known)
    )
    assert (labels(fitted) == 1 - truth(trial)).mean() > 0.9
    assert fitted.memberships().loc[1, trial["Cluster"][0]] == 1
    assert "rising" in fitted.summary()


def test_the_comparison_corrects_for_misclassification():
    frame = trials.simulate(3000, seed=3, slope=0.5).assign(
        arm=lambda f: f["Cluster"].map("arm {}".format)
    )
    fitted = mc.MagmaClust(2, individual_kernel="constant", effects="sex + dose").fit(frame)
    plain = frame.groupby("ID")["later"].first().groupby(labels(fitted)).mean()
    table = fitted.compare(frame, "later")
    assert np.ptp(plain) < 0.75 < 0.85 < np.ptp(table["estimate"]) < 1.15
    assert table["p_value"].iloc[0] < 1e-10
    shares = fitted.compare(frame, "arm")
    close(shares.groupby("cluster")["estimate"].sum(), 1)
    assert (shares.groupby("cluster")["estimate"].max() > 0.9).all()
    noise = pd.Series(np.random.default_rng(0).normal(size=2990), index=range(1, 2991))
    with pytest.warns(UserWarning, match="missing for 10 of 3000.*2991"):
        assert fitted.compare(frame, noise)["p_value"].iloc[0] > 0.05


def test_an_effect_of_time_takes_over_from_a_linear_mean(shared):
    """The two share a long ridge. Only at its top is the model a plain mixed one, as lmer's is."""
    frame = pd.read_csv(shared / "panels" / "infants.csv").query("Role == 'train'").dropna()
    model = mc.MagmaClust(1, "linear", "trend", effects="sex + ga + bw + Input").fit(frame)
    slope = rows(model, "effects").set_index("term").loc["Input"]
    assert slope["estimate"] == pytest.approx(18.556, abs=0.005)
    assert slope["se"] == pytest.approx(0.1757, rel=0.05)
