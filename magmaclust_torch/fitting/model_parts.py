"""What training needs of a model."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..data.panel import Panel
from ..inference.processes import Processes
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..runtime.ranks import Ranks
from .fit_in_progress import Fit, start_fit
from .inducing import Inducing
from .settings import Settings
from .starts import first_memberships, name_clusters


class ModelParts(NamedTuple):
    processes: Processes
    state: State
    inducing: Inducing

    def started(self, cohort: Panel, init: Tensor | None, settings: Settings) -> Fit:
        """Return a fit with its first parameters and memberships, before any optimisation."""
        fit = start_fit(cohort, self.processes, self.inducing, settings, Ranks())
        first_memberships(fit, init)
        name_clusters(fit, may_permute=init is None)
        self.processes.start_individual_parameters(len(cohort))
        fit.set_inducing(fit.inducing)
        return fit

    def rows_of(self, batch: Panel) -> Tensor | None:
        """Return (B,) where the model lists these individuals, if it knows them all by name."""
        rows = self.state.fitted.ids.get_indexer(batch.ids)
        if batch.is_anonymous or (rows < 0).any():
            return None
        return torch.from_numpy(rows).to(self.processes.device)

    def for_batch(self, batch: Panel, weights: Tensor | None) -> ModelParts:
        """Return the model with any own parameters of these individuals, estimated if new."""
        mean, process = self.processes
        if not process.per_individual:
            return self
        if (rows := self.rows_of(batch)) is not None:
            deltas = process.parameter_deltas[rows]
        else:
            with torch.no_grad():
                forecaster = Forecaster(self.processes, self.state, batch, batch.ids, weights)
                deltas = forecaster.classify().parameter_deltas
        return self._replace(
            processes=Processes(mean, process.with_parameter_deltas(deltas), self.processes.hazard)
        )

    def agree(self, ranks: Ranks) -> None:
        """Bring the ranks to one posterior, which they lack if each was prepared on its share."""
        if ranks.size == 1:
            return
        has_own = self.processes.individual.per_individual
        if has_own and not ranks.agree(
            len(self.state.fitted.ids), self.state.fitted.ids[:99].tolist()
        ):
            raise ValueError(
                "DistributedDataParallel takes each rank's per-individual parameters to be the "
                "same individuals'. Call `prepare` with the whole cohort on every rank."
            )
        self.state.agree(ranks)
