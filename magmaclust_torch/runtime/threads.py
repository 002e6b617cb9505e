"""Threads inside an operation: off while the package works, and afterwards as they were."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_CALLERS: ContextVar[int | None] = ContextVar("callers", default=None)


def available() -> int:
    """Return the number of threads that the caller allows."""
    return _CALLERS.get() or torch.get_num_threads()


@contextmanager
def limited(count: int = 1) -> Iterator[None]:
    """Let each operation use `count` threads."""
    former, token = torch.get_num_threads(), _CALLERS.set(available())
    try:
        if count != former:
            torch.set_num_threads(count)
        yield
    finally:
        _CALLERS.reset(token)
        if count != former:
            torch.set_num_threads(former)
