"""Two tricks by which `MagmaClust` follows PyTorch's wrappers. Nothing new may depend on them.

Its posterior is no parameter, and changes shape, so the wrappers do not carry it. Released programs
rely on its following them all the same, and neither wrapper tells a module anything:

- Under `DistributedDataParallel` the ranks must take the E-step together. So `note_wrapper` looks
  for the wrapper among the callers' frames.
- `AveragedModel` copies a model buffer by buffer. So `Mirrored` lists one empty buffer, of a
  subclass of `Tensor` that copies the whole posterior along with itself.
"""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .buffers import Float64Buffers, Unlisted
from .ranks import DistributedRanks, Ranks, is_distributed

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


class Mirrored(Unlisted, Float64Buffers):
    """Unlisted tensors of any shape, which still follow a copy that is made buffer by buffer.

    The one listed buffer is empty, and copying it to another such module copies all the rest.
    """

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__(**buffers)
        self._unlist()
        self._relink()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._relink()
        return self

    def _relink(self) -> None:
        empty = getattr(self, self._unlisted[0]).new_empty(0)
        # A backend whose tensors are a subclass already leaves no room for another.
        link = (empty if type(empty) is Tensor else torch.empty(0, device="cpu")).as_subclass(_Link)
        link.owner = weakref.ref(self)
        self.register_buffer("link", link, persistent=False)

    def mirror(self, other: Self) -> None:
        """Take the values of `other`."""
        for name in self._unlisted:
            setattr(self, name, getattr(other, name).to(getattr(self, name).device, copy=True))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._relink()


class _Link(Tensor):
    """An empty tensor that stands for its `owner`: copying one link to another mirrors that."""

    owner: weakref.ref[Any]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        owners = [link.owner for link in args if isinstance(link, _Link) and hasattr(link, "owner")]
        if func is Tensor.copy_ and len(owners) == 2:
            owners[0]().mirror(owners[1]())  # type: ignore[union-attr]
            return args[0]
        if func in (Tensor.detach, Tensor.to) and hasattr(args[0], "owner"):
            return args[0]  # It holds nothing, and is made anew when its owner moves.
        return super().__torch_function__(func, types, args, kwargs)
