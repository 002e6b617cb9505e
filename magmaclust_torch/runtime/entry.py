"""What every call into the package needs, whatever program it is part of."""

from __future__ import annotations

import functools
import gc
import sys
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch

from . import memory, threads
from .ranks import is_distributed

Function = TypeVar("Function", bound=Callable[..., Any])

_HALVINGS = 6  # Of the chunks; past that, it is not they that fill the device.
_INSIDE = ContextVar("inside", default=False)


def entry(function: Function) -> Function:
    """Run `function` uncompiled and without autocast, and again in smaller chunks if need be.

    Its control flow depends on the data, so `torch.compile` breaks its graph there; and half
    precision cannot factorise a covariance. It must leave nothing half done if it fails.
    """

    def run(*args: Any, **kwargs: Any) -> Any:
        with ExitStack() as stack:
            stack.enter_context(threads.limited())
            for kind in _autocasting():
                stack.enter_context(torch.autocast(kind, enabled=False))
            # A rank that began again would fall out of step with the others.
            may_retry = not is_distributed() and not _INSIDE.get()
            stack.callback(_INSIDE.reset, _INSIDE.set(True))
            for _ in range(_HALVINGS if may_retry else 0):
                try:
                    return function(*args, **kwargs)
                except RuntimeError as error:
                    # The traceback holds the tensors, so it goes before anything is freed.
                    if not memory.has_run_out(error):
                        raise
                gc.collect()
                stack.enter_context(memory.halved())
            return function(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Importing the compiler takes longer than most fits, and without it nothing is compiled.
        uncompiled = torch.compiler.disable(run) if "torch._dynamo" in sys.modules else run
        return uncompiled(*args, **kwargs)

    return cast(Function, call)


def _autocasting() -> list[str]:
    kinds = ("cpu", "cuda", "xpu")
    return [kind for kind in kinds if torch.is_autocast_enabled(kind)]
