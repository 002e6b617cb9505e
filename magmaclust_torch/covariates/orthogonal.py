"""An orthonormal basis of a design's columns, in which coefficients are fitted and have priors.

The basis depends only on the space that the columns span, up to a rotation. So neither a column's
origin or unit nor a reference level can change a fit.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..runtime.ranks import Ranks

_ROUNDING = 1e-11  # Of a column's size before centring: what is left of it is then only rounding.


def triangular_factor(matrix: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return R (p, p) of the QR decomposition of all ranks' rows (T, p), over the root of T."""
    size = matrix.shape[1]
    local = qr(np.vstack([matrix, np.zeros((size, size))]), mode="raw")[1]
    factor = qr(ranks.concatenate(local), mode="raw")[1] / np.sqrt(ranks.add(len(matrix)))
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]


def orthonormal_basis(
    raw: np.ndarray, centred: np.ndarray, names: list[str], ranks: Ranks
) -> np.ndarray:
    """Return the triangular W (p, p) for which `centred` (T, p) W has the identity for covariance.

    A column that the earlier ones determine is refused, by its name.
    """
    size = np.sqrt(ranks.add(np.square(raw).sum(0)) / ranks.add(len(raw)))
    factor = triangular_factor(np.c_[np.ones(len(raw)), centred], ranks)[1:, 1:]
    for place in np.flatnonzero(factor.diagonal() <= _ROUNDING * size)[:1]:
        norms = np.linalg.norm(factor, axis=0)
        if norms[place] <= _ROUNDING * size[place]:
            raise ValueError(
                f"The term {names[place]!r} is the same for everybody, so it can explain nothing. "
                "Drop it from the formula."
            )
        weights = solve_triangular(factor[:place, :place], factor[:place, place]) * norms[:place]
        others = [names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6 * norms[place])]
        raise ValueError(
            f"The term {names[place]!r} is collinear with {', '.join(map(repr, others))}, so "
            "their coefficients cannot be told apart. Drop one of them."
        )
    return solve_triangular(factor, np.eye(len(factor)))


def between_individuals(
    matrix: np.ndarray, lengths: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, np.ndarray]:
    """Return the shares (p,) of variance that lie between individuals, and their axes (p, p).

    The columns of `matrix` (T, p) are orthonormal, and individuals have runs of these `lengths`.
    """
    totals = np.add.reduceat(matrix, lengths.cumsum() - lengths)
    shares, axes = np.linalg.eigh(ranks.add(totals.T / lengths @ totals) / ranks.add(len(matrix)))
    return shares.clip(0, 1), ranks.first(axes)
