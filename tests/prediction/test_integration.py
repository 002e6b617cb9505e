"""individual_params="integrated"."""

import copy
import itertools

import gpytorch
import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

import magmaclust_torch as mc

from .. import dense
from ..support import close, split
from ..test_formulas import AT, irregular, scrambled

SPREAD = np.array([0.8, 0.3, 0.6])


@pytest.fixture(scope="module")
def model():
    frame = irregular(0, 9)
    model = scrambled(frame, individual_params="integrated").e_step(frame)
    model.individual_process.dispersion.copy_(torch.from_numpy(SPREAD))
    return model


def test_forecasts_equal_a_quadrature_of_the_dense_formulas(model):
    new = irregular(11, 3, first_id=100)
    twin = dense.mirror(model, irregular(0, 9), [(t,) for t in [*AT, *new["Input"]]])
    kernel = model.individual_kernel
    centre = [kernel.outputscale, kernel.base_kernel.lengthscale, model.likelihood.noise]
    centre = np.array([value.item() for value in centre])
    points, masses = np.polynomial.hermite_e.hermegauss(7)
    grid = [centre * np.exp(SPREAD * z) for z in itertools.product(points, repeat=3)]
    log_masses = np.log(list(itertools.product(masses / masses.sum(), repeat=3))).sum(1)
    prediction, log_prob = model.predict(new, AT), model.log_prob(new)

    for j, (name, series) in enumerate(dense.series_of(new).items()):
        results = [
            twin.predict(*series, [(t,) for t in AT], lambda k, v=v: dense.individual_rbf(*v))
            for v in grid
        ]
        density, weights, means, covariances = map(np.array, zip(*results, strict=True))
        logits = (density + log_masses)[:, None] + np.log(weights)
        shares = softmax(logits, axis=0)
        mean = np.einsum("qk,qka->ka", shares, means)
        gaps = means - mean
        spread = np.einsum("qk,qkab->kab", shares, covariances + gaps[..., None] * gaps[:, :, None])
        joint = prediction.distribution(name).component_distribution
        close(log_prob[j], logsumexp(logits), 0.01)
        close(prediction.probabilities[j], softmax(logsumexp(logits, axis=0)), 0.01)
        close(joint.mean, mean, 0.02)
        np.testing.assert_allclose(joint.covariance_matrix, spread, rtol=0.05, atol=0.02)
        close(prediction.distribution(name).variance, prediction.variance.view(3, 3)[j])


def test_someone_not_yet_measured_has_the_mean_of_the_lognormal_variances(model):
    prediction, means = model.predict(None, AT), model.mean_processes(AT)
    own = torch.cat([model.individual_kernel.outputscale[None], model.likelihood.noise]).detach()
    expected = own.numpy() @ np.exp(SPREAD[[0, 2]] ** 2 / 2)
    np.testing.assert_allclose(prediction.cluster_variances - means.variance, expected, rtol=0.02)
    close(prediction.distribution().variance, prediction.variance)


def test_a_forecast_depends_on_neither_the_batch_nor_the_random_state(model):
    new = irregular(11, 5, first_id=100)
    state = torch.get_rng_state()
    batch = model.predict(new, AT).to_frame()
    assert torch.equal(state, torch.get_rng_state())
    with torch.inference_mode():
        alone = model.predict(new[new["ID"] == 102], batch[batch["ID"] == 102]).to_frame()
    close(alone, batch[batch["ID"] == 102])


def test_gradients_reach_the_parameters(model):
    model, new = copy.deepcopy(model), irregular(11, 5, first_id=100)
    raw = model.individual_kernel.raw_outputscale
    (slope,) = torch.autograd.grad(model.log_prob(new).sum(), raw)
    with torch.no_grad():
        before = model.log_prob(new).sum()
        raw += 1e-3
        close(slope, (model.log_prob(new).sum() - before) / 1e-3, 0.05)


@pytest.mark.parametrize("frozen", [False, True])
def test_bounded_priors_and_frozen_parameters(parts, frozen):
    def fit(sharing):
        prior = gpytorch.priors.UniformPrior(1.0, 1.1)
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(lengthscale_prior=prior))
        likelihood = gpytorch.likelihoods.GaussianLikelihood().requires_grad_(not frozen)
        kernel.base_kernel.lengthscale = 1.05
        options = {"individual_kernel": kernel.requires_grad_(not frozen), "likelihood": likelihood}
        return mc.MagmaClust(2, individual_params=sharing, **options).fit(parts[0], tol=1e-2)

    ours, plain = (fit(sharing).predict(*parts[1:]) for sharing in ("integrated", "individual"))
    assert torch.equal(ours.variance, plain.variance) == frozen
    np.testing.assert_allclose(ours.variance, plain.variance, rtol=1.0)


def test_intervals_are_honest_where_the_estimates_alone_are_too_sure():
    training, *new = split(mc.simulate(500, 1, 12, scheme="H0i", seed=1), 100, 6)
    plain, ours = (
        mc.MagmaClust(1, individual_params=sharing).fit(training)
        for sharing in ("individual", "integrated")
    )
    assert plain.history.equals(ours.history)
    plain, ours = (mc.evaluate(model.predict(*new), new[1]).mean() for model in (plain, ours))
    assert plain["coverage"] < 0.93 < ours["coverage"] < 0.97
    assert ours["nlpd"] < plain["nlpd"]
