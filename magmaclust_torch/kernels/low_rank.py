"""Kernels that are a few random coefficients on known functions."""

from __future__ import annotations

from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .constraints import positive
from .dense import Wrapper
from .functions import Covariance, LowRank, OfInputs
from .values import Values


class LowRankKernel(Wrapper):
    """k(x, x') = phi(x)' U D U' phi(x'), for `size` functions phi that a subclass gives.

    D is diagonal, and U (size, rank) is lower triangular with a unit diagonal.
    """

    def __init__(self, size: int, rank: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.raw_variance = nn.Parameter(torch.zeros(rank))
        self.register_constraint("raw_variance", positive())
        self.loadings = nn.Parameter(torch.zeros(size * rank - rank * (rank + 1) // 2))

    def _function(self, values: Values, parts: list[Covariance]) -> Covariance:
        scales, loadings = values.of(self, "raw_variance").sqrt(), values.of(self, "loadings")
        rank = scales.shape[-1]
        size = (loadings.shape[-1] + rank * (rank + 1) // 2) // rank
        # The loadings fill the lower triangle row by row, after a 0 and a 1 for the other places.
        counter = count(2)
        places = [next(counter) if j < i else int(j == i) for i in range(size) for j in range(rank)]
        entries = pad(pad(loadings, (1, 0), value=1.0), (1, 0))
        index = torch.tensor(places, device="cpu").to(entries.device, non_blocking=True)
        root = entries.index_select(-1, index).unflatten(-1, (size, rank)) * scales[..., None, :]
        return LowRank(partial(_factor, self._basis(values), root))

    def _basis(self, values: Values) -> OfInputs:
        """Return the map from inputs (..., n, d) to the functions' values (..., n, size)."""
        raise NotImplementedError


def _factor(basis: OfInputs, root: Tensor, x: Tensor) -> Tensor:
    return basis(x).to(root) @ root
