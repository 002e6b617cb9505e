"""Finding the `DistributedDataParallel` that holds a module, whose ranks must then work as one."""

from __future__ import annotations

import inspect
import weakref

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from .ranks import DistributedRanks, Ranks

_WRAPPERS: weakref.WeakKeyDictionary[nn.Module, weakref.ref[DistributedDataParallel]]
_WRAPPERS = weakref.WeakKeyDictionary()


def ranks_of(module: nn.Module, device: torch.device) -> Ranks:
    """Return the ranks that train `module` together. In eval mode, each is on its own."""
    wrapper = _WRAPPERS[module]() if module in _WRAPPERS else None
    if wrapper is None or not module.training or not is_distributed():
        return Ranks()
    return DistributedRanks(wrapper.process_group, device)


def note_wrapper(module: nn.Module) -> None:
    """Remember the `DistributedDataParallel` that is being built around `module`, if any.

    A module is not told that it has been wrapped, and a process group alone may mean anything. But
    a new wrapper lists the modules inside it, so `named_modules` calls this.
    """
    if torch.compiler.is_compiling() or not is_distributed():
        return
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == DistributedDataParallel.__module__:
            caller = frame.f_locals.get("self")
            if isinstance(caller, DistributedDataParallel) and frame.f_code.co_name == "__init__":
                _WRAPPERS[module] = weakref.ref(caller)


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
