import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import scenarios
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.model.base import processes_of
from magmaclust_torch.model.magmaclust import n_parameters
from magmaclust_torch.prediction.forecaster import Forecaster
from magmaclust_torch.prediction.quantile_residuals import residuals
from magmaclust_torch.selection import counting
from magmaclust_torch.selection.fitter import Fitter
from magmaclust_torch.selection.observation_models import ObservationModel, Values
from magmaclust_torch.selection.rounding import rounding_correction

from ..support import close, labels, long_frame, truth

PLAIN = {"likelihood": None, "transform": None, "limits": None}
PAPER = {"mean_kernel": "rbf", "individual_kernel": "rbf", "individual_params": "shared", **PLAIN}


def chosen(result):
    return result.table[result.table["best"]].iloc[0]


def some(name, size=120, make=scenarios.make):
    frame = make(name)
    return frame[frame["ID"] < size]


@pytest.mark.parametrize("true", [1, 3])
def test_with_everything_fixed_it_is_the_papers_vbic(true):
    frame = mc.simulate(60, true, 12, common_grid=True, seed=0)
    result = mc.select_n_clusters(frame, range(1, 5), n_init=1, **PAPER)
    alone = [mc.MagmaClust(k).fit(frame, n_init=1).vbic() for k in range(1, 5)]
    # A row is that of the default fit, unless an empty cluster does better.
    is_higher = result.table["vbic"] > np.add(alone, 1e-6)
    close(result.table["vbic"][~is_higher], np.array(alone)[~is_higher])
    assert (result.table["empty"][is_higher] > 0).all()
    assert result.best.n_clusters == true == 1 + np.argmax(alone)


@pytest.mark.parametrize(
    ("name", "column", "option", "words"),
    [
        ("levels", "individual_kernel", "constant", "no separate groups"),
        ("skewed2", "transform", "log", "log scale"),
        ("ceiling", "limits", (None, 30), "ceiling at 30"),
        ("counts", "likelihood", "poisson", "a count"),
        ("steadiness", "individual_params", "cluster", "differ in spread"),
    ],
)
def test_the_search_finds_the_clusters_with_their_model(name, column, option, words):
    frame = some(name)
    result = mc.select_n_clusters(frame, range(1, frame["Cluster"].nunique() + 2))
    assert adjusted_rand_score(truth(frame), labels(result.best)) > 0.8
    assert chosen(result)[column] == option
    assert words in " ".join(repr(result).split())
    assert result.best.converged
    assert result.best is result.models[result.best.n_clusters]
    assert (result.best.proportions.diff() <= 0).all()


def test_a_skewed_population_is_not_cut_into_groups_and_the_text_says_why():
    result = mc.select_n_clusters(scenarios.make_more("skewed_levels"), [1, 2], **PLAIN)
    one, two = result.table.itertuples()
    assert two.vbic > one.vbic + 5
    assert (one.best, two.separate) == (True, False)
    assert "not separate groups" in " ".join(result.explanation.split())
    tau = result.models[2].memberships().to_numpy()
    entropy = -(tau * np.log(tau + 1e-300)).sum()
    close([two.icl, two.entropy], [two.vbic - entropy, 1 - entropy / (len(tau) * np.log(2))])
    close([two.smallest, two.vbic], [tau.mean(0).min(), result.models[2].vbic()])


def test_the_text_says_which_counts_were_passed_over_for_an_empty_cluster():
    frame = mc.simulate(20, 2, 30, common_grid=True, seed=0)
    noise = np.random.default_rng(0).normal(0, 0.1, len(frame))
    frame["Output"] = np.sin(frame["Input"] + 2 * frame["Cluster"]) + noise
    result = mc.select_n_clusters(frame, range(1, 5), n_init=1, **PAPER)
    assert (result.table["smallest"][2:] < 0.01).all()
    text = " ".join(result.explanation.split())
    assert "The runner-up, one cluster" in text
    assert "With 3 or 4 clusters, the best fit leaves at least one empty." in text


@pytest.mark.parametrize("seed", range(3))
def test_means_stay_true_between_sparse_visits(seed):
    at, frame = np.array([16.0, 36.0, 72.0]), scenarios.make("uneven", seed).query("ID < 120")
    best = mc.select_n_clusters(frame, [3], individual_kernel="constant", **PLAIN).best
    errors = np.abs(best.mean_processes(at).mean.numpy()[:, None] - scenarios.uneven_means(at))
    assert errors.max(2).min(0).max() < 0.25


@pytest.mark.parametrize("options", [PAPER, {"individual_kernel": "constant", **PLAIN}])
def test_the_default_range_goes_on_and_a_given_one_warns(options):
    rng = np.random.default_rng(0)
    y = rng.normal(0, 3, (8, 6))[np.arange(64) % 8] + rng.normal(0, 0.3, (64, 6))
    frame = long_frame(np.arange(6.0), y)
    assert mc.select_n_clusters(frame, n_init=1, **options).best.n_clusters == 8
    with pytest.warns(UserWarning, match="4, is the largest that was tried"):
        mc.select_n_clusters(frame, [3, 4], n_init=1, **options)


def test_a_large_cohort_is_fitted_whole_with_the_structure_of_a_sample(monkeypatch):
    monkeypatch.setattr(counting, "_SAMPLE", 60)
    monkeypatch.setattr(counting, "_LEAST_SAMPLE", 60)
    frame = scenarios.make_more("levels2")
    result = mc.select_n_clusters(frame, [1, 2, 3], **PLAIN)
    assert [len(model.memberships()) for model in result.models.values()] == [200] * 3
    assert adjusted_rand_score(truth(frame), labels(result.best)) > 0.9


def test_each_output_is_read_in_its_own_way():
    frame = some("levels", 50)
    frame = frame.assign(Yes=1.0 * (frame["Output"].sample(frac=1, random_state=0).to_numpy() > 0))
    cohort = mc.Cohort.from_frame(frame, output=["Output", "Yes"])
    result = mc.select_n_clusters(cohort, [1], individual_kernel="constant")
    assert chosen(result)["likelihood"] == [None, "bernoulli"]


def test_candidates_get_their_own_modules_and_impossible_counts_are_left_out():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    options = PAPER | {"mean_kernel": kernel}
    result = mc.select_n_clusters(mc.simulate(3), n_init=1, **options)
    assert len(result.table) == 3
    assert kernel.raw_outputscale == 0
    with pytest.raises(ValueError, match="must list numbers"):
        mc.select_n_clusters(mc.simulate(3), 3)
    with pytest.raises(ValueError, match="takes counts"):
        mc.select_n_clusters(mc.simulate(3), likelihood="poisson")


def test_candidates_are_read_off_the_values():
    rng = np.random.default_rng(0)

    def values(y):
        return Values(np.asarray(y, dtype=float), np.arange(len(y)) % 4)

    normal = rng.normal(size=400)
    assert {*values(normal).others()} == {ObservationModel(), ObservationModel(None, "learnt")}
    assert ObservationModel(None, "log") in values(np.exp(normal)).others()
    assert values(normal.clip(-1)).first() == ObservationModel(limits=(-1, None))
    assert values(normal > 0).first() == ObservationModel("bernoulli")
    assert ObservationModel("ordinal") in values(rng.integers(1, 6, 400)).others()
    counts = values(rng.poisson(1.0, 400)).others()
    assert ObservationModel("poisson") in counts
    assert ObservationModel("ordinal") not in counts
    close(values(np.r_[normal.round(1), 0.123]).step, 0.1)
    assert values(normal * (np.arange(400) % 4)).is_pinned


@pytest.mark.parametrize("limits", [None, (0, None)])
def test_rounded_values_are_scored_by_their_probability(limits):
    y = np.random.default_rng(0).normal(0.5, 0.6, (80, 1)).round().clip(0) / 2
    frame = long_frame(0.0, y)
    model, cohort = mc.MagmaClust(1, limits=limits).fit(frame), as_panel(frame)
    with torch.no_grad():
        found = residuals(Forecaster(processes_of(model), model.state, cohort, cohort.ids), True)
        corrected = found.mixture.log_prob(cohort.y).sum() + rounding_correction(found, np.r_[0.5])
    (mixture,) = found.mixture.parts
    law = norm(mixture.latent_means[0], (mixture.latent_variances + mixture.noise)[0].sqrt())
    low = np.where((y[:, 0] == 0) & (limits is not None), 0, law.cdf(y[:, 0] - 0.25))
    close(corrected, np.log((law.cdf(y[:, 0] + 0.25) - low) / 0.5).sum())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"individual_params": "cluster", "mean_params": "cluster", "likelihood": "student"},
        {"membership": "age", "cluster_effects": "dose", "transform": "learnt"},
    ],
    ids=str,
)
def test_an_empty_cluster_costs_its_penalty_alone(options, parts):
    data = parts[0].eval("age = ID % 7").eval("dose = Input % 1")
    fitter = Fitter(options, 0, None)
    cohort, (fitted, larger) = fitter.read(data), (fitter.build({"n_clusters": k}) for k in (2, 4))
    _, end = fitter.fit(fitted, cohort, n_init=1)
    fitter.fit(larger, cohort, end.padded(4), moves=())
    added = n_parameters(larger) - n_parameters(fitted)
    assert larger.vbic() == pytest.approx(fitted.vbic() - added * np.log(30) / 2, abs=1)
    assert larger.state.empty_clusters == [2, 3]


def test_no_row_of_the_table_falls_far_below_the_one_before(shared, capsys):
    data = pd.read_csv(shared / "groups" / "rats.csv")
    fixed = {"likelihood": None, "transform": None, "individual_params": "shared"}
    table = mc.select_n_clusters(data, progress=True, **fixed).table
    assert table["converged"].all()
    assert table["vbic"].diff().min() > -5 - np.log(16) / 2
    assert ((table["smallest"] < 0.5 / 16) == (table["empty"] > 0)).all()
    log = capsys.readouterr().err
    assert "\r" not in log
    assert 3 <= len(log.splitlines()) <= 12
    assert " left\n" in log
