import gc
import importlib
import os
from dataclasses import replace

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

import magmaclust_torch as mc
from magmaclust_torch.fitting import linear_response, loop
from magmaclust_torch.fitting.settings import Settings
from magmaclust_torch.likelihoods import family
from magmaclust_torch.prediction.forecaster import Forecaster

from .support import N_DRAWS, SHARED, split

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=N_DRAWS, database=None
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The cores are taken, so further threads would only spin, here and in child processes.
    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)
    torch.set_num_threads(1)


DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
if os.environ.get("EMULATE_DEVICE"):  # See `test_devices.py`.
    DEVICES = [str(importlib.import_module("tests.emulated").DEVICE)]


def pytest_collection_modifyitems(items):
    """Begin with the longest test, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: "pass_on_an_emulated_device" not in item.name)


def pytest_collection_finish():
    """Spare the garbage collector the million objects that the imports made."""
    gc.freeze()


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def rough_forecasts(monkeypatch):
    """Settle a new individual's sites to three digits, and take quantiles from fewer draws."""
    monkeypatch.setattr(Forecaster, "tolerance", 1e-5)
    monkeypatch.setattr(family, "_DRAWS", 800)


@pytest.fixture
def rough_standard_errors(monkeypatch):
    """Take one short climb before the curvature is measured."""
    for name, value in {"_ROUNDS": 1, "_RESTARTS": 1, "_STEPS": 3, "_SWEEPS": 3}.items():
        monkeypatch.setattr(linear_response, name, value)


@pytest.fixture
def rough_starts(monkeypatch):
    """Take few steps from the first guess, and on any simpler problem that a fit starts from."""
    monkeypatch.setattr(loop, "COLD_STEPS", 3)
    monkeypatch.setattr(loop, "_START_ITERATIONS", 2)


@pytest.fixture
def rough_fits(monkeypatch, rough_starts, rough_forecasts, rough_standard_errors):
    """Stop all fits early and without moves, for tests of what is done with a fit."""
    checked = Settings.checked

    def loosened(*arguments, **options):
        settings = checked(*arguments, **options)
        return replace(settings, tol=max(settings.tol, 0.01))

    monkeypatch.setattr(Settings, "checked", loosened)
    monkeypatch.setattr(loop, "escape", lambda fit: False)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip(f"the real cohorts are not in {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def parts():
    """Training rows, and the observed and target rows of new individuals."""
    return split(mc.simulate(36, 2, 10, seed=0, grid_size=25), n_training=30, n_observed=6)


@pytest.fixture(scope="session")
def fitted(parts):
    """A model that tests must not change."""
    return mc.MagmaClust(2).fit(parts[0])
