"""Differentiating a sum over chunks chunk by chunk: in threads, and in constant memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.sums import Sums

Backward = Callable[[Sequence[Tensor]], list[Tensor]]


def with_gradient(total: Sums, backward: Backward, inputs: Sequence[Tensor]) -> Sums:
    """Attach a backward pass to sums that were taken without one.

    `torch.utils.checkpoint` would leave a graph for each chunk, and these fragment the heap.

    Args:
        total: The sum over the chunks.
        backward: Maps the slopes of its three differentiable terms to those of the `inputs`.
        inputs: The tensors that the chunks read.
    """
    precision, shift, constant = _Streamed.apply(total, backward, *inputs)
    return Sums(precision, shift, constant, total.unexplained, total.counts)


@torch.enable_grad()
def pull_back(
    parts: Iterable[Sums], sum_gradients: Sequence[Tensor], leaves: Sequence[Tensor]
) -> list[Tensor]:
    """Return the gradients for `leaves` of all the `parts`, given the `slopes` of their sum."""
    totals = [torch.zeros_like(leaf) for leaf in leaves]
    for part in parts:
        pulled: Any = sum(
            (term * gradient).sum() for term, gradient in zip(part, sum_gradients, strict=False)
        )
        if not pulled.requires_grad:
            break
        gradients = torch.autograd.grad(pulled, leaves, retain_graph=True, allow_unused=True)
        for total, gradient in zip(totals, gradients, strict=True):
            if gradient is not None:
                total += gradient
        del part, pulled  # Before the next chunk's graph is made.
    return totals


class _Streamed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, total: Sums, backward: Backward, *inputs: Tensor) -> Any:
        ctx.pull = backward
        ctx.save_for_backward(*inputs)  # So that a change to one of them is noticed.
        return total.precision.clone(), total.shift.clone(), total.constant.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        _ = ctx.saved_tensors
        return None, None, *ctx.pull(gradients)
