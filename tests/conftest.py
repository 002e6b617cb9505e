import importlib
import os

import pytest
import torch
from hypothesis import settings

import magmaclust_torch as mc

from .support import SHARED, split

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]
if os.environ.get("EMULATE_DEVICE"):  # See `test_devices.py`.
    DEVICES = [str(importlib.import_module("tests.emulated").DEVICE)]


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
