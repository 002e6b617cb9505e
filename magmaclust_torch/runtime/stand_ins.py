"""A module under other tensors, without changing or copying the module itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def stand_in(
    module: Module, replace: Callable[[Tensor], Tensor], views: dict[nn.Module, Any] | None = None
) -> Module:
    """Return an object like `module`, whose parameters and buffers have gone through `replace`.

    It shares all else with the module. `functional_call` would serve one call alone, and changes
    the module meanwhile.

    Args:
        module: The root of the modules.
        replace: Is called once for each tensor, so that ties remain.
        views: Stand-ins that are at hand already. It gains the new ones.
    """
    tensors: dict[Tensor, Tensor] = {}
    known = {} if views is None else views

    def tensor(own: Tensor | None) -> Tensor | None:
        if own is not None and own not in tensors:
            tensors[own] = replace(own)
        return None if own is None else tensors[own]

    def visit(part: Any) -> Any:
        # Scripted and compiled modules run the original's code on the original's tensors.
        if part is None or isinstance(part, torch.jit.ScriptModule) or "forward" in part.__dict__:
            return part
        if part not in known:
            known[part] = view = object.__new__(type(part))
            view.__dict__.update(part.__dict__)
            for name, convert in (
                ("_parameters", tensor),
                ("_buffers", tensor),
                ("_modules", visit),
            ):
                view.__dict__[name] = {key: convert(v) for key, v in part.__dict__[name].items()}
        return known[part]

    return visit(module)
