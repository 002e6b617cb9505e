"""Rows beside the measurements, through which something else informs on the latent curve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.observations import Observations


class AddedRows(Protocol):
    """Those of P individuals. They have a likelihood of their own, and placeholders for values."""

    @property
    def is_selected(self) -> bool:
        """Whether individuals are in the cohort only by a chance that depends on their curves."""

    def of(self, positions: np.ndarray) -> AddedRows:
        """Return those of the individuals at these positions."""

    def to(self, device: torch.device) -> AddedRows: ...

    def marks(self, length: int) -> Tensor:
        """Return (P, n) which of the individuals' rows they are."""

    def observations(self, *arguments: Any) -> Observations:
        """Return `Observations(*arguments)`, in which they have their likelihood."""

    def log_selection(
        self, x: Tensor, level: Tensor, covariance: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Return (K, P) the log of that chance.

        At the rows' inputs `x` (P, n, d), the curves have the mean `level` (K, P, n). `covariance`
        maps some of those inputs to the curves' there.
        """
