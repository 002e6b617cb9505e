import copy

import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import scenarios
from magmaclust_torch.diagnostics import information
from magmaclust_torch.diagnostics.separation import two_humps

from ..support import close, long_frame, value


@pytest.fixture(scope="module")
def rising():
    frame = scenarios.make("rising")
    return mc.MagmaClust(2, individual_kernel="constant").fit(frame, tol=1e-9), frame


def test_the_figures_of_classification_follow_their_definitions(rising):
    model, frame = rising
    found, tau = model.diagnostics(frame), model.memberships().to_numpy()
    average = np.array([tau[tau.argmax(1) == k, k].mean() for k in range(2)])
    share = model.proportions.numpy()
    close(found.clusters["size"], np.bincount(tau.argmax(1)))
    close(found.clusters["average_probability"], average)
    close(found.clusters["odds"], average / (1 - average) / (share / (1 - share)))
    close(found.overall["entropy"], 1 + (tau * np.log2(tau)).sum() / len(tau))
    other = model.diagnostics(scenarios.make("levels"))  # Other people under the same IDs.
    assert other.clusters["share"][0] > 0.9


def test_a_real_cluster_comes_back_and_a_tiny_one_is_warned_of():
    rng = np.random.default_rng(0)
    y = np.repeat([0, 8, 30], [30, 29, 1])[:, None] * np.arange(4) + rng.normal(size=(60, 4))
    frame = long_frame(np.arange(4.0), y)
    model = mc.MagmaClust(3, individual_kernel="constant").fit(frame)
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match=r"tiny: 2 \(1 of 60\)"):
        stability = model.diagnostics(frame, n_resamples=6).clusters["stability"]
    assert stability[2] < stability[:2].min()
    assert stability[:2].mean() > 0.8
    assert all(torch.equal(before[name], now) for name, now in model.state_dict().items())


def test_bands_agree_with_the_curvature_of_the_mixtures_likelihood(rising, monkeypatch):
    monkeypatch.setattr(information, "_WIDER", 1.0)
    model, frame = rising
    t, y = torch.arange(4.0).double(), torch.tensor(frame["Output"].to_numpy()).view(-1, 4)
    root = torch.linalg.cholesky(model.mean_kernel(t).to_dense() + 1e-10 * torch.eye(4)).detach()
    centre = float(value(model, "mean", "prior_mean.constant")[0])
    names = ("constant.constant", "likelihood.noise")

    def log_posterior(p):
        u, odds, (level, noise) = p[:8].view(2, 4), p[8:9], p[9:].exp()
        law = torch.distributions.MultivariateNormal(
            centre + u @ root.T, level + noise * torch.eye(4)
        )
        terms = law.log_prob(y[:, None]) + torch.cat([0 * odds, odds]).log_softmax(0)
        return terms.logsumexp(1).sum() - u.square().sum() / 2

    known = model.mean_processes(t)
    u = torch.linalg.solve(root, (known.mean - centre).T).T
    variances = torch.tensor([value(model, "individual", name)[0] for name in names])
    point = torch.cat([u.flatten(), model.proportions.log().diff(), variances.log()])
    covariance = torch.linalg.inv(-torch.autograd.functional.hessian(log_posterior, point))
    exact = torch.cat([(root @ covariance[s, s] @ root.T).diag() for s in (slice(4), slice(4, 8))])
    bands = model.mean_bands(frame, t)
    np.testing.assert_allclose(bands["Var"], exact, rtol=0.05)
    assert (exact / known.variance.flatten()).max() > 1.2
    close(bands["Mean"], known.mean.flatten())


@pytest.mark.parametrize("sharing", ["cluster", "individual"])
def test_bands_take_any_sharing_and_need_the_whole_cohort(sharing, parts):
    model = mc.MagmaClust(2, individual_params=sharing).fit(parts[0], n_init=1, tol=1e-2)
    bands, known = model.mean_bands(parts[0], [2.0, 5.0]), model.mean_processes([2.0, 5.0])
    ratio = bands["Var"] / known.variance.flatten().numpy()
    assert ratio.between(0.999, 3).all()
    with pytest.raises(ValueError, match="only 6 individuals"):
        model.mean_bands(parts[1], [2.0])


@pytest.mark.parametrize("size", [200, 2000])
def test_two_humps_are_told_from_skew_and_heavy_tails(size):
    rng = np.random.default_rng(0)
    noise, second = rng.normal(size=size), np.arange(size) % 3 == 0
    assert two_humps(noise + 4 * second, 1.0 * second) > 3
    for z in (rng.exponential(2, size) + noise / 2, rng.standard_t(3, size), noise):
        assert two_humps(z, 1.0 * (z > np.quantile(z, 0.9))) < 0
