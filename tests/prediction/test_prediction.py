import copy

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import magmaclust_torch as mc
from magmaclust_torch.likelihoods.additive import GAUSSIAN
from magmaclust_torch.likelihoods.outcome import Outcome
from magmaclust_torch.likelihoods.transforms import Warp

from ..support import close


def test_rows_come_in_the_order_asked_for(fitted, parts):
    _, observed, targets = parts
    shuffled = pd.concat([targets, targets[:2]]).sample(frac=1, random_state=0)
    frame = fitted.predict(observed, shuffled).to_frame()
    assert list(frame) == ["ID", "Input", "Mean", "Var", "Lower", "Upper"]
    close(frame[["ID", "Input"]], shuffled[["ID", "Input"]], 0)
    for name, rows in frame.groupby("ID"):
        alone = fitted.predict(observed[observed["ID"] == name], rows["Input"]).to_frame()
        close(alone, rows, 1e-8)
    by_cluster = fitted.predict(observed, shuffled).to_frame(by_cluster=True)
    assert list(by_cluster) == ["ID", "Input", "Cluster", "Proba", "Mean", "Var", "Lower", "Upper"]


@pytest.mark.parametrize("common_grid", [True, False])
def test_a_large_batch_equals_its_individuals(fitted, common_grid):
    new = mc.simulate(700, 2, 12, common_grid, seed=3)
    new = new if common_grid else new.sample(frac=0.7, random_state=0)
    at = np.linspace(-1, 11, 90)
    batch = fitted.predict(new, at).to_frame()
    for name in (1, 350, 700):
        close(
            batch[batch["ID"] == name], fitted.predict(new[new["ID"] == name], at).to_frame(), 1e-7
        )
    uneven = pd.concat([batch[batch["ID"] == 5], batch[::200]])
    close(fitted.predict(new, uneven).to_frame(), uneven, 1e-7)


def test_someone_not_yet_measured(fitted, parts):
    prediction, means = fitted.predict(None, [2.0, 4.0]), fitted.mean_processes([2.0, 4.0])
    close(prediction.probabilities[0], fitted.proportions)
    close(prediction.cluster_means, means.mean)
    own = fitted.individual_kernel.outputscale + fitted.likelihood.noise
    close(prediction.cluster_variances, means.variance + own)
    close(prediction.distribution().variance, prediction.variance)
    at = pd.DataFrame({"ID": [99, 31, 99], "Input": [2.0, 3.0, 4.0]})
    with pytest.warns(UserWarning, match="such as 99.*not yet measured"):
        close(fitted.predict(parts[1], at).mean[[0, 2]], prediction.mean)
    close(fitted.predict(None, at).mean[[0, 2]], prediction.mean)


def test_an_individual_whose_outputs_are_all_missing_keeps_its_forecast(fitted, parts):
    observed = parts[1].assign(Output=parts[1]["Output"].where(parts[1]["ID"] != 31))
    with pytest.warns(UserWarning, match="Dropped 6"):
        close(fitted.predict(observed, 2.0).mean[0], fitted.predict(None, 2.0).mean[0])


def test_without_noise(fitted, parts):
    noisy, latent = (fitted.predict(*parts[1:], noise=noise) for noise in (True, False))
    close(noisy.cluster_variances - latent.cluster_variances, fitted.likelihood.noise.item())
    curves = (
        fitted.predict(parts[1], np.linspace(0, 10, 900), noise=False).distribution(31).sample((3,))
    )
    assert curves.diff(n=2).abs().max() < 0.05


@pytest.mark.parametrize("sharing", ["shared", "individual"])
def test_step_3ter_keeps_the_proportions(parts, sharing):
    model = mc.MagmaClust(2, individual_params=sharing).fit(parts[0])
    prediction = model.predict(*parts[1:], update_memberships=False)
    close(prediction.probabilities, model.proportions.expand(6, 2))


def test_the_most_probable_cluster_is_one_gaussian(fitted, parts):
    prediction = fitted.predict(parts[1][::6], [9.0])
    table = prediction.to_frame(by_cluster=True)
    expected = table.loc[table.groupby("ID")["Proba"].idxmax()]
    columns = ["ID", "Mean", "Var", "Lower", "Upper"]
    close(prediction.most_probable().to_frame()[columns], expected[columns])


def test_intervals_and_samples_are_those_of_the_mixture(fitted):
    prediction = fitted.predict(None, [1.0, 1.1, 8.0])
    frame = prediction.to_frame(level=0.8)
    torch.manual_seed(0)
    samples = prediction.distribution().sample((40_000,)).numpy()
    close((samples < frame["Lower"].to_numpy()).mean(0), 0.1, 0.01)
    close((samples > frame["Upper"].to_numpy()).mean(0), 0.1, 0.01)
    np.testing.assert_allclose(samples.var(0), frame["Var"], rtol=0.03)
    assert np.corrcoef(samples.T)[0, 1] > 0.95


@pytest.mark.parametrize("level", [0.01, 0.5, 0.95, 0.999999])
def test_quantiles_of_awkward_mixtures(level):
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([0.1, 0.1, 0.1], 2000).T
    means, scales = rng.normal(0, 30, (3, 2000)), rng.lognormal(0, 2, (3, 2000))
    shares, *latent = map(torch.from_numpy, (weights, means, scales**2, 0 * scales))
    for expected in (0.5 - level / 2, 0.5 + level / 2):
        limit = Outcome(GAUSSIAN, Warp()).quantile(expected, shares.log(), *latent).numpy()
        close((weights * norm.cdf(limit, means, scales)).sum(0), expected, 1e-8)


def test_a_prediction_outlives_changes_to_its_model(fitted, parts):
    model = copy.deepcopy(fitted)
    prediction = model.predict(*parts[1:])
    before = prediction.distribution(31).variance
    model.fit(mc.simulate(10, seed=9))
    close(prediction.distribution(31).variance, before, 0)


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ([], "no rows"),
        ([1.0, np.nan], "missing"),
        ([np.inf], "infinite"),
        (["a"], "not a number"),
        (np.ones((3, 2)), "dimension 1"),
        (None, "must be inputs"),
    ],
)
def test_bad_inputs_are_refused(fitted, parts, at, message):
    with pytest.raises(ValueError, match=message):
        fitted.predict(parts[1], at)


def test_bad_requests_are_refused(fitted, parts):
    prediction = fitted.predict(*parts[1:])
    with pytest.raises(ValueError, match="no forecast for individual 'x'"):
        prediction.distribution("x")
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.to_frame(level=95)
    with pytest.raises(ValueError, match=r"20,000 inputs would need about [\d.]+ GB"):
        fitted.mean_processes(np.arange(20_000))
