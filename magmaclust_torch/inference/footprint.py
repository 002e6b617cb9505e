"""The memory that a chunk takes on a device, by which chunks are sized there."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel

from ..core.semiseparable import BLOCK
from ..data.batching import Footprint
from ..runtime import memory
from .processes import Processes

SMALL_BASIS = 64
"""Up to this rank, an r x r matrix for each individual is cheap to keep."""
_LONG_CHUNK = 2**24  # Numbers: enough series to share the calls of a filter's steps.
_PER_SITE = 120  # Numbers at the peak of a quadrature's gradient.


def footprint(processes: Processes, rank: int, width: int, has_sites: bool) -> Footprint | None:
    """Return a chunk's peak as a formula, or None on a CPU, where the cache decides.

    `rank` is that of the basis, and `width` the number of inputs to forecast at. The factors count
    the copies of each tensor that a graph and its backward pass hold.
    """
    if processes.device.type == "cpu":
        return None
    size, terms = processes.n_clusters, _n_kernels(processes)
    copies = n_copies(processes, has_sites)

    def numbers(n: Any, sharing: Any) -> Any:
        matrices = ((10 + 2 * terms) * copies + 6 * size) * n**2
        features = ((6 + terms) * copies + 4 * size) * n * (rank + width)
        projected = 4 * copies * rank**2 * (rank <= np.maximum(SMALL_BASIS, n))
        rows = size * sharing * ((8 + _PER_SITE * has_sites) * n + 8 * width)
        return matrices + features + projected + rows

    return numbers


def filtered_capacity(device: torch.device) -> int:
    return _LONG_CHUNK if device.type == "cpu" else memory.chunk_capacity(device)


def filtered_footprint(processes: Processes, rank: int, has_sites: bool = False) -> Footprint:
    """Return the same for a chunk of long series, on any device."""
    size, terms = processes.n_clusters, _n_kernels(processes)
    copies = n_copies(processes, has_sites)
    width = copies * ((12 + 2 * terms) * BLOCK + (10 + terms) * rank)
    return lambda n, sharing: n * (width + (12 + _PER_SITE * has_sites) * size * sharing)


def n_copies(processes: Processes, has_sites: bool) -> int:
    """Return how many copies of each tensor the clusters need: one each, or one for all."""
    by_cluster = has_sites or any(process.per_cluster for process in processes)
    return processes.n_clusters if by_cluster else 1


def _n_kernels(processes: Processes) -> int:
    return sum(isinstance(m, Kernel) for process in processes for m in process.modules())
