"""The objective under delayed entry is bounded, and is the likelihood that quadrature gives."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import magmaclust_torch as mc
from magmaclust_torch.events import nodes
from magmaclust_torch.events.expected_survival import log_expected_survival
from magmaclust_torch.fitting.fit_in_progress import Fit
from magmaclust_torch.model.base import processes_of
from magmaclust_torch.runtime import decompositions

from ..support import close

Z = np.linspace(-12, 12, 1201)
LOG_WEIGHTS = -(Z**2) / 2 - logsumexp(-(Z**2) / 2)


def decline(size, seed):
    """A score that falls with age until a diagnosis, in people who join late and healthy."""
    rng, rows, age = np.random.default_rng(seed), [], np.arange(65, 101, 0.1)
    while len(rows) < size:
        entry, fall = rng.uniform(65, 90), np.maximum(age - rng.normal(90, 7), 0) ** 2
        curve = rng.normal(28, 1.3) - 0.06 * (age - 65) - rng.lognormal(-2, 0.6) * fall
        hazard = np.cumsum(6e-4 * np.exp(np.minimum(0.9 * (27 - curve), 8)))
        if (time := np.r_[age, 200][np.searchsorted(hazard, rng.exponential())]) > entry + 1.2:
            x = np.arange(entry + 1, min(entry + 1.1 + rng.exponential(10), time, 100), 2.4)
            y = (np.interp(x, age, curve) + rng.normal(0, 1.5, len(x))).round().clip(0, 30)
            record = {"Entry": entry, "Time": min(time, x[-1] + 2), "Event": time < x[-1] + 2}
            rows.append(pd.DataFrame({"ID": len(rows), "Input": x, "Output": y, **record}))
    return pd.concat(rows)


@given(st.floats(-6, 6), st.floats(0.01, 2), st.floats(-0.9, 0.999))
def test_the_chance_of_no_event_is_that_of_quadrature(level, spread, correlation):
    root = np.linalg.cholesky(spread**2 * np.array([[1, correlation], [correlation, 1]]))
    mean = np.array([level, level - 1])
    eta = mean + np.stack(np.meshgrid(Z, Z), -1) @ root.T
    exact = logsumexp(LOG_WEIGHTS[:, None] + LOG_WEIGHTS - np.exp(eta).sum(-1))
    ours = float(log_expected_survival(torch.tensor(mean), torch.tensor(root @ root.T)))
    assert exact - 0.1 < ours < exact + 1e-4


def test_its_gradient():
    mean = torch.tensor([0.5, -2.0, 1.0], dtype=torch.float64, requires_grad=True)
    root = (torch.eye(3) + 0.5).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda m, r: log_expected_survival(m, r @ r.T), (mean, root))


@torch.no_grad()
def by_quadrature(model, data):
    """Return each individual's log likelihood given entry, for random levels about a known mean."""
    hazard, people = processes_of(model).hazard, data.groupby("ID")
    levels = Z * float(model.individual_kernel.constant.sqrt())
    noise, origin = float(model.likelihood.noise), data["Entry"].min()

    def log_hazards(times):
        curves = model.mean_processes(times).mean + torch.tensor(levels)[:, None, None]
        arguments = (
            torch.tensor(times)[None],
            torch.zeros(1, 0).double(),
            curves[:, :, None, :, None],
        )
        return hazard.log_hazard(*arguments)[:, :, 0, :, 0].numpy()

    def cumulative(end):
        return np.exp(log_hazards(origin + (end - origin) * (np.arange(60) + 0.5) / 60)).mean(
            -1
        ) * (end - origin)

    results = []
    for _, rows in people:
        entry, time, has_event = rows[["Entry", "Time", "Event"]].iloc[0]
        errors = rows["Output"].to_numpy() - model.mean_processes(rows["Input"]).mean.numpy()
        squares = np.square(errors - levels[:, None, None]) / noise + np.log(2 * np.pi * noise)
        joint = (
            has_event * log_hazards(np.array([time]))[..., 0]
            - cumulative(time)
            - squares.sum(-1) / 2
        )
        reached = logsumexp(LOG_WEIGHTS[:, None] - cumulative(entry), 0)
        results.append(
            logsumexp(logsumexp(LOG_WEIGHTS[:, None] + joint, 0) - reached, b=model.proportions)
        )
    return np.array(results)


@pytest.mark.parametrize("association", [0.5, 1.5, 3.0])
def test_the_bound_is_the_likelihood_given_entry(delayed, association):
    data = delayed[0].query("ID < 70").eval("Event = Event > 0")
    known = gpytorch.kernels.ConstantKernel().double()
    known.constant = torch.tensor(1e-10)
    model = mc.MagmaClust(
        2, known.requires_grad_(False), "constant", [-0.5, 1.5], event=mc.Event(entry="Entry")
    )
    model.prepare(data)
    with torch.no_grad():
        processes_of(model).hazard.association.fill_(association)
        for _ in range(20):
            model.e_step(data)
        exact = by_quadrature(model, data)
        close(model.log_prob(data), exact, 0.05)
        assert float(model.elbo(data) - processes_of(model).hazard.log_prior()) == pytest.approx(
            exact.sum(), abs=0.5
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [1, 2])
def test_a_steep_decline_does_not_diverge(seed):
    data = decline(60, seed)
    model = mc.MagmaClust(3, event=mc.Event(entry="Entry")).fit(data, max_iter=4, tol=0)
    bounds = model.history["elbo"]
    assert bounds.between(-4 * len(data), -len(data)).all()
    assert (bounds.diff().dropna() > -0.05).all()


@pytest.mark.parametrize(
    ("score", "gain"), [(1e19, 0.0), (-1e19, 0.0), (-100.0, -1e4), (np.nan, np.nan)]
)
def test_a_collapsed_bound_has_not_converged(score, gain):
    class Collapsed(Fit):
        def __init__(self):
            self.tolerance, self.n_observations = 0.01, 100
            self.optimiser = type("Still", (), {"promise": 0.0})

        def score(self):
            return score

    assert not Collapsed().has_settled(gain)


def test_cumulative_incidence_never_falls(delayed):
    data, model = delayed
    observed = data.groupby("ID").head(1).head(20).eval("Output = Output + 3")
    times = np.random.default_rng(0).permutation(np.linspace(observed["Input"].max(), 7, 40))
    risks = model.risk(observed, times).sort_values("Input")
    rises = risks.groupby(["ID", "Cause"])[["Risk", "Lower", "Upper"]].diff().dropna()
    assert (rises > -1e-12).all(axis=None)
    assert risks.groupby(["ID", "Input"])["Risk"].sum().max() <= 1 + 1e-12


def test_a_curve_that_the_data_pin_down_has_a_finite_risk_and_finite_draws(dropout):
    """Rounding then leaves its covariance indefinite."""
    data = dropout[0].assign(Output=lambda d: d.groupby("ID")["Output"].transform("first"))
    model = mc.MagmaClust(1, "trend", "constant", event=mc.Event()).prepare(data)
    model.individual_kernel.constant, model.likelihood.noise = torch.tensor(1e8), 1e-7
    assert np.isfinite(model.risk(data.query("Input < 3"), [6.0])[["Risk", "Upper"]]).all(axis=None)
    for noise in (True, False):
        curves = model.predict(data.query("Input < 3"), np.linspace(0, 6, 14), noise)
        for id in curves.ids[:10]:
            assert (draw := curves.distribution(id).sample()).isfinite().all()
            assert curves.distribution(id).log_prob(draw).isfinite()


@pytest.mark.parametrize("transposed", [False, True])
def test_rounding_in_either_triangle_leaves_finite_draws_and_spares_the_others(transposed):
    rounding = 1e-16 * torch.tensor([[1.0, 30.0], [0.0, 1.0]], dtype=torch.float64)
    sound = torch.tensor([[4.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    both = torch.stack([rounding.T if transposed else rounding, sound])[None]
    mean = torch.zeros(1, 2, 2, 1, dtype=torch.float64)
    draws = nodes.draw(mean, both, 8)
    assert draws[:, :, 0].abs().max() < 1e-6
    close(draws[:, :, 1:], nodes.draw(mean[:, 1:], both[:, 1:], 8), 1e-9)
    factors = decompositions.posterior_cholesky(both)
    close(factors @ factors.mT, both, 1e-8)
