"""Centiles, draws, slopes, smoothing, refitting and offsets."""

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc

from ..support import close, labels, long_frame

AT = [2.0, 5.0, 5.5]
SMOOTH = {
    "plain": {},
    "log": {"transform": "log", "individual_kernel": "matern32"},
    "scales": {"individual_scale": True, "transform": "quantile", "individual_params": "cluster"},
    "counts": {"likelihood": "poisson", "effects": "Input:arm"},
    "integrated": {"individual_params": "integrated", "likelihood": "student"},
}


def cohort(size=24, seed=0):
    rng, kind = np.random.default_rng(seed), np.arange(size)[:, None] % 2
    x = np.sort(rng.uniform(0, 10, (size, 8)))
    own = rng.normal(0, 0.15, (size, 1)) + rng.normal(0, 0.15, (size, 1)) * np.cos(x / 2)
    y = rng.poisson(np.exp(4 + (2 * kind - 1) * np.sin(x / 2) + own)).astype(float)
    return long_frame(x, y, arm=np.arange(size)[:, None] % 3)


@pytest.fixture(scope="module", params=[*SMOOTH, "average"])
def model(request):
    if request.param == "average":
        models = [mc.MagmaClust(2, **SMOOTH[name]).fit(cohort()) for name in ("log", "scales")]
        members = tuple(zip(models, (0.3, 0.7), strict=True))
        return mc.Selection(models[0], pd.DataFrame(), "", None, members, 1.2, 0.1)
    return mc.MagmaClust(2, **SMOOTH[request.param]).fit(cohort())


@pytest.mark.parametrize("options", [{}, {"noise": False}, {"derivative": 1}], ids=str)
def test_draws_follow_the_quantiles_of_each_row(model, options):
    prediction = model.predict(cohort(3, 1).iloc[[0, 1, 8, 16, 17, 18]], AT, **options)
    state, draws = torch.get_rng_state(), prediction.sample(6000)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(draws, prediction.sample(6000))
    for p in (0.1, 0.5, 0.9):
        y = prediction.quantile(p)
        assert (prediction.cdf(y) > p - 1e-8).all()
        close((draws <= y).double().mean(0), prediction.cdf(y), 0.025)
    assert draws[:, [0, 3]].T.corrcoef()[0, 1].abs() < 0.06


def test_draws_have_the_joint_law_of_an_individual(fitted, parts):
    seen, later = parts[1].groupby("ID").head(1), parts[2].sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="not in `observed`"):
        prediction = fitted.predict(seen.iloc[1:], later)
    draws = prediction.sample(20_000)
    for id in later["ID"].unique():
        theirs = prediction.distribution(id).sample((20_000,)).T.corrcoef()
        close(draws[:, (later["ID"] == id).to_numpy().copy()].T.corrcoef(), theirs, 0.04)
    with pytest.raises(NotImplementedError, match=r"Prediction\.cdf"):
        prediction.distribution(id).cdf(draws[0, :4])


def test_the_chance_that_a_curve_crosses_does_not_depend_on_the_grid(fitted, parts):
    chances = []
    for count in (30, 300):
        draws = fitted.predict(parts[1].head(2), np.linspace(2, 9, count), noise=False).sample(4000)
        threshold = chances[0][1] if chances else draws.amin(1).median()
        chances.append(((draws.amin(1) < threshold).double().mean(), threshold))
    assert abs(chances[0][0] - chances[1][0]) < 0.04


def test_a_slope_is_the_limit_of_the_curves_differences(model):
    seen, step = cohort(2, 1).iloc[[0, 1, 2, 3, 8, 9, 10]], 0.01
    slopes = model.predict(seen, AT, derivative=1)
    before, after = (model.predict(seen, np.add(AT, h), noise=False).mean for h in (-step, step))
    close(slopes.mean, (after - before) / (2 * step), 0.01)
    draws = model.predict(seen, [5 - step, 5 + step], noise=False).sample(20_000)
    spread = ((draws[:, 1] - draws[:, 0]) / (2 * step)).quantile(torch.tensor([0.1, 0.9]).double())
    close((slopes.quantile(0.9) - slopes.quantile(0.1))[1] / spread.diff(), [1], 0.03)


def test_a_slopes_variance_is_the_kernels_own_in_any_units_and_in_float32():
    model = mc.MagmaClust(1, individual_kernel="matern52").fit(data := cohort())
    kernel, means = model.individual_kernel, model.mean_processes(AT, derivative=1)
    own = 5 / 3 * kernel.outputscale / kernel.base_kernel.lengthscale[0] ** 2
    slopes = model.predict(None, AT, derivative=1)
    close(slopes.variance, means.variance[0] + own, 1e-3)
    close(slopes.distribution().variance, slopes.variance, 1e-3)
    close(means.mean[0], slopes.mean, 1e-4)
    close(model.float().predict(None, AT, derivative=1).variance, slopes.variance, 1e-3)
    seconds = mc.MagmaClust(1, individual_kernel="matern52").fit(
        data.eval("Input = 1.7e9 + 60 * Input")
    )
    close(
        3600 * seconds.predict(None, 1.7e9 + 60 * np.array(AT), derivative=1).variance,
        slopes.variance,
        1e-2,
    )


@pytest.mark.parametrize("kernel", ["rbf + matern12", "multiscale"])
def test_a_rough_kernel_has_no_slope(kernel):
    model = mc.MagmaClust(2, individual_kernel=kernel).fit(cohort())
    with pytest.raises(ValueError, match=r"matern12.*change over a stated span"):
        model.predict(None, AT, derivative=1)
    assert model.mean_processes(AT, derivative=1).mean.shape == (2, 3)
    with pytest.raises(ValueError, match="`derivative` must be 0, or 1"):
        model.predict(None, AT, derivative=2)


@torch.no_grad()
def test_smoothing_is_the_dense_posterior_of_the_whole_cluster():
    data = cohort()
    with torch.enable_grad():
        model = mc.MagmaClust(2, inducing=None, prior_mean=60.0).fit(data, tol=1e-8)
    members = data[data["ID"].map(labels(model)) == labels(model)[1]]
    x, ids, n = (
        torch.tensor(np.r_[members["Input"], AT])[:, None],
        np.r_[members["ID"], [1] * 3],
        len(members),
    )
    c = model.mean_kernel(x).to_dense()
    c = c + model.individual_kernel(x).to_dense() * torch.from_numpy(ids[:, None] == ids)
    gain = torch.linalg.solve(c[:n, :n] + model.likelihood.noise * torch.eye(n), c[:n, n:])
    smoothed = model.smooth(data[data["ID"] == 1], AT)
    close(smoothed.mean, 60 + (torch.tensor(members["Output"].to_numpy()) - 60) @ gain, 1e-4)
    covariances = smoothed.distribution().component_distribution.covariance_matrix
    close(covariances[labels(model)[1]], c[n:, n:] - c[n:, :n] @ gain, 1e-4)
    close(smoothed.variance, (c[n:, n:] - c[n:, :n] @ gain).diag(), 1e-4)


def test_smoothing_does_not_count_an_individual_twice(model):
    data = cohort()
    smoothed, twice = model.smooth(data, AT), model.predict(data, AT, noise=False)
    assert 1 < (smoothed.variance / twice.variance).mean() < 1.3
    assert ((smoothed.mean - twice.mean).abs() < smoothed.variance.sqrt()).all()
    assert model.smooth(data, AT, derivative=1).sample(2).isfinite().all()
    with pytest.raises(ValueError, match="has not seen individual 101"):
        model.smooth(data.eval("ID = ID + 100"), AT)
    with pytest.warns(UserWarning, match="use `smooth"):
        model.predict(None, data.head(3))


def test_a_refit_keeps_the_numbers_and_leaves_the_model_alone(model, tmp_path):
    data, before = cohort(), model.predict(cohort(2, 1), AT).mean
    smaller = int(labels(model)[1] == 0)  # Those who join make cluster 1 the larger.
    joined = cohort(16, 2).query(f"ID % 2 != {smaller}").eval("ID = ID + 100")
    visit = data.head(1).eval("Input = Input + 0.01")
    newer = model.refit(pd.concat([data, visit, joined]))
    close(model.predict(cohort(2, 1), AT).mean, before, 0)
    assert labels(newer).loc[:24].equals(labels(model))
    assert (labels(newer).loc[100:] == 1).all()
    newer.save(tmp_path / "model.pt")
    text = " ".join(mc.load(tmp_path / "model.pt").summary().split())
    assert "8 individuals joined" in text
    assert "Of the 24 in both fits, 0 moved" in text
    assert newer.log_prob(joined).sum() > model.log_prob(joined).sum()
    assert len(newer.outliers(data).individuals) == 24


def test_a_refit_on_the_new_rows_alone_warns():
    with pytest.warns(UserWarning, match="forgets the others"):
        mc.MagmaClust(2).fit(cohort()).refit(cohort(seed=3).eval("ID = ID + 100"))


@pytest.mark.parametrize("effects", ["offset(log(days))", "arm + offset(log(days))"])
def test_an_offset_has_a_coefficient_of_one(effects, tmp_path):
    rng, arm = np.random.default_rng(0), np.arange(60)[:, None] % 2
    days, x = rng.choice([3.0, 14, 60], (60, 5)), np.arange(5.0)
    rate = np.exp(-0.2 * x + 0.4 * arm + rng.normal(0, 0.3, (60, 1)))
    data = long_frame(x, rng.poisson(days * rate), days=days, arm=arm)
    model = mc.MagmaClust(1, "rbf", "constant", likelihood="poisson", effects=effects).fit(data)
    model.save(tmp_path / "model.pt")
    at = pd.DataFrame({"ID": 1, "Input": 4.0, "days": [10.0, 20.0]})
    first, second = mc.load(tmp_path / "model.pt").predict(data.head(4), at).mean
    close(second / first, 2)
    assert abs(np.log(first.item() / (10 * rate[0, 4]))) < 0.4
    table = model.coefficients().query("part == 'effects'")
    assert table["term"].tolist() == ["arm"] * ("arm" in effects)
    assert ((table["estimate"] - 0.4).abs() < 3 * table["se"]).all()
    hours = mc.MagmaClust(1, "rbf", "constant", likelihood="poisson", effects=effects)
    close(hours.fit(data.eval("days = 24 * days")).vbic(), model.vbic())
    chosen = mc.select_model(data, candidates={"n_clusters": [1]}, effects=effects)
    assert "likelihood='negative_binomial'" in chosen.best.summary()
    assert mc.write_report(model, data, tmp_path / "report.html").exists()
    with pytest.raises(ValueError, match=r"'offset\(log\(days\)\)' is not finite for individual 1"):
        model.predict(data.head(4), at.assign(days=0.0))


@pytest.mark.parametrize(
    "options", [{"effects": "arm:offset(days)"}, {"membership": "offset(days)"}]
)
def test_an_offset_stands_alone_in_effects(options):
    with pytest.raises(ValueError, match="offset"):
        mc.MagmaClust(**options)
