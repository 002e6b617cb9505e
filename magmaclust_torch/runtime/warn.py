"""Warnings that point at the caller's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import warnings

_LIBRARIES = ("magmaclust_torch", "torch", "contextlib")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue `message` from the first frame outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
