import gc
import importlib
import os

import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

import magmaclust_torch as mc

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
