"""Everything on the `device`, against the CPU; and, where that is emulated, its memory."""

import gc

import gpytorch
import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import families, joint_models, trials
from magmaclust_torch.cli.main import main
from magmaclust_torch.inference.footprint import filtered_footprint, footprint
from magmaclust_torch.model.base import processes_of

from .embedding.cases import waves
from .support import close


@pytest.fixture
def other(device):
    if device == "cpu":
        pytest.skip("there is no second device; test_devices.py runs this on an emulated one")
    return device


@pytest.fixture
def backend(other):
    if not other.startswith("emulated"):
        pytest.skip("only the emulated device counts its bytes exactly")
    gc.collect()
    return torch.emulated


def everything(name, options, device, folder):
    frame, new = families.simulate(name, 16, 4), families.simulate(name, 4, 4, seed=1)
    model = mc.MagmaClust(2, **families.FAMILIES[name][0], **options).to(device)
    model.fit(frame, n_init=1, tol=0.1).save(folder / "model.pt")
    model = mc.load(folder / "model.pt").to(device)
    x, y = (torch.tensor(new[c].to_numpy(float)).view(4, 4).to(device) for c in ("Input", "Output"))
    batch = mc.Cohort.from_padded(x.requires_grad_(), y, x < 9)
    model.e_step(batch, x[:, :2], n_total=16).elbo(batch, x[:, :2], n_total=16).backward()
    model.partial_fit(new, n_total=16)
    tables = [
        mc.evaluate(model.predict(new[::2], new), new),
        model.outliers(new).observations[["expected", "p_value"]],
        model.mean_bands(frame, [2.0]),
    ]
    means = model.mean_processes(x[0], differentiable=True).mean
    tensors = (tensor.detach().cpu().numpy() for tensor in (x.grad, means, model.log_prob(batch)))
    return np.concatenate([np.ravel(part).astype(float) for part in (*tables, *tensors)])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("learnt", {"mean_kernel": "warped(rbf)", "individual_params": "cluster"}),
        ("ordinal", {"individual_kernel": "trend"}),
        ("limits", {"individual_kernel": "shapes(rank=2)", "individual_scale": True}),
    ],
)
def test_results_are_those_of_the_cpu(name, options, other, tmp_path):
    close(*(everything(name, options, device, tmp_path) for device in (other, "cpu")), 1e-5)


def test_a_search_and_its_diagnostics(other):
    frame = families.simulate("gaussian", 16, 4)
    fixed = {"individual_kernel": "constant", "mean_kernel": "rbf", "transform": None}
    ours, theirs = (mc.select_n_clusters(frame, [2], device=d, **fixed) for d in (other, "cpu"))
    close(ours.table["vbic"], theirs.table["vbic"], 1e-4)
    close(*(own.best.diagnostics(frame, 1).clusters["jaccard"] for own in (ours, theirs)))


def test_covariates_and_an_average(other):
    frame = trials.simulate(16, slope=2.0).eval("w = 1 + ID % 2")
    frame["known"] = frame["Cluster"].where(frame["ID"] < 5)
    options = trials.OPTIONS | {"n_clusters": 2, "weights": "w", "labels": "known", "tol": 0.1}
    results = []
    for device in (other, "cpu"):
        found = mc.select_model(frame, candidates={"transform": [None]}, device=device, **options)
        tables = found.best.coefficients()[:6], found.best.compare(frame, "later")
        scores = mc.evaluate(found.predict(frame[::2], frame), frame)
        results.append(
            np.r_[scores.mean(), *(own[["estimate", "se"]].to_numpy().ravel() for own in tables)]
        )
    close(*results, 1e-3)


@pytest.mark.filterwarnings("ignore:The cause")
def test_an_event_and_its_risks(other):
    frame, results = joint_models.simulate(16, 0, True), []
    for device in (other, "cpu"):
        model = mc.MagmaClust(1, "trend", "constant", event=mc.Event(effects="arm")).to(device)
        model.prepare(frame).e_step(frame).elbo(frame).backward()
        gradient = model.hazard.association.grad.cpu().numpy().ravel()
        risks = model.risk(frame.head(5), [6.0]).iloc[:, -3:].to_numpy().ravel()
        results.append(np.r_[gradient, risks])
    close(*results, 1e-5)


def test_priors_with_vector_parameters_move_with_the_model(other):
    x, y, _ = waves(size=6)
    cohort = mc.Cohort.from_padded(torch.stack([x, x.flip(1)], -1), y, y < 99)
    ones, priors = torch.ones(2), gpytorch.priors
    for prior in (priors.LogNormalPrior(ones, ones), priors.UniformPrior(0 * ones, 99 * ones)):
        kernel = gpytorch.kernels.RBFKernel(ard_num_dims=2, lengthscale_prior=prior)
        model = mc.MagmaClust(1, individual_kernel=kernel).prepare(cohort)
        close(model.elbo(cohort), model.to(other).elbo(cohort))


def test_the_command_for_owners_of_a_gpu(other, capsys):
    assert main(["check-device", "--device", other, "--individuals", "12"]) == 0
    assert "a speed-up of" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("size", "rank", "length", "options"),
    [
        (2, 60, 3, {}),
        (8, 60, 4, {"individual_params": "cluster", "mean_params": "cluster"}),
        (8, 100, 10, {}),
        (3, 8, 40, {"individual_kernel": "trend + varying(matern32)"}),
        (4, 20, 10, {"likelihood": "student"}),
    ],
)
def test_the_formula_bounds_the_measured_peak(size, rank, length, options, backend, other):
    frame = mc.simulate(300, 2, length, grid_size=None)
    inducing = torch.linspace(0, 10, rank)
    model = mc.MagmaClust(size, inducing=inducing, **options).prepare(
        frame, init=np.arange(300) % size
    )
    model.to(other)
    for width, call in [
        (0, lambda: model.elbo(frame).backward()),
        (50, lambda: model(frame, np.linspace(0, 10, 50)).mean),
    ]:
        backend.peak = before = backend.used
        with torch.set_grad_enabled(not width):
            call()
        formula = footprint(processes_of(model), rank, width, "likelihood" in options)
        ratio = (backend.peak - before) / (8 * 300 * formula(length, 1))
        print(f"{ratio:.2f}", end=" ")
        assert (0.05 if width else 0.2) < ratio < 1


@pytest.mark.parametrize(
    ("rank", "options"),
    [
        (60, {"individual_kernel": "matern12"}),
        (10, {"individual_kernel": "shapes + varying(matern52)", "individual_params": "cluster"}),
    ],
)
def test_long_series_have_the_cpus_bound_within_their_formula(rank, options, backend, other):
    frame = mc.simulate(6, 2, 256, grid_size=None)
    model = mc.MagmaClust(3, inducing=torch.linspace(0, 10, rank), **options)
    expected = model.prepare(frame, init=np.arange(6) % 3).elbo(frame)
    model.to(other)
    backend.peak = before = backend.used
    (bound := model.elbo(frame)).backward()
    close(bound, expected)
    formula = filtered_footprint(processes_of(model), rank)
    assert 0.2 < (backend.peak - before) / (8 * 6 * formula(256, 1)) < 1


@pytest.mark.parametrize("hidden", [0, 0.9])
def test_a_small_device_is_not_overrun_and_a_full_one_is_tried_again(
    hidden, backend, other, monkeypatch
):
    frame = mc.simulate(400, 2, 4, grid_size=None)
    model = mc.MagmaClust(6, inducing=torch.linspace(0, 10, 40), individual_params="cluster")
    expected = model.prepare(frame, init=np.arange(400) % 6).elbo(frame)
    monkeypatch.setattr(backend, "size", backend.used + 80 * 2**20)
    monkeypatch.setattr(backend, "hidden", int(hidden * 80 * 2**20))
    monkeypatch.setattr(backend, "refusals", 0)
    close(model.to(other).elbo(frame), expected)
    assert bool(backend.refusals) == bool(hidden)
