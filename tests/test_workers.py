"""Searches in other processes: the same results, and no harm to the program that started them."""

import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import gpytorch
import joblib
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.runtime.workers import Workers, count_workers

from .kernels.zoo import Deep
from .support import close

pytestmark = pytest.mark.slow


def test_n_jobs_is_read_as_in_scikit_learn(monkeypatch):
    assert [count_workers(n) for n in (1, 3, -1)] == [1, 3, joblib.cpu_count()]
    with joblib.parallel_config(n_jobs=5):
        assert count_workers(None) == 5
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert count_workers(None) == 1
    with pytest.raises(ValueError, match="`n_jobs` must be"):
        mc.select_model(mc.simulate(), n_jobs=0)


def test_the_number_of_workers_changes_no_search(parts):
    assert os.getpid() not in Workers(lambda _: os.getpid(), 2).map([0, 1])
    drawn = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RFFKernel(5))
    candidates = {"n_clusters": [1, 2], "transform": "learnt", "individual_kernel": ["rbf", drawn]}
    alone, shared = (mc.select_model(parts[0], candidates=candidates, n_jobs=n) for n in (1, 2))
    assert shared.table.drop(columns="seconds").equals(alone.table.drop(columns="seconds"))
    close(shared.predict(*parts[1:]).variance, alone.predict(*parts[1:]).variance, 0)
    alone, shared = (mc.select_n_clusters(parts[0], [1, 2, 3], n_jobs=n) for n in (1, 2))
    assert shared.table.equals(alone.table)
    assert shared.best.memberships().equals(alone.best.memberships())


def test_what_cannot_be_pickled_or_kills_its_worker_is_done_here(parts):
    here, lock = os.getpid(), threading.Lock()
    for function in (
        lambda item: (item, os.getpid(), lock.locked()),
        lambda item: (item, os.getpid(), threading.Lock()),
        lambda item: (item, here) if os.getpid() == here else os._exit(1),
    ):
        assert [result[:2] for result in Workers(function, 2).map([0, 1])] == [(0, here), (1, here)]
    with pytest.raises(ZeroDivisionError):
        list(Workers(lambda item: 1 / item, 2).map([1, 0]))
    kernel = Deep(torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(1, 2)))
    options = {"candidates": {"n_clusters": [1, 2]}, "individual_kernel": kernel, "tol": 0.1}
    assert set(mc.select_model(parts[0], n_jobs=2, **options).table["status"]) == {"complete"}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("signal", [2, 9])
def test_workers_end_with_an_interrupted_or_killed_program(signal):
    program = (
        "import os, signal, time; from magmaclust_torch.runtime.workers import Workers\n"
        "signal.signal(2, signal.default_int_handler)  # A background job inherits none.\n"
        "list(Workers(lambda _: print(os.getpid(), flush=True) or time.sleep(999), 2).map([0, 1]))"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        states = [Path(f"/proc/{int(parent.stdout.readline())}/stat") for _ in range(2)]
        parent.send_signal(signal)

    def is_alive(state):
        try:
            return state.read_text().split()[2] != "Z"
        except OSError:
            return False

    for _ in range(600):
        if not any(map(is_alive, states)):
            break
        time.sleep(0.1)
    assert not any(map(is_alive, states))


def test_a_library_that_is_loaded_late_is_held_to_one_thread_too():
    program = (
        "import numpy, threadpoolctl; from magmaclust_torch.runtime import threads\n"
        "with threads.limited(): pass\n"
        "import scipy.linalg, sklearn.cluster; threadpoolctl.threadpool_limits(2)\n"
        "with threads.limited(): print({p['num_threads'] for p in threadpoolctl.threadpool_info()})"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "{1}"
