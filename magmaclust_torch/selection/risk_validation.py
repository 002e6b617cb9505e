"""Risks of individuals whom the model has not seen."""

from __future__ import annotations

import copy

import numpy as np
import pandas as pd
import torch

from ..data.columns import decode_input
from ..data.panel import Panel
from ..data.sampling import by_level, centre_numbers
from ..diagnostics.survival import Landmark
from ..fitting.settings import Settings
from ..fitting.supervision import go_on
from ..model import MagmaClust
from ..model.base import parts_of, processes_of
from ..runtime.snapshot import grad_mode
from ..runtime.warn import held_back
from .result import Selection

_FOLDS, _TOLERANCE, _ITERATIONS = 3, 1e-3, 10


def window_risks(model: MagmaClust | Selection, observed: Panel, landmark: Landmark) -> pd.Series:
    """Return by ID the risk of any event within the landmark's window."""
    start, end = decode_input(np.array(landmark[:2]), observed.schema.kinds[0])
    inputs = observed.schema.decode(observed.grid[observed.grid_index[observed.starts]])
    at = inputs[list(observed.schema.inputs)].copy()
    at[observed.schema.inputs[0]], at[observed.schema.id] = end, observed.ids
    frame = model.risk(observed, at, start)
    return frame.groupby(observed.schema.id, sort=False)["Risk"].sum()


def held_out_risks(model: MagmaClust, cohort: Panel, landmark: Landmark) -> np.ndarray:
    """Return those of the landmark's individuals, each from a refit without its fold."""
    cohort = processes_of(model).with_codings(cohort)
    folds, order, parts = np.empty(len(cohort), dtype=int), by_level(cohort), []
    folds[order] = centre_numbers(cohort, order) % _FOLDS
    theirs = folds[cohort.ids.get_indexer(landmark.observed.ids)]
    for fold in np.unique(theirs):
        with held_back(), grad_mode(True):
            others = cohort.individuals(np.flatnonzero(folds != fold))
            go_on(
                parts_of(refitted := copy.deepcopy(model)),
                others,
                Settings(_TOLERANCE),
                _ITERATIONS,
            )
            observed = landmark.observed.individuals(np.flatnonzero(theirs == fold))
            with torch.no_grad():
                parts.append(window_risks(refitted, observed, landmark))
    return pd.concat(parts).loc[landmark.observed.ids].to_numpy()
