"""Packing individuals into padded chunks, so that no loop runs over individuals."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.observations import Observations
from ..likelihoods.outcomes import Outcomes
from ..runtime.arrays import take
from .added_rows import AddedRows
from .panel import Panel

# What one more chunk costs in calls, as a number of matrix entries worked through. On a device,
# launches cost far more than arithmetic.
_CHUNK_OVERHEAD, _DEVICE_OVERHEAD = 30_000, 10_000_000

Footprint = Callable[[Any, Any], Any]
"""The float64 numbers that a set of n inputs, with S individuals, takes at the peak."""


@dataclass(frozen=True)
class Chunk:
    """P sets of inputs, padded to n points, each measured on up to S individuals."""

    members: Tensor
    """(P, S) positions in the cohort; M, one past the last, marks an empty place."""
    x: Tensor
    """(P, n, d). Padding repeats a real input, so that any kernel accepts it."""
    y: Tensor
    """(P, S, n)"""
    grid_index: Tensor
    """(P, n) positions in the cohort's grid."""
    mask: Tensor | None
    """(P, n), false on padding; None if there is none."""
    noise_variance: Tensor | None
    """(P, n)"""
    censoring: Tensor | None
    """(P, n)"""
    rows: Tensor | None
    """(P, n) positions in the cohort, if each set of inputs is one individual's."""
    design: Tensor | None = None
    """(P, n, p) the covariates that shift the output."""
    weights: Tensor | None = None
    """(P, 1) sampling weights."""
    added: AddedRows | None = None

    def to(self, device: torch.device) -> Chunk:
        parts = (getattr(self, field.name) for field in fields(self))
        return Chunk(*(None if part is None else part.to(device) for part in parts))  # type: ignore[arg-type]

    def observations(self, outcomes: Outcomes, noise: Tensor) -> Observations:
        """Return its rows under their likelihoods, given the learnt `noise` (1 or K, P, n)."""
        kind = Observations if self.added is None else self.added.observations
        return kind(
            outcomes, self.x[..., -1], self.y, noise, self.mask, self.noise_variance, self.censoring
        )

    def measurements(self) -> Tensor:
        """Return (P, n) which rows are measurements."""
        real = (
            torch.ones_like(self.grid_index, dtype=torch.bool) if self.mask is None else self.mask
        )
        return real if self.added is None else real & ~self.added.marks(real.shape[1])

    @property
    def n_entries(self) -> int:
        """The number of entries in the chunk's covariance matrices."""
        return self.x.shape[0] * self.x.shape[1] ** 2

    def lengths(self) -> Tensor | int:
        """(P, 1) numbers of real points."""
        return self.x.shape[1] if self.mask is None else self.mask.sum(-1, keepdim=True).double()


def put(table: Tensor, chunk: Chunk, values: Tensor) -> None:
    """Write a chunk's (K, P, n) into a cohort's (K, T + 1), and its padding to the last place."""
    assert chunk.rows is not None
    table[:, chunk.rows if chunk.mask is None else chunk.rows.where(chunk.mask, -1)] = values


def make_chunks(
    cohort: Panel,
    capacity: int,
    share: bool,
    width: int = 0,
    positions: np.ndarray | None = None,
    footprint: Footprint | None = None,
) -> list[Chunk]:
    """Split a cohort into chunks of about `capacity` matrix entries.

    Args:
        cohort: The individuals.
        capacity: The most entries in a chunk, unless one individual needs more.
        share: Whether individuals with the same inputs may share one covariance matrix.
        width: The columns that the caller will put beside each (n, n) matrix.
        positions: The individuals to take; by default all.
        footprint: For a device, what counts toward the `capacity` in place of matrix entries.
    """
    positions = np.arange(len(cohort)) if positions is None else positions
    if not len(positions):
        return []
    # A gradient belongs to one row, and a known variance makes a covariance its owner's alone.
    optional = (cohort.noise_variance, cohort.design, cohort.weights)
    share = share and not cohort.x.requires_grad and all(part is None for part in optional)
    overhead = _CHUNK_OVERHEAD if footprint is None else _DEVICE_OVERHEAD
    limits = _Limits(
        capacity, footprint or (lambda n, s: n * np.maximum(n, max(width, s))), overhead
    )
    may_group = share and len(positions) > 1
    tables = _group_by_inputs(cohort, positions, limits) if may_group else [positions[:, None]]
    return [
        _fill(cohort, members, share)
        for table in tables
        for members in _split_by_length(table, cohort.lengths[table[:, 0]], limits)
    ]


class _Limits(NamedTuple):
    capacity: int
    footprint: Footprint
    overhead: int

    def most_sharing(self, n: np.ndarray) -> np.ndarray:
        """Return how many individuals can share one set of n inputs."""
        many = self.capacity + 1.0
        return np.maximum(self.capacity * many // self.footprint(n, many), 1).astype(np.int64)


def _group_by_inputs(cohort: Panel, positions: np.ndarray, limits: _Limits) -> list[np.ndarray]:
    """Return tables (P, S) in which each row lists individuals with the same inputs."""
    # Sums of random 64-bit words tell sets of inputs apart, but for a chance of 2^-64 a pair.
    words = np.random.default_rng(0).integers(2**64, size=len(cohort.grid), dtype=np.uint64)
    totals = np.r_[np.uint64(0), words[cohort.grid_index].cumsum()]
    keys = totals[(starts := cohort.starts[positions]) + cohort.lengths[positions]] - totals[starts]
    order = np.argsort(keys, kind="stable")
    positions, keys = positions[order], keys[order]
    lengths = cohort.lengths[positions]

    # Large groups are cut, so that their outputs fit in a chunk.
    rank = np.arange(len(keys)) - np.searchsorted(keys, keys)
    place = rank % limits.most_sharing(lengths)
    group = np.cumsum(place == 0) - 1
    sizes = np.bincount(group)[group]

    tables, alone = [], np.ones(len(keys), dtype=bool)
    tiers = np.ceil(np.log2(sizes) / 2)
    for tier in np.unique(tiers[tiers > 0]):
        chosen = tiers == tier
        if chosen.all() or (lengths[chosen & (place > 0)] ** 2).sum() > limits.overhead:
            rows = np.cumsum(place[chosen] == 0) - 1
            table = np.full((rows[-1] + 1, sizes[chosen].max()), len(cohort))
            table[rows, place[chosen]] = positions[chosen]
            tables.append(table)
            alone &= ~chosen
    return [*tables, positions[alone, None]] if alone.any() else tables


def _split_by_length(
    table: np.ndarray, lengths: np.ndarray, limits: _Limits
) -> Iterator[np.ndarray]:
    """Cut a table where padding would waste more than another chunk costs, or it is full."""
    order = np.argsort(-lengths, kind="stable")
    table, lengths = table[order], lengths[order]
    start = 0
    while start < len(table):
        n = lengths[start]
        room = max(int(limits.capacity // limits.footprint(n, table.shape[1])), 1)
        waste = np.cumsum(n**2 - lengths[start : start + room] ** 2)
        stop = start + int(np.searchsorted(waste, limits.overhead, side="right"))
        yield table[start:stop]
        start = stop


def _fill(cohort: Panel, members: np.ndarray, share: bool) -> Chunk:
    lengths = cohort.lengths[members[:, :1]]
    steps = np.arange(lengths.max())
    mask = steps < lengths
    filled = np.where(members < len(cohort), members, members[:, :1])
    rows = cohort.starts[filled][:, :, None] + (steps * mask)[:, None, :]
    variance = cohort.noise_variance
    return Chunk(
        members=torch.from_numpy(members).long(),
        x=take(cohort.x, rows[:, 0]),
        y=take(cohort.y, rows),
        grid_index=torch.from_numpy(cohort.grid_index[rows[:, 0]]),
        mask=None if mask.all() else torch.from_numpy(mask),
        noise_variance=None if variance is None else take(variance, rows[:, 0]),
        censoring=None if cohort.censoring is None else take(cohort.censoring, rows[:, 0]),
        rows=None if share else torch.from_numpy(rows[:, 0]).long(),
        design=None if cohort.design is None else take(cohort.design, rows[:, 0]),
        weights=None if cohort.weights is None else take(cohort.weights, filled),
        added=None if cohort.added is None else cohort.added.of(members[:, 0]),
    )
