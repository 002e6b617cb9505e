"""The Cholesky factor of a matrix whose blocks meet through a small state, at linear cost.

This is a Kalman filter that takes a block of observations at each step.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import cholesky, log_determinant, solve_lower, solve_upper

BLOCK = 32
"""Points in a block: with fewer, Python's loop costs more than the arithmetic that is saved."""


class Semiseparable:
    """Factorises Psi, of J x J blocks, in which block (j, i < j) is U_j T_(j-1) ... T_(i+1) V_i'.

    Args:
        diagonal: (..., J, b, b) the blocks (j, j), with the identity on any padding.
        outputs: (..., J, b, p) U, and `inputs` likewise V.
        transitions: (..., J, p, p) T.
        mask: (..., J, b), false on padding.
    """

    def __init__(
        self, diagonal: Tensor, outputs: Tensor, inputs: Tensor, transitions: Tensor, mask: Tensor
    ) -> None:
        self._mask = mask[..., None]
        outputs, inputs = outputs * self._mask, inputs * self._mask
        explained, factors, gains = torch.zeros_like(transitions[..., 0, :, :]), [], []
        steps = (part.unbind(-3) for part in (diagonal, outputs, inputs, transitions))
        for block, output, input_, transition in zip(*steps, strict=True):
            known = output @ explained
            factors.append(cholesky(block - known @ output.mT))
            gains.append(solve_lower(factors[-1], input_ - known @ transition.mT))
            explained = transition @ explained @ transition.mT + gains[-1].mT @ gains[-1]
        self._factors, self._gains = torch.stack(factors, -3), torch.stack(gains, -3)
        self._outputs = solve_lower(self._factors, outputs)
        self._transitions = transitions - self._gains.mT @ self._outputs
        self.log_det = log_determinant(self._factors).sum(-1)

    def whiten(self, columns: Tensor) -> Tensor:
        """Map (..., n, m) to (..., J b, m), L^-1 times them. Padding counts as zero."""
        if missing := self._mask.shape[-3] * self._mask.shape[-2] - columns.shape[-2]:
            columns = pad(columns, (0, 0, 0, missing))
        white = solve_lower(self._factors, self._in_blocks(columns) * self._mask)
        return _filter(white, self._outputs, self._gains, self._transitions).flatten(-3, -2)

    def solve(self, columns: Tensor) -> Tensor:
        """Return Psi^-1 times `columns` (..., n, m)."""
        white = self._in_blocks(self.whiten(columns))
        # L' has the form of L, backward in time.
        parts = (white, self._gains, self._outputs, self._transitions.mT)
        solved = solve_upper(self._factors, _filter(*(part.flip(-3) for part in parts)).flip(-3))
        return solved.flatten(-3, -2)[..., : columns.shape[-2], :]

    def _in_blocks(self, columns: Tensor) -> Tensor:
        return columns.unflatten(-2, self._mask.shape[-3:-1])


def _filter(values: Tensor, outputs: Tensor, gains: Tensor, transitions: Tensor) -> Tensor:
    """Take from each block of `values` (..., J, b, m) what the earlier ones predict of it."""
    news = (gains.mT @ values).unbind(-3)
    states = [torch.zeros_like(news[0])]
    for transition, new in zip(transitions.unbind(-3), news[:-1], strict=False):
        states.append(transition @ states[-1] + new)
    return values - outputs @ torch.stack(states, -3)
