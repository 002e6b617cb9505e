"""Fitting candidates side by side, with joblib."""

from __future__ import annotations

import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import joblib

from . import threads

_MOST = 8  # No search has work for more.
_START = 5.0  # Seconds that new workers take to import PyTorch.


def count_workers(n_jobs: int | None) -> int:
    """Read `n_jobs` as joblib does. None is the caller's threads, within any quota of cores."""
    if n_jobs is None:
        usual = min(threads.available(), joblib.cpu_count(), _MOST)
        configured = joblib.parallel.get_active_backend()[1]
        return usual if configured is None else joblib.effective_n_jobs(configured)
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(
            f"`n_jobs` must be a number of processes, or -1 for one on each core, not {n_jobs!r}."
        )
    return joblib.effective_n_jobs(int(n_jobs))


class Workers:
    """Calls one function on batches of items. Each result is the same wherever it is made."""

    def __init__(self, function: Callable[[Any], Any], count: int, is_asked: bool = True) -> None:
        """Unless their number `is_asked` for, they start once the work has cost what they do."""
        self.function, self.count = function, count
        self._patience = 0.0 if is_asked or _are_running() else _START

    def map(self, items: Sequence[Any]) -> Iterator[Any]:
        """Yield the function of each item, in order."""
        done = 0
        while self._patience > 0 and done < len(items):
            began, result = time.perf_counter(), self.function(items[done])
            self._patience, done = self._patience - (time.perf_counter() - began), done + 1
            yield result
        if min(self.count, len(items) - done) > 1:
            parallel = joblib.Parallel(
                self.count,
                return_as="generator",
                batch_size=1,
                max_nbytes=None,
                initializer=_end_with_parent,
            )
            # Pickling fails in many ways. An error of the function's own comes again below.
            with suppress(Exception):
                for result in parallel(map(joblib.delayed(self.function), items[done:])):
                    done += 1
                    yield result
            self.count = self.count if done == len(items) else 1
        yield from map(self.function, items[done:])


def _are_running() -> bool:
    return any(child.name.startswith("Loky") for child in multiprocessing.active_children())


def _end_with_parent() -> None:
    """Let a worker go when the program that started it is killed, and not minutes later."""

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()
