"""The solver of a matrix whose blocks meet through a small state, at linear cost.

This is a Kalman filter and smoother that take a block of observations at each step.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import cholesky, identity_like, log_determinant, solve_lower, solve_upper
from .solvers import CholeskySolver

BLOCK = 32
"""Points in a block: with fewer, Python's loop costs more than the arithmetic that is saved."""


class StateSpaceSolver(CholeskySolver):
    """Factorises Psi, of J x J blocks, in which block (j, i < j) is U_j T_(j-1) ... T_(i+1) V_i'.

    Args:
        diagonal: (1 or K, P, J, b, b) the blocks (j, j), with the identity on any padding.
        outputs: (1 or K, P, J, b, p) U, and `inputs` likewise V.
        transitions: (1 or K, P, J, p, p) T.
        mask: (P, J, b), false on padding.
        size: n, which is at most J b.
    """

    def __init__(
        self,
        diagonal: Tensor,
        outputs: Tensor,
        inputs: Tensor,
        transitions: Tensor,
        mask: Tensor,
        size: int,
    ) -> None:
        self._mask, self._size, self._transitions = mask[..., None], size, transitions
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
        self._closed_loop = transitions - self._gains.mT @ self._outputs
        self.log_det = log_determinant(self._factors).sum(-1)

    def whiten(self, columns: Tensor) -> Tensor:
        if missing := self._mask.shape[-3] * self._mask.shape[-2] - columns.shape[-2]:
            columns = pad(columns, (0, 0, 0, missing))
        white = solve_lower(self._factors, self._in_blocks(columns) * self._mask)
        states = _forward(self._gains.mT @ white, self._closed_loop)
        return (white - self._outputs @ states).flatten(-3, -2)

    def back_substitute(self, white: Tensor) -> Tensor:
        white = self._in_blocks(white)
        states = _backward(self._outputs.mT @ white, self._closed_loop)
        solved = solve_upper(self._factors, white - self._gains @ states)
        return solved.flatten(-3, -2)[..., : self._size, :]

    def pivots(self) -> Tensor:
        return self._factors.diagonal(dim1=-2, dim2=-1).flatten(-2)[..., : self._size]

    def inverse_diagonal(self) -> Tensor:
        white = solve_lower(self._factors, identity_like(self._factors))
        later = self._gains.mT @ white
        squares = white.square().sum(-2) + (later * (self._later_precision() @ later)).sum(-2)
        return squares.flatten(-2)[..., : self._size]

    def project(
        self, blocks: Tensor, within: Tensor, outputs: Tensor, inputs: Tensor, white: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return G' `white` and the diagonal of G' G, where G whitens covariances with new points.

        The points come in Q groups of a, each inside one of the `blocks` (P, Q).

        Args:
            within: (..., Q, b, a) their covariances with the points of that block.
            outputs: (..., Q, a, p) their own U, and `inputs` their V.
            white: (..., J b, m) whitened columns.

        Returns:
            (..., Q, a, m) and (..., Q, a).
        """
        series = torch.arange(len(blocks), device=blocks.device)[:, None]

        def at(table: Tensor) -> Tensor:
            return table[..., series, blocks, :, :]

        white, transitions = self._in_blocks(white), self._transitions
        known = at(_forward(self._gains.mT @ self._gains, transitions, True)) @ outputs.mT
        here = solve_lower(at(self._factors), within * at(self._mask)) - at(self._outputs) @ known
        later = inputs.mT - at(transitions) @ known - at(self._gains).mT @ here
        products = (
            outputs @ at(_forward(self._gains.mT @ white, transitions))
            + here.mT @ at(white)
            + later.mT @ at(_backward(self._outputs.mT @ white, self._closed_loop))
        )
        rest = outputs.mT * known + later * (at(self._later_precision()) @ later)
        return products, here.square().sum(-2) + rest.sum(-2)

    def _later_precision(self) -> Tensor:
        """Return (..., J, p, p) what the later blocks say of the state at each block's end."""
        return _backward(self._outputs.mT @ self._outputs, self._closed_loop, True)

    def _in_blocks(self, columns: Tensor) -> Tensor:
        return columns.unflatten(-2, self._mask.shape[-3:-1])


def _forward(news: Tensor, transitions: Tensor, are_matrices: bool = False) -> Tensor:
    """Return (..., J, p, m) the sum of the earlier blocks' `news`, carried to each block."""
    return torch.stack(_scan(news.unbind(-3), transitions.unbind(-3), are_matrices), -3)


def _backward(news: Tensor, transitions: Tensor, are_matrices: bool = False) -> Tensor:
    """Return the same for the later blocks, under the transposed transitions."""
    states = _scan(news.unbind(-3)[::-1], transitions.mT.unbind(-3)[::-1], are_matrices)
    return torch.stack(states[::-1], -3)


def _scan(
    news: Sequence[Tensor], transitions: Sequence[Tensor], are_matrices: bool
) -> list[Tensor]:
    states = [torch.zeros_like(news[0])]
    for transition, new in zip(transitions, news[:-1], strict=False):
        carried = transition @ states[-1]
        states.append((carried @ transition.mT if are_matrices else carried) + new)
    return states
