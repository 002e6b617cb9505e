"""Differentiating a sum over chunks in memory that does not grow with their number."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .sums import Sums

Recompute = Callable[[Sequence[Tensor]], Iterator[Sums]]


def with_gradient(
    total: Sums, recompute: Recompute, shared: Sequence[Tensor], parameters: Sequence[Tensor]
) -> Sums:
    """Attach a backward pass to sums that were taken without one.

    `torch.utils.checkpoint` would leave a graph for each chunk, and these fragment the heap.

    Args:
        total: The sum over the chunks.
        recompute: Given stand-ins for `shared`, yields each chunk's sums again.
        shared: Tensors that all chunks read, whose own graphs are gone through once.
        parameters: Leaves that the chunks may read directly.
    """
    precision, shift, constant = _Streamed.apply(
        total, recompute, len(shared), *shared, *parameters
    )
    return Sums(precision, shift, constant, total.unexplained, total.counts)


class _Streamed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, total: Sums, recompute: Recompute, n_shared: int, *inputs: Tensor) -> Any:
        ctx.recompute, ctx.n_shared = recompute, n_shared
        ctx.save_for_backward(*inputs)
        return total.precision.clone(), total.shift.clone(), total.constant.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *slopes: Tensor) -> Any:
        saved = ctx.saved_tensors
        shared = [tensor.detach().requires_grad_() for tensor in saved[: ctx.n_shared]]
        inputs = [*shared, *saved[ctx.n_shared :]]
        totals = [torch.zeros_like(tensor) for tensor in inputs]
        with torch.enable_grad():
            for part in ctx.recompute(shared):
                pulled: Any = sum(
                    (term * slope).sum() for term, slope in zip(part, slopes, strict=False)
                )
                if not pulled.requires_grad:
                    break
                gradients = torch.autograd.grad(pulled, inputs, allow_unused=True)
                for total, gradient in zip(totals, gradients, strict=True):
                    if gradient is not None:
                        total += gradient
        return None, None, None, *totals
