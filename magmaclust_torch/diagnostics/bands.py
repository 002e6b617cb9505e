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
from .information import ENOUGH, variance_of_means


def stands_for_training(cohort: Panel, state: State) -> bool:
    """Whether there are individuals enough to show how much the clusters overlap."""
    return len(cohort) >= min(state.n_individuals, ENOUGH)


@torch.no_grad()
def bands(
    processes: Processes, state: State, cohort: Panel | None, x: Tensor, level: float
) -> tuple[np.ndarray, ...]:
    """Return what `marginals` does; without the `cohort`, memberships are taken as known."""
    if cohort is not None and not stands_for_training(cohort, state):
        raise ValueError(
            f"The bands need the cohort that the model was fitted to, but `data` has only "
            f"{len(cohort)} individuals. Pass all of them, or {ENOUGH:,} of a larger cohort."
        )
    posterior, x = state.posterior(processes.mean), x.to(state.inducing)
    at = typical_curves(posterior, x, state.fitted.schema)
    if cohort is None:
        variance = posterior.variance(at)
    else:
        variance = variance_of_means(processes, state, cohort.detached(), x)
    return marginals(processes.individual.outcomes, at, variance, level)


def band_frame(
    processes: Processes, state: State, cohort: Panel, x: Tensor, level: float
) -> pd.DataFrame:
    """Return `bands` with a row for each cluster and input."""
    values = bands(processes, state, cohort, x, level)
    frame = state.fitted.schema.decode(np.tile(to_numpy(x), (processes.n_clusters, 1)))
    frame.insert(0, "Cluster", np.arange(len(frame)) // len(x), allow_duplicates=True)
    columns = dict(zip(("Mean", "Var", "Lower", "Upper"), map(np.ravel, values), strict=True))
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)
