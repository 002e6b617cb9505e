"""Whether clusters are separate groups, or only slices of one skewed or heavy-tailed population.

A mixture can imitate any population, so a better fit is no proof of groups (Bauer and Curran,
2003). The members of two clusters are placed on the line that best tells those apart. The clusters
are separate if two humps describe the places better than any single hump of a flexible family.
"""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import combinations
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import betaln, digamma, entr, expit
from torch import Tensor

from ..core.linalg import cholesky, log_determinant, solve_lower
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy

_WIDE_GAP = 8.0  # In standard deviations: across an empty stretch like this, no fit is needed.
_CLEAR = 0.75  # Of the usual distance between the means, at which an individual's place counts.
_HANDICAP, _EVEN_AT = 1.4, 30  # Nats for each e-fold of individuals, and where they are none.
_FEWEST = 3  # Fewer individuals beyond a gap may be a tail.
_HUMP_DEGREES = 30.0  # Nearly Gaussian, but one far individual does not decide.
_HUMP_STEPS = 20  # Of EM, from the model's own memberships.
_PRIOR_MEMBERS = 3.0  # The weight of the model's variance, 1, so that no hump collapses.
# The single hump's shape ranges from Laplace's peak to a flat top, and its tails from Gaussian to
# heavier than Cauchy's. It is not much narrower on either side than a cluster.
_BOUNDS = [(None, None), (-0.7, None), (-0.7, None), (0.0, np.log(4.0)), (-0.7, 5.0)]


@torch.no_grad()
def separation(forecaster: Forecaster) -> float:
    """Return the least `two_humps` of any pair of clusters or, once one is negative, that."""
    size = forecaster.processes.n_clusters
    places: dict[tuple[int, int], list[np.ndarray]] = defaultdict(list)
    for conditional in forecaster.each_chunk(dense=True) if size > 1 else ():
        labels = (log_joint := conditional.log_joint[..., 0]).argmax(0)
        for factor in conditional.factors:
            if factor.has_latent_marginals:  # A far cluster's sites say little of the observations.
                everywhere = labels[:, None].expand(conditional.chunk.x.shape[:2])
                conditional = conditional.with_factor(factor.pooled(everywhere))
        for pair in combinations(range(size), 2):
            members = (labels == pair[0]) | (labels == pair[1])
            second = log_joint[list(pair)][:, members].softmax(0)[1]
            places[pair].append(to_numpy(torch.stack([*_axes(conditional, pair, members), second])))

    least = np.inf
    pairs = [np.concatenate(parts, axis=1) for parts in places.values()]
    for place, length, by_variance, second in sorted(pairs, key=lambda pair: -entr(pair[3]).sum()):
        if not 0 < (second > 0.5).sum() < len(second):
            return -np.inf
        # Those with few or ill-timed visits would only blur both humps.
        usual = [np.median(length[side]) for side in (second <= 0.5, second > 0.5)]
        clear = length >= _CLEAR * np.where(second > 0.5, usual[1], usual[0])
        gain = two_humps(place[clear] * max(usual), second[clear])
        if forecaster.process.per_cluster:
            gain = max(gain, two_humps(_in_own_units(by_variance, second), second))
        if (least := min(least, gain)) < 0:
            break
    return least


def two_humps(z: np.ndarray, second: np.ndarray) -> float:
    """Return the nats by which two humps beat one, or infinity across a wide gap.

    Both have five parameters, and neither is quite right, which shows more in a larger sample. So
    two humps have a handicap that grows with log(m). Among very few, it is one hump that has it.

    Args:
        z: (m,) places, of unit variance within a cluster.
        second: (m,) the probabilities of the second cluster.
    """
    low, high = z[second <= 0.5], z[second > 0.5]
    if min(len(low), len(high)) >= _FEWEST and high.min() - low.max() > _WIDE_GAP:
        return np.inf
    return _two(z, second) - _one(z) - _HANDICAP * np.log(len(z) / _EVEN_AT)


def _axes(conditional: Any, pair: tuple[int, int], members: Tensor) -> tuple[Tensor, ...]:
    """Return (m,) places between the two means, the length of that line, and log mean squares.

    The means are at -1/2 and 1/2, and the length is in the individual's own standard deviations.
    """
    chunk, clusters = conditional.chunk, list(pair)
    factor, white = (
        part[clusters][:, members] for part in (conditional.solver.factor, conditional.given.white)
    )
    residual, pooled = factor @ white, cholesky((factor @ factor.mT).mean(0))
    first, second = solve_lower(pooled, residual)[..., 0]
    gap = first - second
    length = gap.norm(dim=-1).clamp_min(1e-100)
    place = (gap * (first + second)).sum(-1) / (2 * length.square())
    # Spread is measured against the steadier cluster, from the nearer mean.
    steadier = factor[int(log_determinant(factor).sum(1).argmin())]
    squares = solve_lower(steadier, residual).square().sum((-2, -1)).amin(0)
    lengths = chunk.x.shape[1] if chunk.mask is None else chunk.mask[members].sum(-1)
    return place, length, (squares / lengths + 1e-3).log()


def _in_own_units(values: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Scale values to unit variance within the two clusters."""
    weights = np.stack([1 - second, second])
    centres = weights @ values / (weights.sum(1) + 1e-9)
    within = (weights * np.square(values - centres[:, None])).sum() / max(len(values), 1)
    return values / np.sqrt(within + 1e-12)


def _two(z: np.ndarray, second: np.ndarray) -> float:
    """Fit a mixture of two Student laws, and return its log likelihood."""
    nu, weights = _HUMP_DEGREES, np.stack([1 - second, second])
    pull = weights
    for _ in range(_HUMP_STEPS):
        sizes = weights.sum(1, keepdims=True) + 1e-9
        squares = np.square(z - (pull @ z / (pull.sum(1) + 1e-9))[:, None])
        variance = ((pull * squares).sum(1)[:, None] + _PRIOR_MEMBERS) / (sizes + _PRIOR_MEMBERS)
        ratio = 1 + squares / (nu * variance)
        terms = np.log(sizes / len(z)) - (np.log(nu * variance) + (nu + 1) * np.log(ratio)) / 2
        total = np.logaddexp(*terms)
        weights = np.exp(terms - total)
        pull = weights * (1 + 1 / nu) / ratio
    return float(total.sum() - len(z) * betaln(0.5, nu / 2))


def _one(z: np.ndarray) -> float:
    """Fit the skewed generalised t law, which has one mode, and return its log likelihood."""

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        mode, left, right, log_p, log_q = values.tolist()
        p, q, size, is_left = math.exp(log_p), math.exp(log_q), len(z), z < mode
        gap = np.where(z == mode, 1e-100, z - mode)
        logarithm = np.log(np.abs(gap)) - np.where(is_left, left, right)
        ratio = np.exp(p * logarithm) / q
        total, power = np.log1p(ratio).sum(), q + 1 / p
        constant = log_p - np.logaddexp(left, right) - log_q / p - betaln(1 / p, q)
        pull, lean = power * p * ratio / (1 + ratio), size * expit(left - right)
        in_p, in_q = digamma([1 / p, q]) - digamma(power)
        gradient = [
            -(pull / gap).sum(),
            lean - pull @ is_left,
            size - lean - pull @ ~is_left,
            pull @ logarithm - total / p - size * (1 + (log_q + in_p) / p),
            q * total - pull.sum() / p + size * (1 / p + q * in_q),
        ]
        return float(power * total - size * constant), np.array(gradient)

    scale = np.log(max(z.std(), 1.0))
    starts = (
        [np.quantile(z, 0.5 + lean), scale + lean, scale - lean, np.log(2), 2.0]
        for lean in (-0.25, 0.25)
    )
    with np.errstate(over="ignore", invalid="ignore"):  # In steps that the line search rejects.
        fits = [minimize(loss, start, jac=True, bounds=_BOUNDS, tol=1e-6) for start in starts]
    return -min(float(fit.fun) for fit in fits)
