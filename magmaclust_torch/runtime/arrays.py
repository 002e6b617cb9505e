"""Between NumPy arrays and tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the values of `tensor` on the host."""
    return tensor.detach().cpu().numpy()


def take(tensor: Tensor, positions: np.ndarray) -> Tensor:
    """Index the first axis with an array of any shape, keeping the graph."""
    index = torch.from_numpy(np.ascontiguousarray(positions).ravel()).to(tensor.device)
    return tensor.index_select(0, index).view(*positions.shape, *tensor.shape[1:])


def cumulative_sum(values: Tensor, dim: int) -> Tensor:
    """Return `values.cumsum(dim)`, which older releases refuse as not deterministic on CUDA."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(dim)
    total, reach = values.movedim(dim, -1), 1
    while reach < total.shape[-1]:
        total, reach = total + torch.nn.functional.pad(total[..., :-reach], (reach, 0)), 2 * reach
    return total.movedim(-1, dim)


def as_float64(values: Any, argument: str) -> Tensor:
    """Return a tensor or array of real numbers as a float64 tensor."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.double()
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError(f"it holds {array.dtype}")
        return torch.from_numpy(array.astype(np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{argument}` must be an array of real numbers: {error}.") from None
