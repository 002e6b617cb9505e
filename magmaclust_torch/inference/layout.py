"""Laying a cohort out for passes: its chunks, and what is kept or tabulated."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.terms import Factored, Forms, Gridded, Projected
from ..data.batching import Chunk, Footprint, make_chunks
from ..data.panel import Panel
from ..processes.posterior import shared_locations
from ..runtime import memory
from ..runtime.ranks import Ranks
from .footprint import SMALL_BASIS, filtered_capacity, filtered_footprint, footprint, n_copies
from .local_factors.interface import Factors, have_latent_marginals
from .long_series import are_mostly_long, longest_dense
from .processes import Processes

_GRID_LIMIT = 1500  # Past this, K tables of N x N cost more to fill than they save.
_GRID_ADVANTAGE = 8  # How much smaller than the chunks a table must be to pay for scattering.
_LANES, _THREADED = 16, 200_000  # With fewer entries, threads only wait for each other.
_WITHOUT_GRAPH = 1.5
_PER_SITE = 80  # Numbers kept for the gradient of a quadrature.
_FEATURE_TABLE_LIMIT = 10_000  # Past this, a table of features outgrows a chunk.


class Layout:
    """A cohort in chunks, and the cheapest way to work through them with these inducing points."""

    def __init__(
        self,
        cohort: Panel,
        processes: Processes,
        inducing: Tensor,
        ranks: Ranks,
        factors: Factors = (),
        first_order: bool = False,
        with_gradient: bool = True,
    ) -> None:
        self.cohort, self.processes, self.inducing, self.ranks = cohort, processes, inducing, ranks
        device, rank, size = processes.device, len(inducing), len(cohort.grid)
        check_lengths(cohort, processes.n_clusters, processes.device)
        capacity = memory.chunk_capacity(device)
        share, has_sites = not factors, have_latent_marginals(factors)
        peak = footprint(processes, rank, 0, has_sites)
        capacity //= processes.n_clusters if has_sites and peak is None else 1
        self._longest = longest_dense(cohort, processes.individual, rank)
        if not are_mostly_long(cohort, self._longest):
            self._longest = int(cohort.lengths.max())
        short = np.flatnonzero(cohort.lengths <= self._longest)
        self.chunks = make_chunks(cohort, capacity, share, min(rank, 2 * SMALL_BASIS), short, peak)
        long, graphs = self._long_chunks(share, has_sites)
        entries = sum(chunk.n_entries for chunk in self.chunks)
        points = sum(chunk.grid_index.numel() for chunk in self.chunks)
        patterns = sum(len(chunk.x) for chunk in self.chunks)

        # With gradients for the inputs, every row must pass through the kernels itself.
        on_grid = not cohort.x.requires_grad
        # Memory is counted in float64 numbers; the factors are the graph's copies of each tensor.
        copies = n_copies(processes, has_sites)
        budget = memory.resident_bytes(device) / (8 * copies)
        base = 10 * entries + (_PER_SITE if has_sites else 6) * len(cohort.y)
        small = rank <= max(SMALL_BASIS, points / max(patterns, 1))
        projected = base + 5 * points * rank + 2 * patterns * rank**2
        factored = base + (5 + processes.n_clusters / (copies if has_sites else 1)) * points * rank
        self.kind: type[Forms]
        # Past the cost of calls, a small grid is the cheapest way to the basis.
        may_grid = on_grid and not long
        is_gridded = may_grid and size <= max(_GRID_LIMIT, rank)
        if not (with_gradient or has_sites or peak or is_gridded) and _is_kronecker(
            processes, inducing
        ):
            # Without a graph, there is room for more.
            self.kind, need = Projected, patterns * rank**2 / _WITHOUT_GRAPH
        elif small and not (may_grid and _GRID_ADVANTAGE * size**2 < entries):
            # Projecting pays through the sweeps that follow, and with sites each factorises anew.
            self.kind, need = (Factored, factored) if has_sites else (Projected, projected)
        elif is_gridded:
            self.kind, need = Gridded, base
        else:
            self.kind, need = Factored, factored
        if peak is not None:  # The estimate above is for speed; a device must not be overrun.
            need = _numbers(self.chunks, peak) / copies
            capacity //= 10 * processes.n_clusters
        # Sites need a long series' solver again, which is a large part of its graph.
        need += sum(len(chunk.x) for chunk in long) * rank**2 + has_sites * graphs / copies / 3
        self.resident = need < budget or cohort.has_graph
        """Whether the quadratic terms are kept; if not, chunks are streamed."""
        self.keeps_graph = bool(need + graphs / copies < budget) or cohort.has_graph
        """Whether their graph is too. That of a long series is far larger than its terms."""
        self.all_resident = not ranks.add(not self.resident)
        """The same on every rank, for whatever decides the number of passes."""
        self.chunks += long
        work = entries + rank * sum(chunk.grid_index.numel() for chunk in long)
        count = min(len(self.chunks), _LANES, work // (size if self.kind is Gridded else rank) ** 2)
        count = max(count, 1) if device.type == "cpu" and work > _THREADED else 1
        self.lanes = [range(lane, len(self.chunks), count) for lane in range(count)]
        """Runs of chunks with a sum each. They do not depend on the threads, so nor do results."""
        self.is_threaded = count > 1
        self.is_piecewise = not self.keeps_graph or (first_order and self.is_threaded)
        """Whether gradients go back through each chunk by itself, which allows no second ones."""
        self.largest_matrix = max(rank, int(cohort.lengths[short].max(initial=0)))
        self.kernel_tables = on_grid and size**2 <= min(entries, max(capacity, rank**2))
        self.feature_table = self.kind is Gridded or (
            on_grid and size <= min(len(cohort.y) if long else points, _FEATURE_TABLE_LIMIT)
        )
        self.grid = inducing
        """The cohort's grid if a table needs it; the very object `inducing` if they are equal."""
        if self.feature_table or self.kernel_tables:
            grid = torch.from_numpy(cohort.grid).to(device)
            self.grid = inducing if torch.equal(grid, inducing) else grid
        if self.resident:
            self.chunks = [chunk.to(device) for chunk in self.chunks]

    def is_long(self, chunk: Chunk) -> bool:
        """Whether a chunk is filtered, whatever the `kind` of the others."""
        return chunk.x.shape[1] > self._longest

    def _long_chunks(self, share: bool, has_sites: bool) -> tuple[list[Chunk], float]:
        """Return the chunks of the long series, and the numbers in their graphs."""
        positions = np.flatnonzero(self.cohort.lengths > self._longest)
        if not len(positions):
            return [], 0
        peak = filtered_footprint(self.processes, len(self.inducing), has_sites)
        capacity = filtered_capacity(self.processes.device)
        chunks = make_chunks(self.cohort, capacity, share, 0, positions, peak)
        return chunks, _numbers(chunks, peak)


def _is_kronecker(processes: Processes, inducing: Tensor) -> bool:
    is_many = len(processes.mean.means) > 1
    return is_many and shared_locations(processes.mean.functions(), inducing) is not None


def _numbers(chunks: list[Chunk], peak: Footprint) -> float:
    return sum(len(chunk.x) * peak(chunk.x.shape[1], chunk.y.shape[1]) for chunk in chunks)


def check_lengths(cohort: Panel, n_clusters: int, device: torch.device) -> None:
    """Refuse an individual whose covariance matrix is too large."""
    longest = int(cohort.lengths.argmax())
    size = int(cohort.lengths[longest])
    memory.check_size(
        size,
        memory.MAX_POINTS,
        8 + 3 * n_clusters,
        device,
        f"Individual {cohort.ids[[longest]].tolist()[0]!r}, with {size:,} observations,",
        "Thin its series, or average neighbouring observations.",
    )
