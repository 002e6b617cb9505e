"""Results do not depend on the workers, and the caller's settings survive."""

import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.inference import layout
from magmaclust_torch.runtime import memory

from .support import close


@pytest.fixture
def threads():
    former = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(former)


@pytest.mark.parametrize("resident", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"individual_params": "cluster", "individual_scale": True}]
)
def test_threads_change_no_digit(options, resident, threads, monkeypatch):
    frame = mc.simulate(60, 2, 8, grid_size=None)
    options = options | {"n_clusters": 2, "inducing": 8}
    plain = mc.MagmaClust(**options).fit(frame, n_init=1, tol=0.01)
    monkeypatch.setattr(layout, "_THREADED", 0)
    monkeypatch.setattr(memory, "_CPU_CHUNK", 1000)
    monkeypatch.setattr(memory, "_CPU_RESIDENT_BYTES", 2**28 * resident)
    bounds = []
    for count in (1, 3):
        threads(count)
        model = mc.MagmaClust(**options).fit(frame, n_init=1, tol=0.01)
        bounds.append(model.history["elbo"].tolist())
        assert torch.get_num_threads() == count
    assert bounds[0] == bounds[1]
    close(bounds[0][-1], plain.history["elbo"].iloc[-1], 0.01 * (not resident) + 1e-6)


def test_an_error_leaves_the_threads_as_they_were(threads):
    threads(3)
    with pytest.raises(ValueError, match="more clusters"):
        mc.MagmaClust(9).fit(mc.simulate(4))
    assert torch.get_num_threads() == 3


def test_one_long_series_does_not_make_the_means_exact():
    frame = mc.simulate(301, n_points=6, grid_size=240)
    long = mc.simulate(1, n_points=150, grid_size=240).assign(ID=0)
    model = mc.MagmaClust().prepare(mc.collate([frame, long]), init=[0, 1, 2] * 100 + [0, 1])
    assert len(model.state.inducing) < 100
