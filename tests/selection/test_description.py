"""The second answer of a search, its grades of evidence, and clusters that are artefacts."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import families, scenarios
from magmaclust_torch.cli.main import main
from magmaclust_torch.selection.observation_models import Values

from ..support import close, labels, long_frame, value

PLAIN = {"likelihood": None, "transform": None, "limits": None}


def words(result):
    return " ".join(result.explanation.split())


@pytest.fixture(scope="module")
def continuum():
    frame = scenarios.make_more("skewed_levels")
    level = frame.groupby("ID")["Output"].transform("mean")
    frame["age"] = level + np.random.default_rng(0).normal(size=len(frame))[frame["ID"]]
    options = {"individual_kernel": "constant", "individual_params": "shared", **PLAIN}
    return frame, mc.select_n_clusters(frame, [1, 2, 3], membership="age", **options)


def test_a_continuum_has_one_cluster_and_descriptive_types(continuum, tmp_path):
    result = continuum[1]
    assert (result.best.n_clusters, result.descriptive.converged) == (1, True)
    assert result.descriptive.vbic() > result.best.vbic()
    assert "slice one continuum" in words(result)
    assert "The strongest rival" in words(result)
    assert "age" in set(result.descriptive.coefficients()["term"])
    result.save(tmp_path / "saved.pt")
    loaded = mc.Selection.load(tmp_path / "saved.pt")
    assert loaded.descriptive.memberships().equals(result.descriptive.memberships())


def test_the_report_draws_the_types_with_their_covariates(continuum, tmp_path):
    text = mc.write_report(continuum[1], continuum[0], tmp_path / "report.html").read_text()
    strict, _, described = text.partition('id="description"')
    assert "They are not\nshown to be separate groups" in described
    assert "The odds of being in cluster 1" in described
    assert "main ways in which individuals differ" in strict
    assert "chance of each cluster" not in strict


def test_the_flow_between_sizes_marks_both_answers(continuum):
    names = [label.get_text() for label in mc.plot.flow(continuum[1]).get_xticklabels()]
    assert names[0] == "1\nchosen"
    assert f"{continuum[1].descriptive.n_clusters}\ndescriptive" in names


def test_separate_groups_are_their_own_description_and_one_size_has_none():
    frame = mc.simulate(40, 3, 10, seed=0)
    result = mc.select_n_clusters(frame, range(1, 5), individual_kernel="rbf", **PLAIN)
    assert result.descriptive is result.best
    assert "They are separate groups" in words(result)
    assert mc.select_n_clusters(frame, [1], individual_kernel="rbf", **PLAIN).descriptive is None


@pytest.mark.slow
def test_a_split_that_a_supple_kernel_absorbs_is_left_undecided(shared):
    frame = pd.read_csv(shared / "groups" / "dialyzer.csv")
    result = mc.select_n_clusters(frame.drop(columns="Group"))
    assert "neither confirm nor rule out" in words(result)
    groups = frame.groupby("ID")["Group"].first()
    assert adjusted_rand_score(groups, labels(result.descriptive)) > 0.75


@pytest.mark.slow
def test_the_command_takes_a_row_without_searching_again(tmp_path, monkeypatch, capsys):
    scenarios.make_more("skewed_levels").to_csv(data := tmp_path / "data.csv", index=False)
    fixed = ["--individual-kernel", "constant", "--transform", "none", "--likelihood", "gaussian"]
    fit, saved = ["fit", str(data), "--quiet", "--out"], str(tmp_path / "a" / "model.pt")
    assert main([*fit, str(tmp_path / "a"), "--clusters", "auto", *fixed]) == 0
    described = pd.read_csv(tmp_path / "a" / "descriptive_memberships.csv")
    monkeypatch.setattr("magmaclust_torch.selection.trials.Trials.fit", None)
    assert main([*fit, str(tmp_path / "b"), "--search", saved, "--clusters", "descriptive"]) == 0
    assert pd.read_csv(tmp_path / "b" / "memberships.csv").equals(described)
    assert "taken by hand" in (tmp_path / "b" / "report.html").read_text()
    out = tmp_path / "three.csv"
    assert main(["classify", saved, str(data), "--clusters", "3", "--out", str(out)]) == 0
    assert pd.read_csv(out).shape[1] == 5
    assert main(["classify", saved, str(data), "--clusters", "17"]) == 2
    assert "Choose from 1, 2, 3" in capsys.readouterr().err


@pytest.mark.parametrize("is_batch", [True, False])
def test_clusters_that_follow_the_first_visit_are_warned_of(is_batch):
    rng, group = np.random.default_rng(0), np.arange(60)[:, None] % 2
    start = group if is_batch else rng.integers(2, size=(60, 1))
    frame = long_frame(np.arange(6.0) + start, 4 * group + rng.normal(size=(60, 6)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mc.select_n_clusters(frame, [1, 2], individual_kernel="constant", **PLAIN)
    assert any("visit schedule" in str(item.message) for item in caught) == is_batch


def test_extra_zeros_are_not_read_as_groups():
    rng = np.random.default_rng(0)
    y = rng.poisson(8 * np.exp(rng.normal(0, 0.2, (60, 1))), (60, 6)) * (rng.random((60, 6)) > 0.35)
    frame, fixed = long_frame(np.arange(6.0), y), {"individual_kernel": "constant"}
    best = mc.select_n_clusters(frame, [1, 2], **fixed).best
    assert best.n_clusters == 1
    assert value(best, "individual", "likelihood.zero_probability") == pytest.approx(0.35, abs=0.05)
    values = Values(frame["Output"].to_numpy(float), frame["Input"].to_numpy())
    assert "zero_inflated_negative_binomial" in {m.likelihood for m in values.for_forecasts(False)}


def test_zero_inflated_forecasts_are_the_mixture_by_direct_integration():
    frame = families.simulate("zero_inflated_poisson", 30, n_clusters=1)
    model = mc.MagmaClust(1, likelihood="zero_inflated_poisson").fit(frame)
    share = value(model, "individual", "likelihood.zero_probability")[0]
    latent = model.mean_processes([5.0], latent=True)
    variance = float(latent.variance) + value(model, "individual", "rbf.outputscale")[0]
    rates = np.exp(stats.norm(float(latent.mean), variance**0.5).ppf(np.arange(0.5, 1e5) / 1e5))
    pmf = (1 - share) * np.array([stats.poisson.pmf(u, rates).mean() for u in range(150)])
    pmf[0] += share
    row = model.predict(None, [5.0]).to_frame().iloc[0]
    mean = pmf @ np.arange(150)
    close([row["Mean"], row["Var"]], [mean, pmf @ (np.arange(150) - mean) ** 2], 5e-3)
    assert [row["Lower"], row["Upper"]] == np.searchsorted(pmf.cumsum(), [0.025, 0.975]).tolist()
    new = pd.DataFrame({"ID": [0, 1], "Input": 5.0, "Output": [0, 4]})
    close(model.log_prob(new).detach().exp(), pmf[[0, 4]], 2e-2)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_the_band_of_a_cluster_of_zeros_stays_near_zero(tol):
    y = np.random.default_rng(0).poisson(6, (30, 5)) * (np.arange(30)[:, None] % 2)
    frame = long_frame(np.arange(5.0), y)
    model = mc.MagmaClust(2, likelihood="poisson").fit(frame, n_init=1, tol=tol, max_iter=300)
    assert model.mean_bands(frame, [1.0])[["Mean", "Upper"]].min().max() < 0.5


def test_a_score_gets_its_floor_with_its_ceiling():
    y = np.random.default_rng(0).normal(22, 9, 400).round().clip(0, 30)
    y = np.r_[y[y > 0], 0]
    others = Values(y, np.arange(len(y)) % 4).others()
    assert [model.limits for model in others if model.transform == "learnt"] == [(0, 30)]


def test_a_learnt_scale_is_put_in_words_and_the_vbic_is_under_the_bound():
    frame = families.simulate("log", 40)
    model = mc.MagmaClust(2, individual_kernel="varying(rbf)", transform="learnt").fit(frame)
    assert "On the learnt scale of Output, a step near" in model.summary()
    size = sum(parameter.numel() for parameter in model.parameters()) + 1
    close(model.vbic(), model.history["elbo"].iloc[-1] - size * np.log(40) / 2)
