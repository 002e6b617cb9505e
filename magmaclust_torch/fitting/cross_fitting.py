"""The posterior of the means without some individuals. The sums add up, so it takes no fit."""

from __future__ import annotations

import copy

import numpy as np
import torch

from ..data.panel import Panel
from ..inference.em import EM
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..runtime.ranks import Ranks
from .model_parts import ModelParts

_SETTLED = 3e-4  # Nats per observation, for the sites and scales beneath the sums.


class CrossFit:
    """A model's sums over a cohort, to be taken again without any of its individuals."""

    @torch.no_grad()
    def __init__(self, parts: ModelParts, cohort: Panel) -> None:
        self._state = parts.state
        if (rows := parts.rows_of(cohort)) is not None:
            self._memberships = parts.state.memberships[rows]
        else:
            forecaster = Forecaster(parts.processes, parts.state, cohort, cohort.ids)
            self._memberships = forecaster.classify().log_memberships.exp()
        processes = parts.for_batch(cohort, None).processes
        self._em = EM(cohort, processes, parts.state.inducing, self._memberships, Ranks())
        self._em.settle_factors(_SETTLED)

    @torch.no_grad()
    def without(self, left_out: np.ndarray) -> State:
        """Return the state that the others give, if those marked in `left_out` (M,) are unseen."""
        kept = self._memberships * torch.from_numpy(~left_out).to(self._memberships)[:, None]
        state = copy.copy(self._state)
        state.store(self._em.cohort_pass.basis, self._em.cohort_pass.sums(kept))
        return state
