"""Cross-validation over individuals: who trains, and which points of the others are forecast."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from ..data.panel import Panel
from ..data.scales import measure
from ..fitting.starts import by_level, evenly
from ..runtime.ranks import Ranks

Holdout = Literal["last", "random"]

_HELD_OUT = 0.4  # As in the paper's experiments.
_FOLDS = 4  # Each model then trains on most of the cohort, in few fits.
# Beyond these sizes a comparison gets slower, but hardly surer.
_MAX_TRAINING, _MAX_SCORED = 300, 1000
_MANY_OBSERVATIONS = 5000  # Past this, two folds are as sure as four.


class Fold(NamedTuple):
    training: Panel
    observed: Panel
    targets: Panel


def make_folds(cohort: Panel, holdout: Holdout, seed: int) -> list[Fold]:
    """Split a cohort, evenly across its levels and whatever its IDs."""
    rng = np.random.default_rng(seed)
    order = by_level(cohort, measure(cohort, Ranks()))
    scorable = order[cohort.lengths[order] > 1]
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
    step = np.arange(len(cohort.y)) - cohort.starts[cohort.owner]
    if holdout == "random":
        rank = np.argsort(order)[cohort.owner]
        canonical = np.lexsort((step, rank))
        draws = np.empty(len(step))
        draws[canonical] = rng.random(len(step))
        step[np.lexsort((draws, cohort.owner))] = step.copy()
    kept = np.minimum(np.ceil((1 - _HELD_OUT) * cohort.lengths), cohort.lengths - 1)
    is_target = step >= kept[cohort.owner]

    folds = []
    for fold in range(n_folds):
        training = evenly(order[fold_of[order] != fold], _MAX_TRAINING)
        scored = np.isin(cohort.owner, evenly(order[fold_of[order] == fold], _MAX_SCORED))
        observed, targets = (np.flatnonzero(scored & side) for side in (~is_target, is_target))
        folds.append(
            Fold(cohort.individuals(training), cohort.rows(observed), cohort.rows(targets))
        )
    return folds
