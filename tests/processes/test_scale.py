"""A scale for each individual."""

import numpy as np
import pytest
import torch
from scipy.stats import kstest, multivariate_t, t

import magmaclust_torch as mc

from ..support import close, long_frame, split, value

X = np.arange(8.0)


def scaled(size, seed=0):
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(size, 1)) + 0.5 * rng.normal(size=(size, 8))
    return long_frame(X, np.sin(X) + own / np.sqrt(rng.gamma(2, 1 / 2, (size, 1))))


@pytest.fixture(scope="module")
def model():
    return mc.MagmaClust(1, individual_kernel="constant", individual_scale=True).fit(scaled(800))


def test_the_density_and_the_forecast_are_students(model):
    names = ("scale.degrees_of_freedom", "scale.typical", "constant.constant", "likelihood.noise")
    nu, typical, level, noise = (value(model, "individual", name).item() for name in names)
    assert 3.3 < nu < 4.8
    assert (np.diff(model.history["elbo"]) > -1e-6).all()
    new, mean = scaled(5, seed=1), model.mean_processes(X).mean[0].numpy()
    y, shape = new["Output"].to_numpy().reshape(5, 8), typical * (level + noise * np.eye(8))
    close(model.log_prob(new), multivariate_t(mean, shape, nu).logpdf(y), 0.01)

    residual, gain = y[:, :3] - mean[:3], np.linalg.solve(shape[:3, :3], shape[:3, 7])
    squares = (residual @ np.linalg.inv(shape[:3, :3]) * residual).sum(1)
    spread = np.sqrt((nu + squares) / (nu + 3) * (shape[7, 7] - gain @ shape[:3, 7]))
    frame = model.predict(new[new["Input"] < 3], [7.0]).to_frame(0.99)
    close((frame["Upper"] - mean[7] - residual @ gain) / spread, t.ppf(0.995, nu + 3), 0.02)


def test_whole_curves_share_one_scale(model):
    torch.manual_seed(0)
    prediction = model.predict(None, [1.0, 2.0, 3.0])
    law = prediction.distribution()
    draws = law.sample((40_000,))
    close(draws.quantile(0.975, 0), prediction.to_frame()["Upper"], 0.04)
    steps = (draws - law.mean).diff().abs()
    assert np.corrcoef(steps[:, 0], (draws - law.mean).sum(1).abs())[0, 1] > 0.15
    close(
        model.predict(None, [1.0]).distribution().log_prob(draws[:3, :1]),
        prediction.log_prob(draws[:3])[:, 0],
    )


def test_tail_probabilities_stay_uniform(model):
    found = model.outliers(scaled(500, seed=2))
    assert kstest(found.individuals["p_value"], "uniform").pvalue > 0.01
    assert kstest(found.observations["p_value"][::8], "uniform").pvalue > 0.01


def test_censored_values_leave_the_scales_unbiased():
    frame = scaled(400).assign(Output=lambda f: f["Output"].clip(lower=-0.5))
    options = {"individual_kernel": "constant", "limits": (-0.5, None), "individual_scale": True}
    fitted = mc.MagmaClust(1, **options).fit(frame)
    names = ("scale.degrees_of_freedom", "scale.typical", "likelihood.noise")
    nu, typical, noise = (value(fitted, "individual", name).item() for name in names)
    assert 3 < nu < 5.5
    assert typical * noise == pytest.approx(0.25, rel=0.15)


def test_it_goes_with_clusters_batches_and_saving(tmp_path):
    frame = scaled(160).eval("Output = Output + 6 * (ID % 2) * cos(Input)")
    training, *new = split(frame, 120, 5)
    options = {"n_clusters": 2, "individual_kernel": "constant", "individual_params": "cluster"}
    plain, heavy = (
        mc.MagmaClust(**options, individual_scale=own).fit(training) for own in (False, True)
    )
    scores = [mc.evaluate(own(*new), new[1])["nlpd"].mean() for own in (plain, heavy)]
    assert scores[1] < scores[0] - 0.03
    heavy.save(tmp_path / "model.pt")
    loaded = mc.load(tmp_path / "model.pt")
    close(loaded(*new).variance, heavy(*new).variance, 0)
    close(loaded.elbo(training), heavy.history["elbo"].iloc[-1], 1e-3)
    close(
        loaded.e_step(training, n_total=120).elbo(training, n_total=120), heavy.elbo(training), 1e-3
    )


@pytest.mark.parametrize(
    "options", [{"likelihood": "poisson"}, {"individual_params": "integrated"}]
)
def test_what_it_cannot_go_with(options):
    with pytest.raises(ValueError, match="individual_scale"):
        mc.MagmaClust(individual_scale=True, **options)
