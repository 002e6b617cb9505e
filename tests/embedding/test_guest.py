"""The package leaves the program around it as it found it."""

import enum
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from threadpoolctl import threadpool_info

import magmaclust_torch as mc
from magmaclust_torch.inference.em import EM
from magmaclust_torch.runtime.warn import held_back, ignoring, warn

from ..support import close

IMPORT = """
import os, random, warnings
import gpytorch, numpy, pandas, scipy.stats, sklearn.cluster, sympy, torch
from torch.nn.modules import module

def settings():
    hooks = {name: dict(value) for name, value in vars(module).items() if name.endswith("_hooks")}
    classes = [dict(vars(kind)) for kind in (torch.Tensor, torch.nn.Module, gpytorch.Module)]
    states = random.getstate(), torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    options = torch.get_num_threads(), torch.get_default_dtype(), numpy.geterr()
    return hooks, classes, states, options, list(warnings.filters), dict(os.environ)

before = settings()
from magmaclust_torch import MagmaClust, read_cohort, select_model
MagmaClust(2)
for old, new in zip(before, settings()):
    assert old == new, (old, new)
"""


@pytest.fixture
def two_threads():
    count = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(count)


@pytest.mark.slow
def test_importing_and_constructing_change_nothing():
    subprocess.run([sys.executable, "-c", IMPORT], check=True)


def test_no_method_is_replaced_on_a_tensor(fitted):
    assert not [n for b in fitted.buffers() for n in vars(b) if hasattr(torch.Tensor, n)]


def test_calls_that_overlap_leave_no_filter_behind():
    before = list(warnings.filters)

    def library(index):
        with ignoring(text=str(index)):
            time.sleep(0.02 * index)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(library, range(1, 4)))
    assert warnings.filters == before


def test_a_search_holds_back_no_warning_of_another_thread():
    with held_back() as ours, ThreadPoolExecutor() as pool:
        warn("ours")
        with pytest.warns(UserWarning, match="theirs"):
            pool.submit(warn, "theirs").result()
    assert list(map(str, ours)) == ["ours"]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
def test_threads_may_share_a_model(dtype, two_threads):
    data = mc.simulate(12, 2, 6).eval("dose = ID % 3")
    kernel = gpytorch.kernels.InducingPointKernel(
        gpytorch.kernels.RBFKernel(),
        torch.linspace(0, 10, 8)[:, None],
        gpytorch.likelihoods.GaussianLikelihood(),
    )
    model = mc.MagmaClust(2, kernel, individual_params="cluster", effects="dose").to(dtype)
    model.prepare(data)

    def settings():
        modes = [module.training for module in model.modules()]
        counts = torch.get_num_threads(), [pool["num_threads"] for pool in threadpool_info()]
        return (
            list(warnings.filters),
            gpytorch.settings.sgpr_diagonal_correction.on(),
            modes,
            counts,
        )

    def call(index):
        with torch.no_grad():
            return model(data, data).mean if index % 2 else model.log_prob(data)

    expected, before = [call(0), call(1)], settings()
    with ThreadPoolExecutor(2) as pool:
        for index, result in enumerate(pool.map(call, range(24))):
            close(result, expected[index % 2], 1e-6)
    assert settings() == before
    assert all(type(p) is torch.nn.Parameter and p.dtype == dtype for p in model.parameters())


def test_a_thread_that_starts_during_a_fit_has_all_the_cores(two_threads, parts):
    counts = []

    def start_one(model):
        with ThreadPoolExecutor(1) as pool:
            counts.append(pool.submit(torch.get_num_threads).result())
        return True

    mc.MagmaClust(1).fit(parts[0], n_init=1, callback=start_one)
    assert counts == [2]


def test_enums_and_numpy_scalars_are_saved_as_plain_values(parts, tmp_path):
    words = enum.StrEnum("Words", "cluster auto matern32 log")
    options = {"mean_params": words.cluster, "inducing": words.auto, "n_latent": np.int64(1)}
    model = mc.MagmaClust(enum.IntEnum("Size", "one two").two, words.matern32, **options)
    model.prepare(parts[0]).save(tmp_path / "model.pt")
    close(mc.load(tmp_path / "model.pt").vbic(), model.vbic())


@pytest.mark.parametrize("call", [mc.MagmaClust(2).fit, mc.select_model, mc.select_n_clusters])
def test_too_long_a_series_is_refused_before_any_work(call, monkeypatch):
    monkeypatch.setattr(EM, "__init__", None)
    times = np.tile(np.arange(15_000.0), 12)
    data = pd.DataFrame({"ID": np.repeat(range(12), 15_000), "Input": times, "Output": times % 7})
    with pytest.raises(ValueError, match="15,000 observations"):
        call(data)


def test_shuffled_rows_without_ids_do_not_keep_each_others_memberships():
    data = mc.simulate(30, 2, 5, common_grid=True)
    x, y = (torch.tensor(data[name].to_numpy()).view(30, 5) for name in ("Input", "Output"))
    mask, order = torch.ones(30, 5, dtype=bool), torch.arange(30).roll(7).flip(0)
    model = mc.MagmaClust(2).fit(cohort := mc.Cohort.from_padded(x, y, mask))
    bound, memberships = model.elbo(cohort).item(), model.memberships().to_numpy()
    shuffled = mc.Cohort.from_padded(x[order], y[order], mask)
    assert model.elbo(shuffled).item() == pytest.approx(bound, abs=0.1)
    assert model.e_step(shuffled).elbo(shuffled).item() == pytest.approx(bound, abs=0.1)
    close(model.memberships().to_numpy(), memberships[order], 0.02)
    # An encoder's outputs differ at every step.
    model.e_step(mc.Cohort.from_padded(x, y + 1e-3, mask))
    close(model.memberships().to_numpy(), memberships, 0.02)

    personal = mc.MagmaClust(2, individual_params="individual").prepare(cohort)
    with pytest.raises(ValueError, match="Shuffled rows need their `ids`"):
        personal.e_step(shuffled)
