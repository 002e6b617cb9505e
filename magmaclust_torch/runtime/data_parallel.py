"""Finding the `DistributedDataParallel` that holds a module, whose ranks must then work as one."""

from __future__ import annotations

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
    if wrapper is None or not module.training or not torch.distributed.is_initialized():
        return Ranks()
    return DistributedRanks(wrapper.process_group, device)


def _note(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if isinstance(parent, DistributedDataParallel) and child is not None:
        _WRAPPERS.update(dict.fromkeys(child.modules(), weakref.ref(parent)))


# A module is not told that it has been wrapped, and a process group alone may mean anything.
nn.modules.module.register_module_module_registration_hook(_note)
