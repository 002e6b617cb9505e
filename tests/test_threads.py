"""Results do not depend on the workers, and the caller's settings survive."""

import multiprocessing
import os

import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.inference import layout
from magmaclust_torch.runtime import memory, workers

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


@pytest.mark.slow
def test_a_search_in_other_processes_is_the_same(parts, threads, monkeypatch):
    candidates = {"n_clusters": [1, 2], "transform": "learnt", "individual_scale": [False, True]}
    threads(1)
    alone = mc.select_model(parts[0], candidates=candidates)
    threads(2)
    monkeypatch.setattr(workers, "_START_UP", 0.0)
    monkeypatch.setattr(workers, "_warm_until", 0.0)
    shared = mc.select_model(parts[0], candidates=candidates)
    assert shared.table.drop(columns="seconds").equals(alone.table.drop(columns="seconds"))
    close(shared.predict(*parts[1:]).variance, alone.predict(*parts[1:]).variance, 0)
    with workers.Workers(lambda _: os.getpid()) as pool:
        assert os.getpid() not in pool.map([0, 1])


def test_one_long_series_does_not_make_the_means_exact():
    frame = mc.simulate(301, n_points=6, grid_size=240)
    long = mc.simulate(1, n_points=150, grid_size=240).assign(ID=0)
    model = mc.MagmaClust().prepare(mc.collate([frame, long]), init=[0, 1, 2] * 100 + [0, 1])
    assert len(model.state.inducing) < 100


@pytest.mark.parametrize("may_fork", [True, False])
@pytest.mark.slow
def test_the_number_of_workers_changes_no_search(parts, threads, monkeypatch, may_fork):
    threads(1)
    fixed = {"transform": None, "likelihood": None, "mean_kernel": "rbf", "tol": 0.05}
    alone = mc.select_n_clusters(parts[0], [1, 2, 3], **fixed)
    threads(2)
    monkeypatch.setattr(workers, "_may_fork", lambda: may_fork)
    monkeypatch.setattr(workers, "_START_UP", 0.0)
    monkeypatch.setattr(workers, "_warm_until", 0.0)
    shared = mc.select_n_clusters(parts[0], [1, 2, 3], **fixed)
    assert shared.table.equals(alone.table)
    assert shared.best.memberships().equals(alone.best.memberships())


def test_what_cannot_be_sent_back_is_made_here_and_no_process_is_left(threads):
    threads(2)
    before = set(multiprocessing.active_children())
    with workers.Workers(lambda item: lambda: (item, os.getpid())) as pool:
        assert [made() for made in pool.map([0, 1])] == [(0, os.getpid()), (1, os.getpid())]
    assert set(multiprocessing.active_children()) <= before
