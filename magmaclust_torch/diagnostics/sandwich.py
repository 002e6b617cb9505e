"""Robust variances for individuals within centres, with a correction for few centres.

A centre's summed score is shrunk by the estimates that it has itself pulled along. Bell and
McCaffrey (2002) undo that by the centre's leverage, and take Satterthwaite's degrees of freedom.
Here leverage is the centre's share of the individuals' squared scores.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..covariates.categories import codes_in, distinct
from ..data.lookup import centres_of
from ..data.panel import Panel
from ..runtime.ranks import Ranks
from ..runtime.warn import warn

_FEW = 10  # Centres; under this, intervals rest on the centres' effects being Gaussian.
_ALONE = 0.5  # Of an estimate's variance: where the centres show less, it rests on one of them.
_WHOLE = 0.95  # A leverage from which a centre's residual shows nothing of its own.
_TINY = 1e-8


class Centres:
    """Sums over the individuals of each of G centres, which may span ranks."""

    def __init__(self, cohort: Panel, ranks: Ranks) -> None:
        column = centres_of(cohort, cohort.nested_in)
        if ranks.size == 1:
            codes, names = pd.factorize(column)
        else:
            codes = codes_in(column, names := distinct(column, ranks, most=None))
        self.count, self._ranks, size = len(names), ranks, len(codes)
        self._members = csr_array((np.ones(size), (codes, np.arange(size))), (self.count, size))
        if self.count < _FEW:
            warn(
                f"`nested_in` has only {self.count} different value{'s' * (self.count > 1)} of "
                f"{cohort.nested_in!r}, and robust standard errors need about {_FEW}. Trust the "
                "intervals less, or put that column in `effects` instead."
            )

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Map (M, p) to (G, p)."""
        return self._ranks.add(self._members @ values)


class Sandwich:
    """The variance of a sum of `scores` (M, p), which is zero, where only centres are independent.

    Attributes:
        covariance: (p, p)
    """

    def __init__(self, scores: np.ndarray, centres: Centres) -> None:
        squares = np.stack([centres.sum(scores * column[:, None]) for column in scores.T], 1)
        scale = np.sqrt(squares.sum(0).diagonal()) + 1e-150
        values, axes = np.linalg.eigh(squares.sum(0) / scale / scale[:, None])
        values, axes = values[values > _TINY], axes[:, values > _TINY]
        whiten, self._root = axes / np.sqrt(values) / scale[:, None], axes * np.sqrt(values)
        self._root *= scale[:, None]
        self._leverage = whiten.T @ squares @ whiten
        shares, turns = np.linalg.eigh(self._leverage)
        factors = (shares < _WHOLE) / np.sqrt((1 - shares).clip(_TINY))
        self._adjustment = turns * factors[:, None] @ turns.swapaxes(1, 2)
        adjusted = (self._adjustment @ (centres.sum(scores) @ whiten)[..., None])[..., 0]
        self.covariance = self._root @ (adjusted.T @ adjusted) @ self._root.T

    def degrees_of_freedom(self, contrast: np.ndarray) -> float:
        """Return those of a combination (p,) of the scores; 0 if it rests on a single centre."""
        adjusted = self._adjustment @ (white := contrast @ self._root)
        pulled = (self._leverage @ adjusted[..., None])[..., 0]
        whole, lost = (adjusted * pulled).sum(1), np.square(pulled).sum(1)
        if not (expected := (whole - lost).sum()) >= _ALONE * white @ white:
            return 0.0
        variance = whole @ whole - 2 * whole @ lost + np.square(pulled.T @ pulled).sum()
        return float(max(expected**2 / variance, 1)) if variance > 0 else np.inf
