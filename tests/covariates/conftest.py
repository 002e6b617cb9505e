import pytest

import magmaclust_torch as mc
from benchmarks import trials


@pytest.fixture(scope="session")
def trial():
    return trials.simulate(200, seed=1, slope=0.8)


@pytest.fixture(scope="session")
def model(trial):
    """A model that tests must not change."""
    return mc.MagmaClust(2, **trials.OPTIONS).fit(trial)
