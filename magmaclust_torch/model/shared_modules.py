"""Noticing that two models hold one kernel, mean or likelihood."""

from __future__ import annotations

import gc
import weakref

from torch import nn

from ..runtime.warn import warn

_FITTED: weakref.WeakSet[nn.Module] = weakref.WeakSet()


def claim(model: nn.Module) -> None:
    """Note that `model` is about to set its parameters, and warn if they are another's too."""
    if _sharing(model):
        gc.collect()  # The other may only be waiting to be collected.
        if name := _sharing(model):
            warn(
                f"The parameter {name} also belongs to another fitted MagmaClust, whose results "
                "change with it. Unless you mean to share it, give each model a module of its own, "
                "such as `copy.deepcopy(kernel)`."
            )
    _FITTED.add(model)


def _sharing(model: nn.Module) -> str | None:
    names = {id(p): name for name, p in model.named_parameters() if p.requires_grad}
    others = (p for other in _FITTED if other is not model for p in other.parameters())
    return next((names[id(p)] for p in others if id(p) in names), None)
