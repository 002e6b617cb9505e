"""Filtering a long series gives what its dense matrix does, and never makes that matrix."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from magmaclust_torch.core import solvers
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.fitting.fit_in_progress import start_fit
from magmaclust_torch.fitting.residual_statistics import residual_variances
from magmaclust_torch.fitting.settings import Settings
from magmaclust_torch.fitting.starts import subsample
from magmaclust_torch.inference import long_series
from magmaclust_torch.inference.em import EM
from magmaclust_torch.prediction.forecaster import affordable
from magmaclust_torch.runtime import memory
from magmaclust_torch.runtime.ranks import Ranks

from ..support import close


def series(lengths, common=False, origin=0.0):
    random, parts = np.random.default_rng(0), []
    for person, length in enumerate(lengths):
        t = np.linspace(0, 10, length) if common else random.uniform(0, 10, length).round(2)
        own = random.normal(0, 0.3) + 0.3 * np.sin(t * random.uniform(1, 3) + person)
        y = 2 * np.sin(t / 2 + 2 * (person % 2)) + own + random.normal(0, 0.3, length)
        parts.append(pd.DataFrame({"ID": person, "Input": origin + t, "Output": y}))
    return pd.concat(parts, ignore_index=True)


def prepared(data, device="cpu", inducing=30, **options):
    model = mc.MagmaClust(2, inducing=inducing, **{"individual_kernel": "matern32"} | options)
    model.to(device).prepare(data)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.arange(parameter.numel()).sin().view_as(parameter).to(parameter) / 9
    return model


def everything(model, data, is_filtered):
    em = EM(as_panel(data), model._processes, model.state.inducing, None, Ranks())
    em.set_memberships(model.state.memberships)
    assert any(map(em.layout.is_long, em.layout.chunks)) == is_filtered
    em.update_memberships()
    gradients = torch.autograd.grad(em.objective(), list(model.parameters()))
    tensors = (em.objective(), em.memberships, *gradients)
    return np.concatenate([*(t.detach().cpu().flatten() for t in tensors), residual_variances(em)])


def both(model, data, monkeypatch):
    filtered = everything(model, data, True)
    monkeypatch.setattr(long_series, "_LONG", 10_000)
    return filtered, everything(model, data, False)


@pytest.mark.parametrize(
    "options",
    [
        {"individual_kernel": "matern12 + constant"},
        {"individual_kernel": "matern32 + linear", "individual_params": "cluster"},
        {"individual_kernel": "matern52 + trend(degree=2)", "mean_params": "cluster"},
        {"individual_kernel": "shapes + matern12 + varying(noise)", "individual_scale": True},
        {"individual_kernel": "varying(matern32) + warped(matern52)", "transform": "learnt"},
        {"individual_kernel": "varying(warped(matern12) + shapes)", "individual_params": "cluster"},
        {"individual_kernel": "matern32", "likelihood": "student", "individual_scale": True},
    ],
    ids=lambda options: options["individual_kernel"],
)
def test_the_bound_and_its_gradient_are_the_dense_ones(options, monkeypatch, device):
    data = series([260, 224, 205, 1, 30, 7])
    close(*both(prepared(data, device, **options), data, monkeypatch), 1e-4)


@pytest.mark.parametrize("budget", [0, 100_000], ids=["streamed", "without the graph"])
def test_in_little_memory(budget, monkeypatch):
    data = series([260, 224, 205, 12])
    monkeypatch.setattr(memory, "resident_bytes", lambda device: budget)
    close(*both(prepared(data), data, monkeypatch), 1e-4)


def test_on_a_common_grid_far_from_the_origin(monkeypatch):
    data = series([230] * 5, common=True, origin=1.7e9)
    close(*both(prepared(data), data, monkeypatch), 1e-4)


def test_with_covariates_and_in_float32(monkeypatch):
    data = series([260, 224, 205, 210]).eval("dose = Input % 1").eval("w = 1 + ID")
    model = prepared(data, effects="dose", weights="w").float()
    close(*both(model, data, monkeypatch), 2e-2)


def test_gradients_reach_the_inputs(monkeypatch):
    data, found = series([260, 224, 205]), []
    ids, x, y = (torch.tensor(data[name].to_numpy()) for name in data)
    cohort = mc.Cohort.from_tensors(ids, x.requires_grad_(), y)
    model = prepared(cohort)
    for limit in (100, 10_000):
        monkeypatch.setattr(long_series, "_LONG", limit)
        found.append(torch.autograd.grad(model.elbo(cohort), x, retain_graph=True)[0])
    close(*found, 1e-4)


def test_a_gradient_has_the_same_digits_whichever_thread_filtered():
    data = series([260, 224, 205])
    model = prepared(data, individual_kernel="matern32 + constant")

    def evaluated(n_earlier_nodes):
        for _ in range(n_earlier_nodes):
            torch.ones(1, requires_grad=True).neg()
        em = EM(as_panel(data), model._processes, model.state.inducing, None, Ranks())
        em.set_memberships(model.state.memberships)
        assert em.cohort_pass.kept
        return em

    def gradient(n_earlier_nodes):
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            em = first.submit(evaluated, n_earlier_nodes).result()
            second.submit(evaluated, 5000 - n_earlier_nodes).result()
            bound = second.submit(em.objective).result()
        return [own.tolist() for own in torch.autograd.grad(bound, list(model.parameters()))]

    assert gradient(0) == gradient(5000)


def test_with_too_few_inducing_points_the_bound_only_falls(monkeypatch):
    data = series([260, 224, 205, 210])
    filtered, dense = both(prepared(data, inducing=4), data, monkeypatch)
    assert filtered[0] < dense[0] - 1


@pytest.mark.parametrize(
    "options",
    [{"individual_kernel": "matern12 + rbf"}, {"inducing": None}],
    ids=str,
)
def test_other_models_stay_dense(options):
    data = series([210, 205], common=True)
    assert np.isfinite(everything(prepared(data, **options), data, False)).all()


def test_a_whole_fit_inverts_no_series(monkeypatch):
    data = series([300] * 8)
    monkeypatch.setattr(solvers, "invert", None)
    model = mc.MagmaClust(2, individual_kernel="matern52 + constant").fit(data)
    assert adjusted_rand_score(np.arange(8) % 2, model.memberships().idxmax(axis=1)) == 1
    assert model.individual_process.likelihoods[0].noise.item() == pytest.approx(0.09, rel=0.1)


def test_too_few_points_of_ones_own_are_warned_of():
    data, options = series([230] * 8), {"individual_kernel": "matern12"}
    data["Output"] += 2 * np.sin(6 * data["Input"])
    with pytest.warns(UserWarning, match='more inducing points. Use inducing="auto"'):
        mc.MagmaClust(1, inducing=10, **options).fit(data, n_init=1)
    mc.MagmaClust(1, inducing=60, **options).fit(data, n_init=1)


@pytest.mark.parametrize("common", [False, True])
def test_the_start_keeps_some_points_of_everybody(common):
    data = pd.concat([series([1600] * 4, common), series([0, 0, 0, 0, 5])])
    model = mc.MagmaClust(2, individual_kernel="matern32")
    sample = subsample(start_fit(as_panel(data), model._processes, "auto", Settings(), Ranks()))
    assert sample.lengths[:4] == pytest.approx([200] * 4, rel=0.2)
    assert sample.lengths[4] == 5
    assert not common or len(sample.grid) == sample.lengths[0] + 5


def test_diagnostics_take_fewer_individuals_only_if_most_are_long():
    def count(lengths, kernel):
        model = prepared(series([30, 30]), individual_kernel=kernel)
        return affordable(model._processes, model.state, as_panel(series(lengths)), 600)

    assert count([2000, 2000, 10], "rbf") < 20 < count([2000, 2000, 10], "matern32")
    assert count([2000, 100, 10], "rbf") == 600


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"individual_kernel": "matern52 + linear", "individual_params": "cluster"},
        {"individual_scale": True, "transform": "learnt"},
        {"likelihood": "student"},
        {"limits": (-1.5, None), "individual_scale": True},
    ],
    ids=str,
)
@pytest.mark.slow
def test_forecasts_and_residuals_are_the_dense_ones(options, monkeypatch, device):
    data, at = series([75, 66, 7]), np.array([-1, 0.005, 3.3, 9, 12])
    data["Output"] = data["Output"].clip(-1.5)
    monkeypatch.setattr(long_series, "_LONG", 60)
    model = prepared(data, device, **options).e_step(data)

    def answers():
        prediction = model.predict(data, at)
        separate = model.predict(data, data[::20].eval("Input = Input + 0.003"))
        outliers = model.outliers(data)
        tables = (
            prediction.to_frame(by_cluster=True).select_dtypes("number"),
            separate.to_frame().select_dtypes("number"),
            model.memberships(data),
            outliers.individuals.select_dtypes("number"),
            outliers.observations.select_dtypes("number"),
            model.mean_bands(data, at).select_dtypes("number"),
            model.log_prob(data).detach().cpu(),
            prediction.distribution(0).log_prob(torch.zeros(5, device=device)).detach().cpu(),
        )
        return np.concatenate([np.ravel(table) for table in tables])

    with monkeypatch.context() as patch:
        patch.setattr(
            solvers.DenseSolver, "__init__", no_more_than(60, solvers.DenseSolver.__init__)
        )
        filtered = answers()
    monkeypatch.setattr(long_series, "_LONG", 10_000)
    close(filtered, answers(), 1e-3)


def no_more_than(size, constructor):
    def checked(self, covariance, *others, **named):
        assert covariance.shape[-1] <= size
        constructor(self, covariance, *others, **named)

    return checked
