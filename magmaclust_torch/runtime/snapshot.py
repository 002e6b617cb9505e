"""Putting modules back as they were, and stepping out of inference mode."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import nn

from .buffers import overwrite

# The dictionaries that modules change in place; the last is a process's record of its starts.
_CONTAINERS = ("_parameters", "_buffers", "_modules", "started")


class Snapshot:
    """The structure and values of some modules. Restoring keeps the identity of every object."""

    def __init__(self, *roots: nn.Module) -> None:
        self._roots = roots
        self.retake()

    @torch.no_grad()
    def retake(self) -> None:
        modules = [module for root in self._roots for module in root.modules()]
        self._attributes = [(module, _copied(vars(module))) for module in modules]
        tensors = (vars(m)[name].values() for m in modules for name in ("_parameters", "_buffers"))
        self._values = [(t, t.clone()) for t in chain(*tensors) if t is not None]

    @torch.no_grad()
    def restore(self) -> None:
        for module, attributes in self._attributes:
            vars(module).update(_copied(attributes))
        for tensor, value in self._values:
            overwrite(tensor, value)


@contextmanager
def all_or_nothing(module: nn.Module) -> Iterator[Snapshot]:
    """Go back to the snapshot, which is yielded, if the block fails."""
    before = Snapshot(module)
    try:
        yield before
    except BaseException:
        before.restore()
        raise


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return attributes | {
        name: attributes[name].copy()
        for name in _CONTAINERS
        if isinstance(attributes.get(name), dict)
    }


@contextmanager
def grad_mode(enabled: bool) -> Iterator[None]:
    """Set the grad mode outside inference mode, whose tensors no optimiser could use."""
    with torch.inference_mode(False), torch.set_grad_enabled(enabled):
        yield
