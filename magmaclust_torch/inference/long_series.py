"""Long series at linear cost: who has one, and the factor of their covariance."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.batching import Chunk
from ..data.panel import Panel
from ..kernels.markov import is_markov
from ..processes.individual import IndividualProcess
from ..runtime.linalg import with_noise
from ..runtime.semiseparable import BLOCK, Semiseparable

_LONG = 200  # Points up to which one dense factorisation is about as fast as a filter.


def longest_dense(cohort: Panel, process: IndividualProcess, rank: int, has_sites: bool) -> int:
    """Return the length above which series are filtered, with a basis of this `rank`."""
    lengths, limit = cohort.lengths, max(_LONG, 2 * rank)
    is_possible = cohort.x.shape[1] == 1 and not (has_sites or process.per_individual)
    # Filtering rules out sums on the grid, which a crowd of short series may need more.
    is_worthwhile = np.square(lengths[lengths > limit]).sum() > np.square(lengths).sum() / 4
    if is_possible and is_worthwhile and is_markov(process.kernel):
        return limit
    return int(lengths.max())


def factorise(
    process: IndividualProcess, chunk: Chunk, noise: Tensor, offsets: Tensor | None
) -> Semiseparable:
    """Return the factor of Psi for a chunk, given its `noise` (1 or K, P, n)."""
    x, missing = chunk.x[..., 0], -chunk.x.shape[1] % BLOCK
    mask = torch.ones_like(x, dtype=torch.bool) if chunk.mask is None else chunk.mask
    x, mask, noise = (
        pad(part, (0, missing)).unflatten(-1, (-1, BLOCK)) for part in (x, mask, noise)
    )
    # Padding repeats the last input, so that time never runs backward.
    x = x.where(mask, chunk.x.detach().amax(1, keepdim=True))[..., None]
    last = x.detach()[:, :, -1]
    ends = torch.stack([torch.cat([x.detach()[:, :1, 0], last[:, :-1]], 1), last], -2)
    diagonal = with_noise(process.covariance(x, x, offsets), noise, mask).double()
    return Semiseparable(diagonal, *process.state_space(x, ends, offsets), mask)
