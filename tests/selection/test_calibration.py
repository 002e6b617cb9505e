import copy

import numpy as np
import pytest

import magmaclust_torch as mc
from magmaclust_torch.metrics import match
from magmaclust_torch.selection.calibration import calibrate, variance_scale

from ..support import as_strangers, close, long_frame, split


def test_the_scale_widens_every_form_of_a_forecast_and_moves_nothing_else(fitted, parts):
    model = copy.deepcopy(fitted)
    model.variance_scale = 4
    plain, wide = (m.predict(*parts[1:]) for m in (fitted, model))
    close(wide.cluster_variances, 4 * plain.cluster_variances)
    close(wide.distribution(31).variance, wide.variance[:4])
    close(wide.mean, plain.mean, 0)
    close(model.log_prob(parts[1]), fitted.log_prob(parts[1]), 0)
    assert "multiplied by 4" in model.summary()
    assert "multiplied" not in fitted.summary()


def test_the_scale_lasts_until_the_next_fit(fitted, parts, tmp_path):
    model = copy.deepcopy(fitted)
    model.variance_scale = 1.5
    model.e_step(parts[0]).partial_fit(parts[1]).save(tmp_path / "model.pt")
    assert mc.load(tmp_path / "model.pt").variance_scale == 1.5
    for bad in (0, -1.0, np.nan, np.inf, "2", None):
        with pytest.raises(ValueError, match="must be a positive number"):
            model.variance_scale = bad
    assert model.variance_scale == 1.5
    assert model.fit(parts[0], tol=1e-2).variance_scale == 1
    with pytest.raises(ValueError, match="not fitted"):
        mc.MagmaClust().variance_scale = 2


@pytest.mark.parametrize(
    ("true", "known", "expected"), [(3, 0, 3), (3, 2, 3), (1, 0, 1), (0.2, 0, 1), (1e6, 0, 100)]
)
@as_strangers
def test_the_scale_of_gaussian_errors_is_found(fitted, true, known, expected):
    forecast = fitted.predict(None, np.linspace(0, 10, 8)).most_probable().to_frame()
    variance = np.tile(true * forecast["Var"] + known * forecast["Var"].mean(), (2000, 1))
    y = np.random.default_rng(1).normal(forecast["Mean"], np.sqrt(variance))
    frame = long_frame(forecast["Input"].to_numpy(), y, Known=known * forecast["Var"].mean())
    targets = mc.Cohort.from_frame(frame, noise_variance="Known")
    found = variance_scale([match(fitted.predict(None, frame).most_probable(), targets)])
    assert found == pytest.approx(expected, rel=0.06 if true in (1, 3) else 0)


@as_strangers
def test_heavy_tails_are_mended_without_widening_the_centre():
    rng, x = np.random.default_rng(0), np.arange(4.0)
    model = mc.MagmaClust(1, individual_kernel="constant", individual_scale=True)
    model.fit(long_frame(x, rng.normal(size=(300, 4))))
    targets = long_frame(x, rng.standard_t(5, (2000, 4)))
    matched = match(model.predict(None, targets), targets)
    scale, doubt = calibrate([matched], 0.0)
    assert scale < 1.3 < 1.55 < variance_scale([matched])
    for level in (0.5, 0.95):
        assert matched.widened(scale, doubt).covered(level).mean() == pytest.approx(level, abs=0.03)


def test_select_model_mends_the_intervals_of_a_model_that_is_too_sure():
    rng, x = np.random.default_rng(0), np.arange(10.0)
    walks = (rng.normal(size=(900, 10)) * (1 + x / 2)).cumsum(1)
    training, *new = split(long_frame(x, walks), n_training=300, n_observed=6)
    options = {"n_clusters": 1, "individual_kernel": "matern12"}
    plain, chosen = (
        mc.evaluate(model.predict(*new), new[1]).mean()
        for model in (
            mc.MagmaClust(**options).fit(training),
            mc.select_model(training, candidates=[options]).best,
        )
    )
    assert plain["coverage"] < 0.9 < 0.93 < chosen["coverage"] < 0.97
    assert chosen["nlpd"] < plain["nlpd"]


def test_several_outputs_with_known_errors_can_be_searched(parts):
    frame = parts[0].assign(Other=parts[0]["Output"] ** 2, Known=0.01, Also=1.0)
    cohort = mc.Cohort.from_frame(
        frame, output=["Output", "Other"], noise_variance=["Known", "Also"]
    )
    result = mc.select_model(cohort, candidates=[{"n_clusters": 2}], tol=1e-2)
    assert result.table["status"].tolist() == ["complete"]
    assert 1 <= result.best.variance_scale < 10
