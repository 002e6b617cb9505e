"""Warnings that point at the caller's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_LIBRARIES = ("magmaclust_torch", "torch", "contextlib")
# Of two threads in `catch_warnings` at once, the last to leave would put the other's filter back.
_IGNORING = threading.RLock()
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
_HELD_BACK: ContextVar[list[Warning] | None] = ContextVar("held_back", default=None)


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
    """Yield a list that gains each warning of ours, which is then not issued."""
    warnings_held: list[Warning] = []
    records, holder = _RECORDS.set(()), _HELD_BACK.set(warnings_held)
    try:
        yield warnings_held
    finally:
        _RECORDS.reset(records)
        _HELD_BACK.reset(holder)


@contextmanager
def ignoring(module: str = "", text: str = "") -> Iterator[None]:
    """Ignore another library's warnings. Other threads do so too meanwhile, so be specific."""
    with _IGNORING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", text, module=module)
        yield


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue `message` from the first frame outside the package."""
    for record in _RECORDS.get():
        record.append(message)
    if (warnings_held := _HELD_BACK.get()) is not None:
        warnings_held.append(category(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
