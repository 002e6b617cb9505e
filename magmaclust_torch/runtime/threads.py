"""Threads across chunks. Inside an operation on small matrices they would only spin."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import lru_cache
from typing import Any, TypeVar

import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

_LARGE = 512  # The side of a matrix from which one operation keeps several threads busy.
_MANY, _HUGE = 16, 2500
_CALLERS: ContextVar[int | None] = ContextVar("callers", default=None)
_ONE_AT_A_TIME, _SETTING = threading.Lock(), threading.Lock()


def available() -> int:
    """Return the number of threads that the caller allows."""
    return _CALLERS.get() or torch.get_num_threads()


@contextmanager
def limited() -> Iterator[None]:
    """Give each operation one thread, and afterwards put the settings back as they were."""
    with _SETTING:  # A thread's first call takes the default, which another may be mending.
        count = torch.get_num_threads()
    if _CALLERS.get() is not None or count == 1:
        with _other_libraries():
            yield
        return
    token = _CALLERS.set(count)
    _use_one_thread(default=count)
    try:
        with _other_libraries():
            yield
    finally:
        _CALLERS.reset(token)
        torch.set_num_threads(count)


def enable_intraop_threads(side: int, n_parts: int = 1) -> None:
    """Give operations all the threads again if their matrices are this large.

    Work in many parts is better shared by `each`, as long as memory allows several at once.
    """
    if side >= (_HUGE if n_parts >= _MANY else _LARGE) and (count := _CALLERS.get()) is not None:
        torch.set_num_threads(count)


def each(
    function: Callable[[Item], Result], items: Sequence[Item], is_worthwhile: bool
) -> list[Result]:
    """Return `function` of each item, under the present grad mode."""
    count = min(available(), len(items))
    if not is_worthwhile or count == 1 or (_CALLERS.get() and torch.get_num_threads() > 1):
        return list(map(function, items))
    with_gradient = torch.is_grad_enabled()

    def call(item: Item) -> Result:
        with torch.set_grad_enabled(with_gradient):
            return function(item)

    with limited():
        pool = _pool(available(), os.getpid())
        futures = [pool.submit(copy_context().run, call, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:  # After an error or Ctrl-C, no thread may still be at the model.
            wait([future for future in futures if not future.cancel()])


def joined(*tensors: Tensor) -> list[Tensor]:
    """Return the tensors by way of one node of the graph, at which their gradients all wait.

    Autograd orders nodes by a counter of the thread that made them. Without this, a graph that
    another thread goes on with would add its gradients in an order, and to digits, that vary.
    """
    parts = torch.cat([t.flatten() for t in tensors]).split([t.numel() for t in tensors])
    return [part.view(t.shape) for part, t in zip(parts, tensors, strict=True)]


def _use_one_thread(default: int) -> None:
    """Limit this thread's operations alone.

    torch also makes any setting the default of threads to come, so a passing thread sets that back.
    """
    with _SETTING:
        torch.get_num_threads()  # Or the first operation would take the default after all.
        torch.set_num_threads(1)
        with suppress(RuntimeError):  # No thread starts while Python shuts down.
            (other := threading.Thread(target=torch.set_num_threads, args=(default,))).start()
            other.join()


@lru_cache(maxsize=1)
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept, since each warms its own buffers. A forked `process` has none of them."""
    return ThreadPoolExecutor(count, initializer=_use_one_thread, initargs=(count,))


@contextmanager
def _other_libraries() -> Iterator[None]:
    """Limit NumPy and scikit-learn. Their settings are the process's, so one caller holds them."""
    if not _ONE_AT_A_TIME.acquire(blocking=False):
        yield
        return
    try:
        with _controller(len(sys.modules)).limit(limits=1):
            yield
    finally:
        _ONE_AT_A_TIME.release()


@lru_cache(maxsize=1)
def _controller(n_modules: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import brings a new one."""
    return ThreadpoolController()
