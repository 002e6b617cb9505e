"""Bands of the cluster means that allow for uncertain memberships."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.panel import Panel
from ..inference.state import State
from ..prediction.means import marginals, typical_curves
from ..processes.processes import Processes
from .information import ENOUGH, with_unknown_memberships


def stands_for_training(cohort: Panel, state: State) -> bool:
    """Whether there are individuals enough to show how much the clusters overlap."""
    return len(cohort) >= min(state.n_individuals, ENOUGH)


@torch.no_grad()
def bands(
    processes: Processes, state: State, cohort: Panel | None, x: Tensor, level: float
) -> tuple[np.ndarray, ...]:
    """Return what `marginals` does; without the `cohort`, memberships are taken as known."""
    if cohort is None:
        posterior = state.posterior(processes.mean)
    elif stands_for_training(cohort, state):
        posterior = with_unknown_memberships(processes, state, cohort.detached())
    else:
        raise ValueError(
            f"The bands need the cohort that the model was fitted to, but `data` has only "
            f"{len(cohort)} individuals. Pass all of them, or {ENOUGH:,} of a larger cohort."
        )
    at = typical_curves(posterior, x.to(state.inducing), state.fitted.schema)
    return marginals(posterior, processes.individual.outcomes, at, level)


def band_frame(
    processes: Processes, state: State, cohort: Panel, x: Tensor, level: float
) -> pd.DataFrame:
    """Return `bands` with a row for each cluster and input."""
    values = bands(processes, state, cohort, x, level)
    frame = state.fitted.schema.decode(np.tile(to_numpy(x), (processes.n_clusters, 1)))
    frame.insert(0, "Cluster", np.arange(len(frame)) // len(x), allow_duplicates=True)
    columns = dict(zip(("Mean", "Var", "Lower", "Upper"), map(np.ravel, values), strict=True))
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)
