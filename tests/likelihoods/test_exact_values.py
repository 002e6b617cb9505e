"""Families and sites against SciPy, brute-force integration and importance sampling."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from scipy.special import expit, logsumexp, softmax

import magmaclust_torch as mc
from benchmarks import families
from magmaclust_torch.likelihoods import options as choices
from magmaclust_torch.likelihoods.outcome import Outcome
from magmaclust_torch.likelihoods.transforms import Warp
from magmaclust_torch.metrics import match

from ..support import as_strangers, close, long_frame

NOISE, DEGREES = 0.3, 5.0


def censored(law, low, high):
    def log_prob(y, g):
        inner = law(g).logpmf(y) if hasattr(law(0.0), "pmf") else law(g).logpdf(y)
        above = law(g).logsf(y - 1e-9)
        return np.where(y == low, law(g).logcdf(y), np.where(y == high, above, inner))

    return log_prob


def normal(g):
    return stats.norm(g, NOISE**0.5)


def student(g):
    return stats.t(DEGREES, g, NOISE**0.5)


def poisson(g):
    return stats.poisson(np.exp(g))


def binomial(g):
    return stats.nbinom(1 / NOISE, 1 / (1 + NOISE * np.exp(g)))


# Options, the log likelihood of y given g by SciPy, and two individuals' values.
CASES = {
    "student": (
        {"likelihood": "student"},
        censored(student, None, None),
        [[0.2, 6, -0.1], [1, 1.4, 0.7]],
    ),
    "poisson": ({"likelihood": "poisson"}, censored(poisson, None, None), [[0, 2, 1], [5, 3, 9]]),
    "negative_binomial": (
        {"likelihood": "negative_binomial"},
        censored(binomial, None, None),
        [[0, 2, 1], [5, 3, 9]],
    ),
    "bernoulli": (
        {"likelihood": "bernoulli"},
        lambda y, g: np.log(expit((2 * y - 1) * g)),
        [[0, 1, 0], [1, 1, 1]],
    ),
    "limits": ({"limits": (0, 2)}, censored(normal, 0, 2), [[0, 0.4, 0], [2, 1.5, 2]]),
    "student, limits": (
        {"likelihood": "student", "limits": (0, 2)},
        censored(student, 0, 2),
        [[0, 0.4, 0], [2, 1.5, 2]],
    ),
    "poisson, limits": (
        {"likelihood": "poisson", "limits": (1, 4)},
        censored(poisson, 1, 4),
        [[1, 2, 1], [4, 3, 4]],
    ),
    "negative_binomial, limits": (
        {"likelihood": "negative_binomial", "limits": (None, 4)},
        censored(binomial, None, 4),
        [[0, 2, 1], [4, 3, 4]],
    ),
    "log": (
        {"transform": "log"},
        lambda y, g: stats.lognorm(NOISE**0.5, scale=np.exp(g)).logpdf(y),
        [[0.5, 1, 0.7], [3, 2, 5]],
    ),
    "probit": (
        {"likelihood": gpytorch.likelihoods.BernoulliLikelihood()},
        lambda y, g: stats.norm.logcdf((2 * y - 1) * g),
        [[0, 1, 0], [1, 1, 1]],
    ),
}


def fixed(name):
    """Return a model of levels alone, with mean N(0.5, 0.8) and individuals' variance 0.6."""
    options, log_prob, y = CASES[name]
    model = families.level_model(**{"likelihood": None} | options, prior_mean=0.5)
    for kernel, variance in ((model.mean_kernel, 0.8), (model.individual_kernel, 0.6)):
        kernel.constant = torch.tensor(variance, dtype=torch.float64)
    if not name.startswith(("poisson", "bernoulli", "probit")):
        model.likelihood.noise = NOISE
    if name.startswith("student"):
        constraint = model.likelihood.raw_degrees_of_freedom_constraint
        raw = constraint.inverse_transform(torch.tensor(DEGREES, dtype=torch.float64))
        model.likelihood.raw_degrees_of_freedom.data.copy_(raw)
    frame = long_frame(np.arange(3.0), np.array(y, dtype=float))
    return model.requires_grad_(False).prepare(frame).e_step(frame), frame, log_prob, np.array(y)


@pytest.mark.parametrize("name", CASES)
def test_the_bound_lies_below_and_near_the_evidence(name):
    model, frame, log_prob, y = fixed(name)
    grid, step = np.linspace(-8, 8, 801, retstep=True)
    own = np.array([log_prob(row[:, None], grid).sum(0) for row in y])
    given_mean = logsumexp(
        own[:, None] + stats.norm(grid[:, None], 0.6**0.5).logpdf(grid), 2
    ) + np.log(step)
    evidence = logsumexp(given_mean.sum(0) + stats.norm(0.5, 0.8**0.5).logpdf(grid)) + np.log(step)
    assert -1e-5 < evidence - model.elbo(frame).item() < (1e-5 if name == "log" else 0.1)


@pytest.mark.parametrize("name", CASES)
def test_single_forecasts_equal_direct_integration(name):
    model, _, log_prob, y = fixed(name)
    latent = model.mean_processes([0.0], latent=True)
    prior = stats.norm(latent.mean.item(), (latent.variance.item() + 0.6) ** 0.5)
    values = np.unique(y)
    g = np.linspace(-9, 9, 4001)
    expected = [integrate.simpson(np.exp(log_prob(v, g)) * prior.pdf(g), x=g) for v in values]
    close(model.predict(None, [0.0]).log_prob(values[:, None])[:, 0], np.log(expected), 2e-4)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_moments_quantiles_and_crps_agree_with_samples(name):
    frame = families.simulate(name, 40, 5)
    model = mc.MagmaClust(2, **families.FAMILIES[name][0]).fit(frame, n_init=1, tol=1e-2)
    observed, targets = frame[:2], frame[2:5]
    forecast = model.predict(observed, targets)
    table, law = forecast.to_frame(0.8), forecast.distribution()
    torch.manual_seed(0)
    draws = law.sample((100_000,)).numpy()
    spread = draws.std(0)
    assert (np.abs(draws.mean(0) - table["Mean"]) < 0.02 * spread).all()
    np.testing.assert_allclose(table["Var"], spread**2, rtol=0.3 if "student" in name else 0.1)
    close(law.mean, table["Mean"])
    for column, p in (("Lower", 0.1), ("Upper", 0.9)):
        end = table[column].to_numpy()
        assert ((draws < end).mean(0) < p + 0.006).all()
        assert ((draws <= end).mean(0) > p - 0.006).all()
    y = targets["Output"].to_numpy()
    crps = np.abs(draws - y).mean() - np.abs(draws - draws[::-1]).mean() / 2
    assert mc.evaluate(forecast, targets)["crps"].item() == pytest.approx(crps, rel=0.03, abs=2e-3)
    lower, upper = match(forecast, targets).ranks
    close(lower, (draws < y).mean(0), 0.006)
    close(upper, (draws <= y).mean(0), 0.006)


@pytest.mark.parametrize("name", ["student", "poisson", "negative_binomial", "bernoulli", "limits"])
def test_forecasts_agree_with_importance_sampling(name):
    frame = families.simulate(name, 100, 6)
    model = (
        mc.MagmaClust(2, **families.FAMILIES[name][0])
        .fit(frame, n_init=1, tol=1e-2)
        .requires_grad_(False)
    )
    noise = model.likelihood.noise.item() if name not in ("poisson", "bernoulli") else None
    log_prob = {
        "student": lambda y, g: stats.t(
            model.likelihood.degrees_of_freedom.item(), g, noise**0.5
        ).logpdf(y),
        "negative_binomial": lambda y, g: stats.nbinom(
            1 / noise, 1 / (1 + noise * np.exp(g))
        ).logpmf(y),
        "limits": lambda y, g: censored(lambda g: stats.norm(g, noise**0.5), 0, 3)(y, g),
    }.get(name, CASES[name][1])
    new, rng = families.simulate(name, 4, 4, seed=9), np.random.default_rng(0)
    for _, rows in new.groupby("ID"):
        x, y = rows["Input"].to_numpy(copy=True), rows["Output"].to_numpy()[:3]
        means = model.mean_processes(x, latent=True)
        covariances = (
            means.covariance_matrix + model.individual_kernel(torch.tensor(x)).to_dense()
        ).numpy()
        g = np.array(
            [
                rng.multivariate_normal(m, c, 100_000)
                for m, c in zip(means.mean.numpy(), covariances, strict=True)
            ]
        )
        weights = (
            log_prob(y, g[..., :3]).sum(-1) + np.log(model.proportions.numpy() / 100_000)[:, None]
        )
        curve = {"bernoulli": expit, "student": np.array, "limits": lambda g: g.clip(0, 3)}.get(
            name, np.exp
        )(g[..., 3])
        shares = softmax(weights)
        mean = (shares * curve).sum()
        spread = (shares * (curve - mean) ** 2).sum() ** 0.5

        forecast = model.predict(rows[:3], x[3:], noise=False)
        close(forecast.probabilities[0], shares.sum(1), 0.02)
        assert abs(forecast.mean.item() - mean) < 0.1 * spread
        assert forecast.variance.item() ** 0.5 == pytest.approx(spread, rel=0.15)
        assert -0.03 < logsumexp(weights) - model.log_prob(rows[:3]).item() < 0.15
        joint = (
            model.predict(None, x[:3]).distribution().log_prob(torch.tensor(y, dtype=torch.float64))
        )
        close(joint, model.log_prob(rows[:3])[0], 1e-5)


def test_large_counts_keep_their_probabilities():
    model, *_ = fixed("poisson")
    model.prior_mean.raw_constant.data.fill_(40.0)
    latent, counts = model.mean_processes([0.0], latent=True), np.array([1e5, 1e6, 1e7])
    rate = stats.lognorm((latent.variance.item() + 0.6) ** 0.5, scale=latent.mean.exp().item())
    forecast = model.predict(None, [0.0])
    close(forecast.log_prob(counts[:, None])[:, 0], rate.logpdf(counts), 1e-3)
    close(np.log(forecast.to_frame()[["Lower", "Upper"]])[:1], np.log([rate.interval(0.95)]), 1e-3)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial", "bernoulli"])
def test_a_rate_is_found_when_nothing_else_varies(likelihood):
    y = np.random.default_rng(0).binomial(1, 0.04, (150, 6))
    model = mc.MagmaClust(1, likelihood=likelihood).fit(long_frame(np.arange(6.0), y))
    assert model.predict(None, np.arange(6.0)).mean.mean().item() == pytest.approx(
        y.mean(), rel=0.1
    )


def test_ordinal_probabilities_and_thresholds():
    frame = families.simulate("ordinal", 400)
    model = mc.MagmaClust(2, likelihood="ordinal").fit(frame, n_init=1)
    close(model.likelihood.thresholds.diff(), [1.5, 0.5, 2.5], 0.12)
    assert "likelihood.threshold[1|2]" in set(model.hyperparameters()["parameter"])
    forecast = model.predict(frame[:3], [9.0])
    probabilities = forecast.log_prob(np.arange(1.0, 6)[:, None]).exp()[:, 0]
    close(probabilities.sum(), 1, 1e-4)
    close(probabilities @ torch.arange(1.0, 6).double(), forecast.mean[0], 1e-3)
    assert forecast.log_prob([[2.5], [0.0], [6.0]]).isneginf().all()


@pytest.mark.parametrize(
    ("options", "forward", "slope"),
    [
        ({"transform": "log"}, np.log, lambda y: 1 / y),
        ({"transform": "sqrt"}, np.sqrt, lambda y: 0.5 / np.sqrt(y)),
        (
            {"transform": "logit", "limits": (0, 50)},
            lambda y: np.log(y / (50 - y)),
            lambda y: 50 / y / (50 - y),
        ),
        ({"transform": torch.distributions.ExpTransform().inv}, np.log, lambda y: 1 / y),
        (
            {"transform": torch.distributions.AffineTransform(1.0, -2.0)},
            lambda y: 2 * y - 1,
            lambda y: 2 + 0 * y,
        ),
    ],
)
def test_a_transform_is_a_gaussian_fit_of_the_transformed_values(options, forward, slope):
    frame = families.simulate("log", 30)
    other = frame.assign(Output=forward(frame["Output"]))
    ours, plain = mc.MagmaClust(2, **options).fit(frame), mc.MagmaClust(2).fit(other)
    jacobian = np.log(slope(frame["Output"]))
    close(ours.elbo(frame), plain.elbo(other).item() + jacobian.sum(), 1e-5)
    close(
        ours.log_prob(frame),
        plain.log_prob(other).detach().numpy() + jacobian.groupby(frame["ID"]).sum().to_numpy(),
        1e-4,
    )
    tables = (
        ours.predict(frame[:4], [5.0]).to_frame(0.5),
        plain.predict(other[:4], [5.0]).to_frame(0.5),
    )
    close(forward(tables[0][["Lower", "Upper"]]), tables[1][["Lower", "Upper"]], 1e-4)
    close(
        ours.mean_processes([1.0, 2], latent=True).mean, plain.mean_processes([1.0, 2]).mean, 1e-4
    )


def test_means_in_the_datas_units_have_the_lognormal_moments():
    model = mc.MagmaClust(2, transform="log").fit(families.simulate("log", 8, 3), n_init=1)
    latent, curves = (model.mean_processes([1.0, 2, 14], latent) for latent in (True, False))
    mean = (latent.mean + latent.variance / 2).exp()
    close(curves.mean, mean)
    close(
        curves.covariance_matrix,
        mean[:, :, None] * mean[:, None] * latent.covariance_matrix.expm1(),
        1e-4,
    )


@as_strangers
def test_a_column_of_flags_censors_as_a_limit_does():
    frame = families.simulate("limits", 40)
    flags = pd.Series(
        np.select([frame["Output"] == 0, frame["Output"] == 3], ["below", " Above"], "")
    )
    cohort = mc.Cohort.from_frame(frame.assign(Flag=flags), censored="Flag")
    by_row, by_limit = mc.MagmaClust(2).fit(cohort), mc.MagmaClust(2, limits=(0, 3)).fit(frame)
    close(by_row.history["elbo"], by_limit.history["elbo"])
    flagged = cohort.to_frame()
    close(by_row.log_prob(flagged), by_limit.log_prob(frame))
    scores = (
        mc.evaluate(m.predict(None, frame), f)["nlpd"]
        for m, f in ((by_row, flagged), (by_limit, frame))
    )
    close(*scores)
    sides = flags.map({"below": -1, " Above": 1, "": 0})
    tensors = mc.Cohort.from_tensors(frame["Input"], frame["Output"], frame["ID"], censored=sides)
    joined = mc.collate([mc.CohortDataset(tensors)[i] for i in range(40)])
    close(by_row.log_prob(joined), by_limit.log_prob(frame))


@pytest.mark.parametrize("side", [0, -1, 1])
@pytest.mark.parametrize("name", list(choices.FAMILIES))
def test_each_family_gives_the_slopes_that_autograd_finds(name, side):
    choice = choices.Choice(name, None, (-np.inf, np.inf))
    family = choices.family_of(
        choice.build_likelihood(gpytorch.likelihoods.GaussianLikelihood, False)
    )
    outcome, u = Outcome(family.double(), Warp()), torch.tensor([0.0, 1, 1, 0]).double()
    u = u * (3 if "poisson" in name or "binomial" in name else 1)
    mean, variance = (
        torch.tensor([[-1.0, 0.3, 2, 4], [0.5, 0.01, 1, 0.2]]).double().requires_grad_()
    )
    terms = u, torch.full((4,), side), mean, variance, torch.full_like(u, 0.4)
    expected = torch.autograd.grad(outcome.expected(*terms).sum(), [mean, variance])
    for ours, theirs in zip(outcome.slopes(*terms), expected, strict=True):
        close(ours, theirs, 2e-3 if side else 1e-10)
