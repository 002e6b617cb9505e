"""Using the cores. The matrices are too small for threads inside an operation, which only spin."""

from __future__ import annotations

import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

import torch

from . import threads

_START_UP = 4.0  # Seconds in which a new process imports torch.
_MOST = 8  # Each holds its own copy of torch, and no search has work for more.
_warm_until = 0.0
_IDLE = 60.0  # Seconds for which the processes wait for more work.


def each(function: Callable[[Any], Any], items: Sequence[Any], device: Any = None) -> Iterator[Any]:
    """Yield `function` of each item, in order. Once that looks long, other processes help.

    There are as many as the caller had threads, and each result is the same wherever it is made.
    """
    count = min(threads.available(), _MOST) if torch.device(device or "cpu").type == "cpu" else 1
    began, done = time.perf_counter(), 0
    while done < len(items):
        left, now = len(items) - done, time.perf_counter()
        is_long = (now - began) * left > 2 * _START_UP * max(done, 1)
        if min(count, left) > 1 and (is_long or now < _warm_until):
            # What cannot be sent, or a system without processes, is left to this one.
            with suppress(pickle.PickleError, BrokenExecutor, OSError):
                for result in _in_processes(function, items[done:], count):
                    done += 1
                    yield result
            count = 1
        else:
            yield function(items[done])
            done += 1


def _in_processes(
    function: Callable[[Any], Any], items: Sequence[Any], count: int
) -> Iterator[Any]:
    global _warm_until
    from joblib import Parallel, delayed, parallel_config

    with parallel_config(
        "loky", inner_max_num_threads=1, idle_worker_timeout=_IDLE, max_nbytes=None
    ):
        yield from Parallel(count, return_as="generator", batch_size=1)(
            map(delayed(function), items)
        )
    _warm_until = time.perf_counter() + _IDLE
