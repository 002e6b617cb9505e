"""The pooled grid of distinct inputs, and a bounded sample that covers it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..runtime.ranks import Ranks

_FLOAT_NOISE = 16 * np.finfo(np.float64).eps  # What a few operations lose to rounding.
_CELL_BITS = 40  # Finer than any real spacing, and well within an int64.


def pool(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows (N, d) of `x` (T, d), and each row's position in them.

    Values that differ only by rounding, like 0.1 + 0.2 and 0.3, count as one.
    """
    # Indices are int64 throughout: NumPy 1 on Windows would multiply them in int32.
    levels, index = _pool_column(x[:, 0])
    grid = levels[:, None]
    for column in x.T[1:]:
        levels, codes = _pool_column(column)
        index, pairs = pd.factorize(index * len(levels) + codes, sort=True)
        grid = np.column_stack([grid[pairs // len(levels)], levels[pairs % len(levels)]])
    return grid, index


def _pool_column(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, levels = pd.factorize(column, sort=True)
    distinct = np.diff(levels, prepend=-np.inf) > _FLOAT_NOISE * np.abs(levels).max(initial=0)
    return levels[distinct], (distinct.cumsum(dtype=np.int64) - 1)[codes]


def thin(grid: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int) -> np.ndarray:
    """Keep at most `limit` rows of a sorted grid (N, d), spread over the box [low, high].

    The box is halved along each axis in turn for as long as few enough cells are occupied, and
    each cell keeps its first row. So thinning parts of a grid, then their union, gives the same
    rows as thinning the whole, and the result does not depend on how ranks share a cohort.
    """
    if len(grid) <= limit:
        return grid
    n_axes = grid.shape[1]
    bits = max(_CELL_BITS // n_axes, 1)
    # The odd margins keep regular grids off the cell borders, where rounding would decide.
    position = 0.00137 + 0.99613 * (grid - low) / np.where(high > low, high - low, 1.0)
    digits = (position * 2**bits).astype(np.int64)
    cells = digits[:, 0]
    if n_axes > 1:
        cells = np.zeros(len(grid), dtype=np.int64)
        for level in range(min(bits * n_axes, _CELL_BITS)):
            cells = 2 * cells + (digits[:, -1 - level % n_axes] >> bits - 1 - level // n_axes & 1)
    ordered = np.sort(cells)
    # Neighbours part at the highest bit in which they differ.
    parting = np.sort(ordered[1:] ^ ordered[:-1])
    shift = int(parting[-limit]).bit_length()
    return grid[np.sort(np.unique(cells >> shift, return_index=True)[1])]


def cover(grid: np.ndarray, limit: int, ranks: Ranks) -> np.ndarray:
    """Return at most `limit` inputs, spread over the grids of all ranks."""
    low, high = ranks.gather(grid.min(0)).min(0), ranks.gather(grid.max(0)).max(0)
    thinned = thin(grid, low, high, limit)
    return (
        thinned
        if ranks.size == 1
        else thin(pool(ranks.concatenate(thinned, limit))[0], low, high, limit)
    )
