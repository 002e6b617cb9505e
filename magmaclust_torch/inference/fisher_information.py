"""The Fisher information in the parameters of the two processes, by which the M-step steers.

For N(m, C) it is tr(C^-1 dC_a C^-1 dC_b) / 2 + dm_a' C^-1 dm_b. The derivatives are differences
over one batch of parameters, and the individuals are a small sample, since a direction is enough.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.linalg import solve_lower
from ..core.solvers import DenseSolver
from ..core.sums import Sums
from ..data.batching import Chunk
from ..data.panel import Panel
from ..processes.individual import IndividualProcess
from ..processes.personal import PersonalProcess
from ..processes.posterior import Basis
from ..runtime.arrays import take, to_numpy
from ..runtime.ranks import Ranks
from ..starts.scales import Scales
from .block import Block

_SAMPLE, _LONGEST = 12, 32  # Series, and the points in each; longer ones are cut up.
_AVERAGE = 0.7  # With all of it, steps leap to poorer optima.


class SeriesSample(NamedTuple):
    """A few series, each of which stands for its `weights` (P,) of a cohort's."""

    chunk: Chunk
    weights: Tensor

    @classmethod
    def of(
        cls, cohort: Panel, latent: Panel, scales: Scales, ranks: Ranks, device: torch.device
    ) -> SeriesSample:
        """Draw by a hash of the standardised values, so that IDs, units and ranks do not matter."""
        pieces = -(-cohort.lengths // _LONGEST)
        piece = cohort.places() * pieces[cohort.owner] // cohort.lengths[cohort.owner]
        starts = np.flatnonzero(np.diff(piece + pieces.max() * cohort.owner, prepend=-1))
        lengths, output = np.diff(starts, append=len(piece)), cohort.output_index()
        x = ((cohort.grid[:, : len(scales.x_mean)] - scales.x_mean) / scales.x_std).sum(1)
        x, y = (
            x[cohort.grid_index] + output,
            (to_numpy(latent.y) - scales.y_mean[output]) / scales.y_std[output],
        )
        hashes = np.add.reduceat(np.cos(1 + x + y), starts) * 997 % 1
        hashes, chosen, counts = (
            part[:_SAMPLE] for part in np.unique(hashes, return_index=True, return_counts=True)
        )
        counts = counts * (
            hashes <= np.unique(ranks.concatenate(hashes[:, None], _SAMPLE))[:_SAMPLE][-1]
        )
        weights = counts * np.divide(*ranks.add([len(piece), counts @ lengths[chosen]]))
        if latent.y is cohort.y and cohort.noise_variance is None:  # Then the inputs alone count.
            patterns = np.add.reduceat(np.cos(1 + x), starts)[chosen]
            _, first, alike = np.unique(patterns, return_index=True, return_inverse=True)
            chosen, weights = chosen[first], np.bincount(alike, weights)
        mask = (steps := np.arange(lengths[chosen].max())) < lengths[chosen, None]
        rows, known = starts[chosen, None] + steps * mask, cohort.noise_variance
        chunk = Chunk(
            members=torch.from_numpy(cohort.owner[rows[:, :1]]),
            x=take(cohort.x, rows).detach(),
            y=take(cohort.y, rows[:, None]).detach(),
            grid_index=torch.from_numpy(cohort.grid_index[rows]),
            mask=torch.from_numpy(mask),
            noise_variance=None if known is None else take(known, rows),
            censoring=None,
            rows=None,
        )
        return cls(chunk.to(device), torch.from_numpy(weights).to(device))


@torch.no_grad()
def individual_information(process: IndividualProcess, sample: SeriesSample) -> Tensor:
    """Return (1 or K, q, q) for the process's `perturbable` parameters, as if all were members."""
    chunk = sample.chunk
    values, slopes = process.derivatives(chunk.x)
    noise = values[..., -1]
    if chunk.noise_variance is not None or process.outcomes.need_sites(False):
        noise = Block(chunk, PersonalProcess.of(process)).observations.first_site.variance
    assert chunk.mask is not None
    inverse = DenseSolver(values[..., :-1], noise, chunk.mask).inverse * chunk.mask[..., None]
    products = inverse[:, None] @ (slopes[..., :-1] + slopes[..., -1].diag_embed())
    return _half_traces(products * sample.weights.sqrt()[:, None, None])


@torch.no_grad()
def mean_information(basis: Basis, sums: Sums) -> Tensor:
    """Return (K, q, q) each cluster's, whose sums are a noisy observation of its mean process.

    A few curves can be far smoother than their prior expects. So this leans on the average
    information (Gilmour et al., 1995), in which the curves stand for their covariance.
    """
    process, factor, q = basis.process, basis.factor[:, None], sums.hyper_posterior
    slopes = solve_lower(factor, process.derivatives(basis.inducing)[1])
    covariances, means = solve_lower(factor, slopes[..., :-1].mT), slopes[..., -1]
    inverse, pulls = -q.reduction, covariances @ q.mean[:, None, :, None]
    expected = _half_traces(inverse[:, None] @ covariances)
    average = pulls[..., 0] @ inverse @ pulls[..., 0].mT / 2
    return expected.lerp(average, _AVERAGE) + means @ inverse @ means.mT


def _half_traces(products: Tensor) -> Tensor:
    """Map matrices A (K, q, ..., n, n) to (K, q, q) the sums of tr(A_a A_b) / 2."""
    return products.flatten(2) @ products.mT.flatten(2).mT / 2
