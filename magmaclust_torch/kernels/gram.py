"""The covariance of each series with itself, for a model, which may read values on the host."""

from __future__ import annotations

import torch
from torch import Tensor

from .functions import Coregional, Covariance

_LONG = 128  # Points from which a loop over the series costs nothing.


def gram_matrix(kernel: Covariance, x: Tensor) -> Tensor:
    """Return `kernel(x, x)` (P, n, n) for x (P, n, d).

    Many outputs are measured at few times. Evaluating the kernel once for each of those, and
    copying rows, is five times as fast on a CPU.
    """
    is_long = x.ndim == 3 and x.shape[1] >= _LONG and x.shape[2] == 2 and x.device.type == "cpu"
    if not (is_long and isinstance(kernel, Coregional)) or torch.is_grad_enabled():
        return kernel(x, x, False)
    if (first := kernel(x[0, :1], x[0, :1], False)).ndim > 2:  # Its parameters are a batch.
        return kernel(x, x, False)
    result = first.new_zeros(*x.shape[:2], x.shape[1])
    for matrix, series in zip(result, x, strict=True):
        (times, places), outputs = series[:, 0].unique(return_inverse=True), series[:, 1].long()
        for mixing, part in zip(kernel.mixings, kernel.parts, strict=True):
            along = part(times[:, None], series[:, :1], False).index_select(0, places)
            matrix.addcmul_(along, mixing.index_select(1, outputs).index_select(0, outputs))
    return result
