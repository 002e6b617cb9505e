"""All that a model learns: its two processes, with any covariates and hazard."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..covariates.coding import with_coding
from ..data.outcomes import read_outcomes, with_latent_values
from ..data.panel import Panel
from ..events.nodes import with_nodes
from ..processes.gaussian_processes import GaussianProcesses
from ..processes.slots import Slot
from ..runtime.modules import MODULE_LOCK, copies
from ..runtime.ranks import Ranks
from ..runtime.stand_ins import stand_in


@dataclass(frozen=True)
class Processes(GaussianProcesses):
    """Iterating gives the two processes; `modules` has the hazard too."""

    hazard: Any = None
    """The `Hazard` of the model's event, or None."""

    @property
    def covariates(self) -> Any:
        """The model's `Covariates`, or None. A model with an event has them."""
        return self.mean.regression_or_none

    @property
    def event(self) -> Any:
        """The `EventColumns` of the model's event, or None."""
        return None if self.hazard is None else self.hazard.columns

    @property
    def modules(self) -> list[Any]:
        return [*self, *([] if self.hazard is None else [self.hazard])]

    @property
    def regressions(self) -> list[Any]:
        """The parts whose parameters are coefficients."""
        return [part for part in (self.covariates, self.hazard) if part is not None]

    @property
    def slots(self) -> list[Slot]:
        return [slot for part in self.modules for slot in part.slots]

    def trainable(self) -> list[Tensor]:
        """Return the parameters that are not frozen, tied ones once."""
        return [p for p in nn.ModuleList(self.modules).parameters() if p.requires_grad]

    def n_learnt(self, n_individuals: int) -> int:
        """Count the learnt parameters and proportions."""
        of_hazard = (p for part in self.modules[2:] for p in part.parameters() if p.requires_grad)
        count = sum(process.n_learnt(n_individuals) for process in self) + self.n_clusters - 1
        spare = 0 if self.covariates is None else self.covariates.n_redundant()
        count += sum(warp.n_estimated for _, warp in self.individual.outcomes)
        return count + sum(p.numel() for p in of_hazard) - spare

    def coefficients_log_prior(self) -> Tensor | float:
        return sum((part.log_prior() for part in self.regressions), 0.0)

    def reorder_coefficients(self, order: Tensor) -> None:
        """Give cluster k the coefficients of cluster `order[k]`."""
        for part in self.regressions:
            part.reorder(order)

    def have_unshared_parameters(self) -> bool:
        """Whether clusters or individuals are to have parameters, or labels, of their own."""
        if self.n_clusters > 1 and any(p.is_by_cluster and not p.tied for p in self.regressions):
            return True
        return any(process.parameter_deltas is not None and not process.tied for process in self)

    def read(self, cohort: Panel, training: bool) -> Panel:
        """Check a cohort against the model, and add what it takes from limits and covariates."""
        cohort = read_outcomes(self.individual.outcomes, cohort, self.device)
        cohort = cohort if self.event is None else self.event.filled(cohort)
        return cohort if self.covariates is None else self.covariates.read(cohort, training)

    def latent(self, cohort: Panel, ranks: Ranks, trim: bool = True) -> Panel:
        """Return the cohort with rough latent values for outputs."""
        return with_latent_values(self.individual.outcomes, cohort, ranks, self.device, trim)

    def all_rows(self, cohort: Panel, training: bool) -> Panel:
        """Return a cohort that has been `read`, with any rows that other parts add to it."""
        if self.hazard is None:
            return cohort
        return with_nodes(
            cohort, self.event.follow_up(cohort, training), self.covariates, self.hazard
        )

    def with_codings(self, cohort: Panel) -> Panel:
        """Return the cohort with the model's reading of its columns, for fits of its samples."""
        cohort = cohort if self.event is None else with_coding(cohort, self.event)
        return cohort if self.covariates is None else with_coding(cohort, self.covariates.coding)

    def until_last_visit(self, cohort: Panel) -> Panel:
        """Return the cohort as it was known at each individual's last row, for a backtest."""
        return cohort if self.event is None else self.event.until_last_visit(cohort)

    @contextmanager
    def tied(self) -> Iterator[None]:
        """Let everybody use the cohort's parameters for a while."""
        parts = [*self, *self.regressions]
        for part in parts:
            part.tied = True
        try:
            yield
        finally:
            for part in parts:
                part.tied = False

    def start_individual_parameters(self, n_individuals: int) -> None:
        """Start each individual at the cohort's parameters, if it is to have its own."""
        process, deltas = self.individual, self.individual.parameter_deltas
        if process.sharing == "individual" and deltas is not None:
            process.set_parameter_deltas(deltas.new_zeros(n_individuals, deltas.shape[1]))

    def frozen(self) -> Processes:
        """Return stand-ins that keep today's values, and their gradients, when these change."""
        hazard = self.hazard and stand_in(self.hazard, Tensor.clone)
        return Processes(self.mean.frozen(), self.individual.frozen(), hazard)

    def in_float64(self) -> Processes:
        """Return them, or else a copy that is."""
        if self.individual.dtype == torch.float64:
            return self
        return Processes(*(part.double() for part in self.copy().modules))

    def copy(self) -> Processes:
        with MODULE_LOCK:
            parts: list[Any] = copies(self.modules)
        return Processes(*parts)
