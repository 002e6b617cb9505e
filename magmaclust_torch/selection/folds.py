"""Cross-validation over individuals: who trains, and which points of the others are forecast."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import torch

from ..data.panel import Panel
from ..data.sampling import by_level, centre_numbers
from ..fitting.cross_fitting import CrossFit
from ..fitting.model_parts import ModelParts
from ..inference.processes import Processes
from ..inference.state import State
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.forecast import Forecast
from ..prediction.forecaster import Forecaster
from ..prediction.prediction import Prediction
from ..prediction.queries import read_queries

Holdout = Literal["last", "random"]

_HELD_OUT = 0.4  # As in the paper's experiments.
_FOLDS = 4  # The means then rest on most of the cohort, in few passes.


class Fold(NamedTuple):
    held_out: np.ndarray
    """(M,) which individuals the means must not see."""
    observed: Panel
    targets: Panel


@torch.no_grad()
def cross_validate(model: MagmaClust, cohort: Panel, folds: list[Fold]) -> list[Prediction]:
    """Forecast each fold's targets with means and proportions from the other folds alone.

    The few hyper-parameters stay those of the model.
    """
    # The model may yet be refitted.
    parts = ModelParts(processes_of(model).copy(), model.state, None)
    cross_fit = CrossFit(parts, cohort)
    return [forecast_fold(parts.processes, cross_fit.without(f.held_out), f) for f in folds]


@torch.no_grad()
def forecast_fold(processes: Processes, state: State, fold: Fold) -> Prediction:
    known, at = (
        processes.until_last_visit(fold.observed),
        read_queries(fold.targets, state.fitted.schema),
    )
    forecaster = Forecaster(processes, state, known, known.ids)
    return Prediction(Forecast.make(forecaster.roughly(), at, True, 1.0))


def can_be_split(cohort: Panel) -> bool:
    return centre_numbers(cohort, np.flatnonzero(cohort.lengths > 1)).max(initial=0) + 1 >= _FOLDS


def make_folds(cohort: Panel, holdout: Holdout, seed: int) -> list[Fold]:
    """Split a cohort, evenly across its levels and whatever its IDs. A centre is never split."""
    rng = np.random.default_rng(seed)
    order = by_level(cohort)
    centres = centre_numbers(cohort, scorable := order[cohort.lengths[order] > 1])
    if (count := centres.max(initial=-1) + 1) < _FOLDS:
        unit = "individuals" if cohort.nested_in is None else f"values of {cohort.nested_in!r}"
        raise ValueError(
            f"Cross-validation needs at least {_FOLDS} {unit} with two or more observations; "
            f"there are {count}. Use `select_n_clusters`."
        )
    blocks = rng.permuted(np.tile(np.arange(_FOLDS), (count // _FOLDS + 1, 1)), axis=1).ravel()
    everybody, fold_of = np.r_[scorable, order[cohort.lengths[order] == 1]], np.empty_like(order)
    centres = centre_numbers(cohort, everybody)
    fold_of[everybody] = np.where(centres < count, blocks[centres.clip(max=count)], -1)

    is_target = held_out_rows(cohort, holdout, rng, order)

    folds = []
    for fold in range(_FOLDS):
        scored = ((fold_of == fold) & (cohort.lengths > 1))[cohort.owner]
        observed, targets = (np.flatnonzero(scored & side) for side in (~is_target, is_target))
        folds.append(Fold(fold_of == fold, cohort.rows(observed), cohort.rows(targets)))
    return folds


def held_out_rows(
    cohort: Panel, holdout: Holdout, rng: np.random.Generator, order: np.ndarray
) -> np.ndarray:
    """Return (T,) which rows are forecast; the individuals draw in this `order`."""
    # Rows are sorted by input, so the last ones are the latest.
    step = cohort.places()
    if holdout == "random":
        draws = np.empty(len(step))
        draws[np.lexsort((step, np.argsort(order)[cohort.owner]))] = rng.random(len(step))
        step[np.lexsort((draws, cohort.owner))] = step.copy()
    kept = np.minimum(np.ceil((1 - _HELD_OUT) * cohort.lengths), cohort.lengths - 1)
    return step >= np.maximum(kept, 1)[cohort.owner]
