"""Long series at linear cost: who has one, and the solver of their covariance."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.linalg import with_noise
from ..core.semiseparable import BLOCK, StateSpaceSolver
from ..data.batching import Chunk
from ..data.panel import Panel
from ..processes.individual import IndividualProcess
from .block import Block

_LONG = 200  # Points up to which one dense factorisation is about as fast as a filter.


def longest_dense(cohort: Panel, process: IndividualProcess, rank: int) -> int:
    """Return the length above which series can be filtered, with a basis of this `rank`."""
    limit, longest = max(_LONG, 2 * rank), int(cohort.lengths.max())
    is_possible = cohort.x.shape[1] == 1 and not process.per_individual and cohort.added is None
    return limit if longest > limit and is_possible and process.is_markov else longest


def are_mostly_long(cohort: Panel, limit: int) -> bool:
    """Filtering rules out sums on the grid, which a crowd of short series may need more."""
    squares = np.square(cohort.lengths)
    return bool(squares[cohort.lengths > limit].sum() > squares.sum() / 4)


def state_space_solver(block: Block, more_noise: Tensor | float = 0.0) -> StateSpaceSolver:
    """Return the solver of a block's Psi, with any `more_noise` (1 or K, P, n)."""
    x, mask, ends = _in_blocks(block.chunk)
    covariance, noise = block.process.covariance(x, x), _blocked(block.noise + more_noise)
    noise = noise.expand(max(len(noise), len(covariance)), *mask.shape)
    diagonal = with_noise(covariance, noise, mask).double()
    form = block.process.state_space(x, ends)
    return StateSpaceSolver(diagonal, *form, mask, block.chunk.x.shape[1])


def project(
    block: Block, solver: StateSpaceSolver, at: Tensor, white: Tensor
) -> tuple[Tensor, Tensor]:
    """Return G' `white` (K, P, a, m) and the diagonal of G' G (1 or K, P, a), at linear cost.

    G is the individual process's covariance between the block and the inputs `at` (1 or P, a, 1),
    whitened by the `solver`.
    """
    x, _, ends = _in_blocks(block.chunk)
    at = at[..., 0].expand(len(x), -1)
    places = torch.searchsorted(ends[:, :, 1, 0].contiguous(), at.detach().contiguous())
    places = places.clamp_max(x.shape[1] - 1)
    slots = _slots(places)
    size = len(x), int(slots.max()) // BLOCK + 1
    blocks = places.new_zeros(size).scatter(1, slots // BLOCK, places)
    series = torch.arange(len(x), device=x.device)[:, None]
    start, end = ends[series, blocks].split(1, -2)
    grouped = start.expand(*size, BLOCK, 1).flatten(1).scatter(1, slots, at).view(*size, BLOCK, 1)
    # Before a series or after it, the state at that end of its block plays no part.
    first, last = grouped.detach().aminmax(dim=-2, keepdim=True)
    form = block.process.state_space(
        grouped, torch.cat([start.minimum(first), end.maximum(last)], -2)
    )
    within = block.process.covariance(x[series, blocks], grouped).double()
    products, squares = solver.project(blocks, within, form.outputs, form.inputs, white)
    return products.flatten(2, 3)[:, series, slots], squares.flatten(2)[:, series, slots]


def _slots(places: Tensor) -> Tensor:
    """Put points (P, a) into groups of `BLOCK` that share their `places`; return positions."""
    ordered, order = places.sort(dim=1, stable=True)
    steps = torch.arange(places.shape[1], device=places.device)
    within = (steps - torch.searchsorted(ordered, ordered)) % BLOCK
    return torch.empty_like(order).scatter(1, order, ((within == 0).cumsum(1) - 1) * BLOCK + within)


def _in_blocks(chunk: Chunk) -> tuple[Tensor, Tensor, Tensor]:
    """Return the inputs (P, J, b, 1), their mask, and each block's ends (P, J, 2, 1)."""
    x = chunk.x[..., 0]
    mask = _blocked(torch.ones_like(x, dtype=torch.bool) if chunk.mask is None else chunk.mask)
    # Padding repeats the last input, so that time never runs backward.
    x = _blocked(x).where(mask, chunk.x.detach().amax(1, keepdim=True))[..., None]
    last = x.detach()[:, :, -1]
    return x, mask, torch.stack([torch.cat([x.detach()[:, :1, 0], last[:, :-1]], 1), last], -2)


def _blocked(values: Tensor) -> Tensor:
    return pad(values, (0, -values.shape[-1] % BLOCK)).unflatten(-1, (-1, BLOCK))
