"""The two processes of a model, and checks that they can take its inputs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..data.panel import Panel
from ..runtime.modules import MODULE_LOCK, copies
from .individual import IndividualProcess
from .mean import MeanProcess


class Processes(NamedTuple):
    mean: MeanProcess
    individual: IndividualProcess

    @property
    def device(self) -> torch.device:
        return self.mean.learnt.device

    @property
    def n_clusters(self) -> int:
        return self.mean.n_clusters

    @property
    def covariates(self) -> Any:
        """The model's `Covariates`, or None."""
        return self.mean.covariates

    def trainable(self) -> list[Tensor]:
        """Return the parameters that are not frozen, tied ones once."""
        return [p for p in nn.ModuleList(self).parameters() if p.requires_grad]

    def n_learnt(self, n_individuals: int) -> int:
        """Count the learnt parameters and proportions."""
        return sum(process.n_learnt(n_individuals) for process in self) + self.n_clusters - 1

    def coefficients_log_prior(self) -> Tensor | float:
        """Return the log prior of the coefficients of any covariates and hazard."""
        return 0.0 if self.covariates is None else self.covariates.log_prior()

    def have_unshared_parameters(self) -> bool:
        """Whether clusters or individuals are to have parameters, or labels, of their own."""
        if self.covariates is not None and self.covariates.tells_clusters_apart:
            return True
        return any(process.parameter_deltas is not None and not process.tied for process in self)

    def read(self, cohort: Panel, training: bool) -> Panel:
        """Check a cohort against the model, and add what it takes from limits and covariates."""
        cohort = self.individual.outcomes.read(cohort, self.device)
        return cohort if self.covariates is None else self.covariates.read(cohort, training)

    @property
    def hazard(self) -> Any:
        """The `Hazard` of the model's event, or None."""
        return None if self.covariates is None else self.covariates.hazard

    @property
    def event(self) -> Any:
        """The `EventColumns` of the model's event, or None."""
        return None if self.covariates is None else self.covariates.coding.event

    def with_time_at_risk(self, cohort: Panel, training: bool) -> Panel:
        """Return a cohort that has been `read`, with all the rows that inference is to see."""
        if self.event is None:
            return cohort
        return self.covariates.with_time_at_risk(cohort, self.event.follow_up(cohort, training))

    def until_last_visit(self, cohort: Panel) -> Panel:
        """Return the cohort as it was known at each individual's last row, for a backtest."""
        return cohort if self.event is None else self.event.until_last_visit(cohort)

    @contextmanager
    def tied(self) -> Iterator[None]:
        """Let everybody use the cohort's parameters for a while."""
        parts = [part for part in (*self, self.covariates) if part is not None]
        for part in parts:
            part.tied = True
        try:
            yield
        finally:
            for part in parts:
                part.tied = False

    def start_individual_parameters(self, n_individuals: int) -> None:
        """Start each individual at the cohort's parameters, if it is to have its own."""
        process = self.individual
        if process.sharing == "individual" and process.parameter_deltas is not None:
            process.set_parameter_deltas(
                process.parameter_deltas.new_zeros(n_individuals, process.parameter_deltas.shape[1])
            )

    def frozen(self) -> Processes:
        """Return stand-ins that keep today's values, and their gradients, when these change."""
        return Processes(self.mean.frozen(), self.individual.frozen())

    def copy(self) -> Processes:
        with MODULE_LOCK:
            both: list[Any] = copies(self)
        return Processes(*both)
