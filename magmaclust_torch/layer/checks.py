"""Checks of shapes and dtypes, which need no look at any value."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_KINDS = {
    "float": "a floating-point dtype",
    "bool": "dtype torch.bool",
    "integer": "dtype torch.int64",
}


def check_tensor(
    name: str, value: Any, shape: str, has_shape: Callable[[], Any], kind: str | None
) -> None:
    """Refuse what is no tensor of this `shape`, in words, and this `kind` of dtype."""
    if not isinstance(value, Tensor):
        raise TypeError(f"`{name}` must be a tensor of shape {shape}, not {type(value).__name__}.")
    if not has_shape():
        raise ValueError(f"`{name}` must have shape {shape}, but has {tuple(value.shape)}.")
    if kind is not None and kind != _kind(value):
        raise TypeError(f"`{name}` must have {_KINDS[kind]}, but has {value.dtype}.")


def check_like(name: str, value: Any, shape: tuple[int, ...], axes: str, kind: str | None) -> None:
    """Do the same for a `shape` in numbers, whose `axes` have these names."""
    is_right = isinstance(value, Tensor) and value.shape == shape
    # The numbers are written out only on failure, since that would fix them in a traced graph.
    check_tensor(
        name, value, axes if is_right else f"{axes} = {tuple(shape)}", lambda: is_right, kind
    )


def _kind(value: Tensor) -> str:
    if value.dtype == torch.bool:
        return "bool"
    return "float" if value.is_floating_point() else "complex" if value.is_complex() else "integer"
