"""Noticing structure that the mean kernel is too smooth to see.

A long lengthscale is a local optimum: what it misses passes for noise, and no gradient leads back.
"""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.kernels import PeriodicKernel
from torch import Tensor

from .._linalg import invert
from ..data.cohort import to_numpy
from ..data.scales import Scales
from ..processes.mean import MeanProcess
from ..processes.slots import Slot
from .em import EM
from .posterior import Posterior

_WIDTHS = 0.45 / 2.0 ** np.arange(7)
"""Of the bins, in standard deviations of the input."""
_REACH = 4.0
_SIGNIFICANT = 6.0


def adjustable(process: MeanProcess) -> list[Slot]:
    """Return the lengthscales that a fit may move and that all clusters share at present."""
    return [
        slot
        for slot in process.slots
        if slot.attribute == "raw_lengthscale"
        and slot.parameter.requires_grad
        and not (process.per_cluster or isinstance(slot.module, PeriodicKernel))
    ]


@torch.no_grad()
def missed_scales(em: EM, scales: Scales) -> np.ndarray:
    """Return (d,) the scale on which different individuals' residuals agree; inf if on none.

    This is the score test for one more term in the mean kernel, constant within bins.
    """
    x, residual, owner, group = _residuals(em, len(scales.y_mean))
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


def can_shorten(process: MeanProcess, limits: np.ndarray) -> bool:
    """Return whether `shorten` would change anything."""
    return _shortened(process, limits, 1.0) is not None


@torch.no_grad()
def shorten(process: MeanProcess, limits: np.ndarray, factor: float = 1.0) -> None:
    """Divide the shortest lengthscales by `factor`, and cap them at each input's `limits` (d,)."""
    if (change := _shortened(process, limits, factor)) is not None:
        parameter, raw = change
        parameter.copy_(raw)


@torch.no_grad()
def _shortened(
    process: MeanProcess, limits: np.ndarray, factor: float
) -> tuple[Tensor, Tensor] | None:
    """Return the parameter and its new raw value, unless that is barely shorter or not allowed."""
    slot = min(adjustable(process), key=lambda slot: float(slot.value(slot.parameter).log().mean()))
    value = slot.value(slot.parameter)
    if slot.module.active_dims is not None:
        limits = limits[slot.module.active_dims.tolist()]
    cap = value.new_tensor(limits if len(limits) == value.numel() else limits.min())
    shorter = torch.minimum(value / factor, cap)
    raw = slot.constraint.inverse_transform(shorter) if slot.constraint is not None else shorter
    if not (slot.to_free(raw).isfinite().all() and (shorter < 0.7 * value).any()):
        return None
    return slot.parameter, raw


def _agreement(
    bins: np.ndarray, order: np.ndarray, residual: np.ndarray, owner: np.ndarray, size: int, em: EM
) -> float:
    """Return the standardised sum of products of different individuals' residuals in a bin."""
    bins, owner = bins[order], owner[order]
    starts = np.flatnonzero((np.diff(bins, prepend=-1) != 0) | (np.diff(owner, prepend=-1) != 0))
    own = np.add.reduceat(residual[order], starts)
    squares = own * own
    first, second, fourth = em.team.add(
        [np.bincount(bins[starts], w, size) for w in (own, squares, squares * squares)]
    )
    variance = 2 * (second**2 - fourth).sum()
    return float((first**2 - second).sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _residuals(em: EM, n_outputs: int) -> tuple[np.ndarray, ...]:
    """Return each observation's input, Psi^-1 (y - mean), individual, and cluster and output."""
    process, posterior = em.processes.individual, Posterior(em.evaluation.basis, em.sums)
    labels = torch.nn.functional.pad(em.memberships.argmax(1), (0, 1))
    parts = []
    for chunk in em.layout.chunks:
        offsets = process.offsets[chunk.members[:, 0]] if process.per_individual else None
        label = labels[chunk.members]
        rows = chunk.y - posterior.mean(chunk.x)[:, :, None]
        covariance, noise = (
            process.covariance(chunk.x, chunk.x, offsets),
            process.total_noise(chunk, offsets),
        )
        solved = invert(covariance, noise, chunk.mask, rows)[2]
        own = solved.gather(0, label[None, ..., None].expand(1, *chunk.y.shape))[0]
        real = (chunk.members < len(em.cohort))[..., None] & (
            True if chunk.mask is None else chunk.mask[:, None]
        )
        columns = (chunk.grid_index[:, None], own, chunk.members[..., None], label[..., None])
        parts.append([to_numpy(column.expand_as(own)[real.expand_as(own)]) for column in columns])
    index, residual, owner, cluster = (
        np.concatenate(column) for column in zip(*parts, strict=True)
    )
    x = em.cohort._grid[index]
    return x, residual, owner, cluster * n_outputs + (x[:, -1].astype(int) if n_outputs > 1 else 0)
