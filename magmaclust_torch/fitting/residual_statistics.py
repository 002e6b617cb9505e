"""What the residuals of a settled fit say that no gradient does."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..inference.em import EM
from ..runtime.arrays import to_numpy
from ..starts.scales import Scales

_WIDTHS = 0.45 / 2.0 ** np.arange(7)  # Of bins, in spreads of the input: from the start's down.
_REACH = 4.0  # Spreads past which inputs share the outermost bin.
_SIGNIFICANT = 6.0  # Standard errors; far out, since the score is skewed and tried at each width.


@torch.no_grad()
def missed_scales(em: EM, scales: Scales) -> np.ndarray:
    """Return (d,) the scale on which different individuals' residuals agree; inf if on none.

    This is the score test for one more term in the mean kernel, constant within bins.
    """
    residuals = _residuals(em)
    x, residual, owner = em.rows.grid[residuals.point], residuals.solved, residuals.owner
    output = x[:, -1].astype(int) if len(scales.y_mean) > 1 else 0
    group = residuals.cluster * len(scales.y_mean) + output
    n_groups = em.processes.n_clusters * len(scales.y_mean)
    residual = residual * scales.y_std[group % len(scales.y_mean)]
    lengthscales = np.full(len(scales.x_mean), np.inf)
    for axis, (centre, std) in enumerate(zip(scales.x_mean, scales.x_std, strict=True)):
        # The odd shift keeps regular grids off the borders of the bins.
        position = np.clip((x[:, axis] - centre) / std, -_REACH, _REACH) + _REACH + 1e-3 / np.pi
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
            lengthscales[axis] = _WIDTHS[np.argmax(scores)] * std
    return lengthscales


@torch.no_grad()
def residual_variances(em: EM) -> np.ndarray:
    """Return (M,) the size of each individual's residuals, which is about 1 under the model."""
    residuals = _residuals(em)
    return np.bincount(residuals.owner, residuals.raw * residuals.solved) / em.cohort.lengths


@torch.no_grad()
def responses(em: EM, width: int) -> np.ndarray:
    """Return (M, `width`) each individual's score for the last columns of the design."""
    assert em.rows.design is not None
    residuals = _residuals(em)
    columns = to_numpy(em.processes.covariates.expanded(em.rows.design))[residuals.row, -width:].T
    return np.column_stack(
        [np.bincount(residuals.owner, column * residuals.solved) for column in columns]
    )


def _agreement(
    bins: np.ndarray, order: np.ndarray, residual: np.ndarray, owner: np.ndarray, size: int, em: EM
) -> float:
    """Return the standardised sum of products of different individuals' residuals in a bin."""
    bins, owner = bins[order], owner[order]
    starts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
    individual_totals = np.add.reduceat(residual[order], starts)
    squares = individual_totals * individual_totals
    first, second, fourth = em.ranks.add(
        [
            np.bincount(bins[starts], w, size)
            for w in (individual_totals, squares, squares * squares)
        ]
    )
    variance = 2 * (second**2 - fourth).sum()
    return float((first**2 - second).sum() / np.sqrt(variance)) if variance > 0 else 0.0


class _Residuals(NamedTuple):
    """For each observation, in any order: r = y - mean, Psi^-1 r, and where it belongs."""

    raw: np.ndarray
    solved: np.ndarray
    point: np.ndarray
    row: np.ndarray
    """Known only if individuals do not share their inputs."""
    owner: np.ndarray
    cluster: np.ndarray


def _residuals(em: EM) -> _Residuals:
    source, factors, posterior = em.cohort_pass.source, em.cohort_pass.factors, em.posterior()
    labels = torch.nn.functional.pad(em.memberships.argmax(1), (0, 1))
    parts = []
    for stored in em.layout.chunks:
        chunk = (block := source.block(stored, factors)[0]).chunk
        label = labels[chunk.members]
        rows = block.y - posterior.mean(chunk.x, chunk.design)[:, :, None]
        solved = source.solver(block).solve(rows.mT).mT
        place = label[None, ..., None].expand(1, *chunk.y.shape)
        raw, weighted = rows.gather(0, place)[0], solved.gather(0, place)[0]
        real = (chunk.members < len(em.cohort))[..., None] & chunk.measurements()[:, None]
        places = (chunk.grid_index, chunk.grid_index if chunk.rows is None else chunk.rows)
        columns = (
            raw,
            weighted,
            *(p[:, None] for p in places),
            chunk.members[..., None],
            label[..., None],
        )
        parts.append(
            [to_numpy(column.expand_as(weighted)[real.expand_as(weighted)]) for column in columns]
        )
    return _Residuals(*map(np.concatenate, zip(*parts, strict=True)))
