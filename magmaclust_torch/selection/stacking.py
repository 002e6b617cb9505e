"""The weights of an average of forecasts, by stacking (Yao et al., 2018).

They are the mean of those with the best held-out CRPS and of those with the best log density. The
first alone would follow the few largest individuals, and the second the few wildest values.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from .candidates import Candidate

MOST, _LEAST_WEIGHT = 4, 0.05  # Further or lighter members cost time, and change nothing.
_TIE = 0.02  # In the sum of two scores in nats: within it, the simpler model is the better.
# The clusters were formed with the held-out individuals among them. In trials with honest refits,
# that flattered each cluster by about this many nats, over the number of individuals.
_PER_CLUSTER = 0.6
_EM_STEPS = 100


def ranking(candidates: list[Candidate]) -> list[Candidate]:
    """Return the candidates of the measure whose average forecasts best, from the best down."""
    groups = defaultdict(list)
    for candidate in candidates:
        if candidate.status == "complete":
            groups[candidate.measure].append(candidate)
    if not groups:
        raise ValueError(f"Every candidate failed. The first {candidates[0].status}")
    group = sorted(min(groups.values(), key=lambda alike: _by_crps(alike)[1]), key=_loss)
    ties = [c for c in group if _loss(c) <= _loss(group[0]) + _TIE]
    best = min(ties, key=lambda c: (c.optimism, c.model.n_clusters))
    return [best, *(c for c in group if c is not best)]


def stack(group: list[Candidate], most: int = MOST) -> dict[Candidate, float]:
    """Return the members of the average with their weights, from the heaviest down."""
    for _ in range(2):  # Again among those that are kept.
        weights = (_by_crps(group)[0] + _by_density(group)) / 2
        order = np.argsort(-weights, kind="stable")[:most]
        order = order[weights[order] >= min(_LEAST_WEIGHT, weights.max())]
        group, weights = [group[place] for place in order], weights[order]
    return dict(zip(group, (weights / weights.sum()).tolist(), strict=True))


def _loss(candidate: Candidate) -> float:
    """A forecast that is e times as wide loses one nat of each score."""
    nlpd = -float(candidate.log_density @ candidate.shares)
    grouping = _PER_CLUSTER * candidate.model.n_clusters / (candidate.owner.max() + 1)
    return float(np.log(candidate.crps + 1e-300) + nlpd + 2 * (candidate.optimism + grouping))


def _by_crps(group: list[Candidate]) -> tuple[np.ndarray, float]:
    """The CRPS of a mixture is a quadratic form in its weights."""
    errors = np.array([(c.errors * np.sqrt(c.shares)).ravel() for c in group])
    gram, size = errors @ errors.T, len(group)
    unit, optimism = gram.diagonal().min() + 1e-300, np.array([c.optimism for c in group])
    # The ridge is one individual's worth of a preference for even weights.
    form = (
        gram / unit + (optimism[:, None] + optimism) / 2 + np.eye(size) / (group[0].owner.max() + 1)
    )
    solution = minimize(
        lambda w: (w @ form @ w, 2 * form @ w),
        np.eye(size)[form.diagonal().argmin()],
        jac=True,
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        tol=1e-10,
    )
    return solution.x, float(solution.fun * unit)


def _by_density(group: list[Candidate]) -> np.ndarray:
    densities = softmax([c.log_density - c.optimism for c in group], axis=0)
    weights = np.full(len(group), 1 / len(group))
    for _ in range(_EM_STEPS):
        weights = weights * (densities @ (group[0].shares / (weights @ densities)))
    return weights
