import pytest

import magmaclust_torch as mc
from benchmarks import joint_models


@pytest.fixture(scope="session")
def dropout():
    data = joint_models.simulate(120, 1)
    return data, mc.MagmaClust(2, "trend", "trend", event=mc.Event(effects="arm")).fit(data)


@pytest.fixture(scope="session")
def delayed():
    data, event = joint_models.simulate(150, 1, True), mc.Event(entry="Entry", effects="arm")
    return data, mc.MagmaClust(2, "trend", "trend", event=event).fit(data, n_init=1)
