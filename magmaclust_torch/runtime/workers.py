"""Using the cores. The matrices are too small for threads inside an operation, which only spin."""

from __future__ import annotations

import gc
import io
import multiprocessing
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, Self

import torch

from . import threads, warn

_START_UP = 4.0  # Seconds in which a new process imports torch.
_MOST = 8  # No search has work for more.
_IDLE = 60.0  # Seconds for which such processes wait for more work.
_warm_until = 0.0
_inherited: Any = None  # In a forked process, what it is to call.


class Workers:
    """Calls one function on batches of items, in as many processes as the caller had threads.

    Each result is the same wherever it is made. Forked processes start at once. Where forking is
    unsafe, new interpreters help once the work looks long.
    """

    def __init__(self, function: Callable[[Any], Any], are_allowed: bool = True) -> None:
        self.function, self.count = function, min(threads.available(), _MOST) if are_allowed else 1
        self._began = time.perf_counter()
        self._pool: ProcessPoolExecutor | None = None
        self._children: set[Any] = set()

    def map(self, items: Sequence[Any]) -> Iterator[Any]:
        """Yield the function of each item, in order."""
        done = 0
        while done < len(items):
            if min(self.count, len(items) - done) > 1 and (results := self._sent(items[done:])):
                # What cannot be sent, or a system without processes, is left to this one.
                with suppress(pickle.PickleError, BrokenExecutor, OSError):
                    for result in results:
                        done += 1
                        yield result
                    return
                self.count = 1
            else:
                yield self.function(items[done])
                done += 1

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        if self._pool is not None:
            for child in self._children:  # After Ctrl-C they may be far from done.
                child.kill()
            self._pool.shutdown(cancel_futures=True)

    def _sent(self, items: Sequence[Any]) -> Iterator[Any] | None:
        if self._pool is None and _may_fork():
            with suppress(OSError), warn.only_caller() as is_alone:
                if is_alone:  # Or another thread may hold a lock that a child would wait for.
                    self._fork()
        if self._pool is not None:
            return self._in_forked(self._pool, items)
        now = time.perf_counter()
        is_long = now - self._began > _START_UP or now < _warm_until
        return self._in_new_interpreters(items) if is_long else None

    def _fork(self) -> None:
        before, context = (
            set(multiprocessing.active_children()),
            multiprocessing.get_context("fork"),
        )
        pool = ProcessPoolExecutor(self.count, context, _become_worker, (self.function,))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This process .* is multi-threaded")
            pool.submit(int)
        self._pool, self._children = pool, set(multiprocessing.active_children()) - before

    def _in_forked(self, pool: ProcessPoolExecutor, items: Sequence[Any]) -> Iterator[Any]:
        yield from map(pickle.loads, pool.map(_call, map(_dumps, items)))

    def _in_new_interpreters(self, items: Sequence[Any]) -> Iterator[Any]:
        global _warm_until
        from joblib import Parallel, delayed, parallel_config

        with parallel_config(
            "loky", inner_max_num_threads=1, idle_worker_timeout=_IDLE, max_nbytes=None
        ):
            yield from Parallel(self.count, return_as="generator", batch_size=1)(
                map(delayed(self.function), items)
            )
        _warm_until = time.perf_counter() + _IDLE


def _may_fork() -> bool:
    """Autograd's threads for a GPU do not survive a fork, nor do the libraries of macOS."""
    has_gpu = torch.cuda.is_available() or torch.xpu.is_available()
    return sys.platform == "linux" and not (has_gpu or multiprocessing.current_process().daemon)


def _become_worker(function: Callable[[Any], Any]) -> None:
    global _inherited
    _inherited = function
    gc.freeze()  # A collection would touch, and so copy, all that it shares with its parent.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threads.keep_to_one()
    warn.forget_callers()


def _call(item: bytes) -> bytes:
    return _dumps(_inherited(pickle.loads(item)))


class _Pickler(pickle.Pickler):
    """Sends tensors as arrays; torch would write an archive, or share memory, for each."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is torch.Tensor and not value.requires_grad:
            return torch.from_numpy, (value.numpy(),)
        return NotImplemented


def _dumps(value: Any) -> bytes:
    try:
        _Pickler(stream := io.BytesIO()).dump(value)
    except (AttributeError, TypeError) as error:  # Such as a user's local class.
        raise pickle.PicklingError from error
    return stream.getvalue()
