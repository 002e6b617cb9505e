"""Kernels on one input under which the past reaches the future only through a small state.

For s <= a <= b <= t, such a kernel is k(t, s) = outputs_b(t) transition(a, b) inputs_a(s)'.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .functions import Constant, Covariance, LowRank, Matern, Modulated, Scaled, Sum, Warped

# A Matern kernel is a sum of z^j exp(-z) / j!, with these weights.
_MATERN = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 2 / 3)}


class StateSpace(NamedTuple):
    """How a block of b points meets a state of p numbers."""

    outputs: Tensor
    """(..., b, p), from the state at the block's start."""
    inputs: Tensor
    """(..., b, p), to the state at its end."""
    transition: Tensor
    """(..., p, p), from its start to its end."""


def is_markov(kernel: Covariance) -> bool:
    """Whether `state_space` takes this function."""
    if isinstance(kernel, Sum):
        return all(map(is_markov, kernel.parts))
    if isinstance(kernel, Scaled | Modulated | Warped):
        return is_markov(kernel.base)
    return isinstance(kernel, Matern | Constant | LowRank)


def state_space(kernel: Covariance, x: Tensor, ends: Tensor) -> StateSpace:
    """Return the form of blocks of inputs (..., b, 1), which lie between `ends` (..., 2, 1)."""
    if isinstance(kernel, Sum):
        return _sum([state_space(part, x, ends) for part in kernel.parts])
    if isinstance(kernel, Warped):
        return state_space(kernel.base, kernel.warp(x), kernel.warp(ends))
    if isinstance(kernel, Scaled):
        base = state_space(kernel.base, x, ends)
        return base._replace(inputs=base.inputs * kernel.scale[..., None, None])
    if isinstance(kernel, Modulated):
        base, amplitude = state_space(kernel.base, x, ends), kernel.amplitude(x)[..., None]
        return base._replace(outputs=base.outputs * amplitude, inputs=base.inputs * amplitude)
    if isinstance(kernel, Matern):
        return _matern(kernel, x, ends)
    if isinstance(kernel, LowRank):
        return _constant_state(kernel.factor(x).double())
    return _constant_state(kernel(x, x, True).double().sqrt()[..., None])


def _constant_state(factor: Tensor) -> StateSpace:
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return StateSpace(factor, factor, identity.expand(*factor.shape[:-2], -1, -1))


def _matern(kernel: Matern, x: Tensor, ends: Tensor) -> StateSpace:
    weights, rate = _MATERN[kernel.nu], (2 * kernel.nu) ** 0.5 / kernel.lengthscale
    size, (start, end) = len(weights), ends.split(1, -2)

    def decay(gap: Tensor) -> Tensor:
        terms = [(-rate * gap).exp()]
        for order in range(1, size):
            terms.append(terms[-1] * (rate * gap / order))
        return torch.cat(terms, -1)

    # By the binomial theorem, a step in time multiplies these functions by a Toeplitz matrix.
    across = decay(end - start)
    transition = torch.cat([pad(across, (row, -row)) for row in range(size)], -2)
    mixing = x.new_tensor([weights[row:] + (0.0,) * row for row in range(size)])
    return StateSpace(decay(x - start), decay(end - x) @ mixing, transition)


def _sum(parts: list[StateSpace]) -> StateSpace:
    outputs, inputs, transitions = zip(*parts, strict=True)
    sizes = [part.shape[-1] for part in transitions]
    rows = [pad(part, (sum(sizes[:j]), sum(sizes[j + 1 :]))) for j, part in enumerate(transitions)]
    return StateSpace(torch.cat(outputs, -1), torch.cat(inputs, -1), torch.cat(rows, -2))
