"""What the residuals of a settled fit say that no gradient does."""

from __future__ import annotations

import numpy as np
import torch

from ..data.arrays import to_numpy
from ..data.scales import Scales
from ..inference.em import EM
from ..inference.sites import pseudo_data
from ..runtime.linalg import invert

_WIDTHS = 0.45 / 2.0 ** np.arange(7)  # Of bins, in spreads of the input: from the start's down.
_REACH = 4.0  # Spreads past which inputs share the outermost bin.
_SIGNIFICANT = 6.0  # Standard errors; far out, since the score is skewed and tried at each width.


@torch.no_grad()
def missed_scales(em: EM, scales: Scales) -> np.ndarray:
    """Return (d,) the scale on which different individuals' residuals agree; inf if on none.

    This is the score test for one more term in the mean kernel, constant within bins.
    """
    x, _, residual, owner, group = _residuals(em, len(scales.y_mean))
    n_groups = em.processes.n_clusters * len(scales.y_mean)
    residual = residual * scales.y_spread[group % len(scales.y_mean)]
    found = np.full(len(scales.x_mean), np.inf)
    for axis, (centre, spread) in enumerate(zip(scales.x_mean, scales.x_spread, strict=True)):
        # The odd shift keeps regular grids off the borders of the bins.
        position = np.clip((x[:, axis] - centre) / spread, -_REACH, _REACH) + _REACH + 1e-3 / np.pi
        order = np.lexsort((position, group, owner))
        scores = [
            _agreement(
                (position / width).astype(int) * n_groups + group,
                order,
                residual,
                owner,
                n_groups * int(2 * _REACH / width + 2),
                em,
            )
            for width in _WIDTHS
        ]
        if max(scores) > _SIGNIFICANT:
            found[axis] = _WIDTHS[np.argmax(scores)] * spread
    return found


@torch.no_grad()
def spreads(em: EM) -> np.ndarray:
    """Return (M,) the size of each individual's residuals, which is about 1 under the model."""
    _, raw, solved, owner, _ = _residuals(em, 1)
    return np.bincount(owner, raw * solved) / em.cohort.lengths


def _agreement(
    bins: np.ndarray, order: np.ndarray, residual: np.ndarray, owner: np.ndarray, size: int, em: EM
) -> float:
    """Return the standardised sum of products of different individuals' residuals in a bin."""
    bins, owner = bins[order], owner[order]
    starts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
    own = np.add.reduceat(residual[order], starts)
    squares = own * own
    first, second, fourth = em.ranks.add(
        [np.bincount(bins[starts], w, size) for w in (own, squares, squares * squares)]
    )
    variance = 2 * (second**2 - fourth).sum()
    return float((first**2 - second).sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _residuals(em: EM, n_outputs: int) -> tuple[np.ndarray, ...]:
    """Return each observation's input, r = y - mean, Psi^-1 r, individual, and group."""
    process, posterior = em.processes.individual, em.posterior()
    labels = torch.nn.functional.pad(em.memberships.argmax(1), (0, 1))
    parts = []
    for chunk in em.layout.chunks:
        data, offsets = pseudo_data(process, chunk, em.sites)
        label = labels[chunk.members]
        rows = data.y - posterior.mean(chunk.x)[:, :, None]
        covariance = process.covariance(chunk.x, chunk.x, offsets)
        solved = invert(covariance, data.noise, chunk.mask, rows)[2]
        place = label[None, ..., None].expand(1, *chunk.y.shape)
        raw, own = rows.gather(0, place)[0], solved.gather(0, place)[0]
        real = (chunk.members < len(em.cohort))[..., None] & (
            True if chunk.mask is None else chunk.mask[:, None]
        )
        columns = (chunk.grid_index[:, None], raw, own, chunk.members[..., None], label[..., None])
        parts.append([to_numpy(column.expand_as(own)[real.expand_as(own)]) for column in columns])
    index, plain, residual, owner, cluster = (
        np.concatenate(column) for column in zip(*parts, strict=True)
    )
    x = em.cohort.grid[index]
    return (
        x,
        plain,
        residual,
        owner,
        cluster * n_outputs + (x[:, -1].astype(int) if n_outputs > 1 else 0),
    )
