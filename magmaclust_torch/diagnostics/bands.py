"""Bands of the cluster means that allow for uncertain memberships."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.panel import Panel
from ..inference.processes import Processes
from ..inference.state import State
from ..prediction.means import marginals, typical_curves
from ..runtime.arrays import to_numpy
from ..runtime.warn import warn
from .information import ENOUGH, check_memory, variance_of_means

# The most variance that is added to a log rate or log odds. More arises where all counts are zero,
# which leaves the curve in doubt downwards alone, so a symmetric band would explode.
_ON_A_LINK = 1.0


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
    variance, outcomes = posterior.variance(at), processes.individual.outcomes
    if cohort is not None and _fit_in_memory(processes, state):
        wider = variance_of_means(processes, state, cohort.detached(), x)
        most = x.new_tensor(
            [_ON_A_LINK if family.is_discrete else np.inf for family, _ in outcomes]
        )
        variance = wider.minimum(variance + most[x[:, -1].long() * (len(outcomes) > 1)])
    return marginals(outcomes, at, variance, level)


def _fit_in_memory(processes: Processes, state: State) -> bool:
    """A picture, or the results of a long fit, should not be lost for the sake of their bands."""
    try:
        check_memory(processes, state)
    except ValueError as error:
        warn(f"These bands take memberships as known, and may be too narrow. {error}")
        return False
    return True


def band_frame(
    processes: Processes, state: State, cohort: Panel, x: Tensor, level: float
) -> pd.DataFrame:
    """Return `bands` with a row for each cluster and input."""
    values = bands(processes, state, cohort, x, level)
    frame = state.fitted.schema.decode(np.tile(to_numpy(x), (processes.n_clusters, 1)))
    frame.insert(0, "Cluster", np.arange(len(frame)) // len(x), allow_duplicates=True)
    columns = dict(zip(("Mean", "Var", "Lower", "Upper"), map(np.ravel, values), strict=True))
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)
