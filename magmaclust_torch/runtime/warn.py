"""Warnings that point at the caller's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("magmaclust_torch", "torch", "contextlib")
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


@contextmanager
def recorded() -> Iterator[list[str]]:
    """Yield a list that gains the text of each warning of ours, which is still issued."""
    token = _RECORDS.set((*_RECORDS.get(), record := []))  # type: ignore[var-annotated]
    try:
        yield record
    finally:
        _RECORDS.reset(token)


@contextmanager
def held_back() -> Iterator[list[Warning]]:
    """Yield a list that gains, at the end, all the warnings that would have been issued."""
    held: list[Warning] = []
    token = _RECORDS.set(())
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield held
    finally:
        _RECORDS.reset(token)
    held += [item.message for item in caught if isinstance(item.message, Warning)]


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue `message` from the first frame outside the package."""
    for record in _RECORDS.get():
        record.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
