"""Cross-validation over individuals: who trains, and which points of the others are forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._team import Team
from ..data.cohort import Cohort
from ..data.scales import measure
from ..inference.starts import by_level, evenly

_HELD_OUT = 0.4
_FOLDS = 4
# Beyond these sizes a comparison gets slower, but hardly surer.
_MAX_TRAINING, _MAX_SCORED = 300, 1000
_MANY_OBSERVATIONS = 5000


class Fold(NamedTuple):
    training: Cohort
    observed: Cohort
    targets: Cohort


def make_folds(cohort: Cohort, holdout: str, seed: int) -> list[Fold]:
    """Split a cohort, evenly across its levels and whatever its IDs."""
    rng = np.random.default_rng(seed)
    order = by_level(cohort, measure(cohort, Team()))
    scorable = order[cohort._lengths[order] > 1]
    if len(scorable) < _FOLDS:
        raise ValueError(
            f"Cross-validation needs at least {_FOLDS} individuals with two or more observations; "
            f"there are {len(scorable)}. Use `select_n_clusters`."
        )
    n_folds = _FOLDS if len(cohort.y) <= _MANY_OBSERVATIONS else 2
    blocks = np.tile(np.arange(n_folds), (len(scorable) // n_folds + 1, 1))
    fold_of = np.full(len(cohort), -1)
    fold_of[scorable] = rng.permuted(blocks, axis=1).ravel()[: len(scorable)]

    # Rows are sorted by input, so the last ones are the latest.
    step = np.arange(len(cohort.y)) - cohort._starts[cohort._owner]
    if holdout == "random":
        rank = np.argsort(order)[cohort._owner]
        canonical = np.lexsort((step, rank))
        draws = np.empty(len(step))
        draws[canonical] = rng.random(len(step))
        step[np.lexsort((draws, cohort._owner))] = step.copy()
    kept = np.minimum(np.ceil((1 - _HELD_OUT) * cohort._lengths), cohort._lengths - 1)
    is_target = step >= kept[cohort._owner]

    folds = []
    for fold in range(n_folds):
        training = evenly(order[fold_of[order] != fold], _MAX_TRAINING)
        scored = np.isin(cohort._owner, evenly(order[fold_of[order] == fold], _MAX_SCORED))
        observed, targets = (np.flatnonzero(scored & side) for side in (~is_target, is_target))
        folds.append(
            Fold(cohort._individuals(training), cohort._rows(observed), cohort._rows(targets))
        )
    return folds
