"""Module state whose shape depends on the data, or that must not be rounded."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn


class Float64Buffers(nn.Module):
    """Buffers that follow the module to a device, stay float64, and load in any shape."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, value.double())

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor: ...

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == torch.float64 else tensor.to(moved.device)

        return super()._apply(move, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, buffer in self.named_buffers(recurse=False):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


class Unlisted(nn.Module):
    """A module with tensors that move and are saved as buffers are, but are not among `buffers()`.

    What goes through those takes them to be numbers of one shape: `DistributedDataParallel`
    overwrites them with the first rank's, and `AveragedModel` copies or averages them.
    """

    _unlisted: tuple[str, ...] = ()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _unlist(self) -> None:
        vars(self).update({n: self._buffers.pop(n) for n in self._unlisted if n in self._buffers})

    @contextmanager
    def _listed(self) -> Iterator[None]:
        self._buffers.update({name: vars(self).pop(name) for name in self._unlisted})
        try:
            yield
        finally:
            self._unlist()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._listed():
            return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *args: Any) -> None:
        with self._listed():
            super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        with self._listed():
            super()._load_from_state_dict(*args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._unlist()  # They were buffers in earlier releases.


def at_least_single(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Let a module's conversion give float32 for half precision, which cannot hold a covariance."""

    def widened(tensor: Tensor) -> Tensor:
        moved = convert(tensor)
        is_half = moved.dtype in (torch.float16, torch.bfloat16) and moved.dtype != tensor.dtype
        return tensor.to(moved.device, torch.float32) if is_half else moved

    return widened


def to_bytes(content: Any) -> Tensor:
    """Return plain values as JSON in a byte tensor, so that a state dict holds tensors alone."""
    return torch.from_numpy(np.frombuffer(json.dumps(content).encode(), dtype=np.uint8).copy())


def from_bytes(encoded: Tensor) -> Any:
    """Invert `to_bytes`."""
    return json.loads(encoded.detach().cpu().to(torch.uint8).numpy().tobytes())


@torch.no_grad()
def overwrite(tensor: Tensor, values: Tensor) -> None:
    """Give a parameter these values in any shape, and keep it the object that optimisers hold."""
    if values.shape == tensor.shape:
        tensor.copy_(values)
        return
    values = values.detach().to(tensor, copy=True).contiguous()
    # A change of dtype makes autograd forget the former shape, which a live graph would keep.
    tensor.data, tensor.grad = values.new_empty(0, dtype=torch.float16), None
    tensor.data = values
