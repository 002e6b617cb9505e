"""The single steps of training, for a loop of one's own."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..data.arrays import to_numpy
from ..data.panel import Panel
from ..inference.em import EM
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..processes.processes import Processes
from ..runtime.ranks import Ranks
from .fit import Fit
from .inducing import Inducing, InducingPoints, missing_rows
from .settings import Settings
from .starts import first_memberships

_OTHER_INDIVIDUALS = "These are not the individuals whose memberships the model holds. "


class Parts(NamedTuple):
    """What training needs of a model."""

    processes: Processes
    state: State
    inducing: Inducing

    def started(self, cohort: Panel, init: Tensor | None, settings: Settings) -> Fit:
        """Return a fit with its first parameters and memberships, before any optimisation."""
        fit = Fit(cohort, self.processes, self.inducing, settings, Ranks())
        first_memberships(fit, init)
        self.processes.give_own_parameters(len(cohort))
        fit.use(fit.inducing)
        return fit


def prepare(
    model: Parts, cohort: Panel, weights: Tensor | None, init: Tensor | None, settings: Settings
) -> None:
    fit = model.started(cohort, init, settings)
    fit.points.adapt(fit)
    fit.settle_sites(fit.settings.tol)
    if weights is not None and init is None:
        fit.log_weights = weights
        fit.update_memberships()
    model.state.keep(fit)


def e_step(model: Parts, cohort: Panel, weights: Tensor | None) -> None:
    processes, state, option = model
    record, memberships = state.fitted, state.memberships
    if not cohort.ids.equals(record.ids):
        if processes.individual.per_individual:
            raise ValueError(
                _OTHER_INDIVIDUALS + "Call `prepare(cohort)`, which gives them parameters."
            )
        forecaster = Forecaster(processes, state, cohort, cohort.ids, weights)
        memberships = forecaster.classify().log_memberships.exp()

    points, inducing = InducingPoints(option, cohort, processes.mean, Ranks()), state.inducing
    # An encoder moves the inputs, and the inducing points must follow.
    if not points.adaptive or missing_rows(to_numpy(inducing), cohort.grid).any():
        inducing = points.choose(max(points.budget, len(inducing)))
    em = EM(cohort, processes, inducing, memberships, Ranks(), weights)
    points.adapt(em)
    em.settle_sites(Settings.tol / 100)
    em.update_memberships()
    em.locate()
    em.check()
    state.keep(
        em, history=record.history, converged=record.converged, variance_scale=record.variance_scale
    )


def elbo(model: Parts, cohort: Panel, weights: Tensor | None) -> Tensor:
    processes, state, option = model
    if not cohort.ids.equals(state.fitted.ids):
        raise ValueError(
            _OTHER_INDIVIDUALS + "Call `e_step(cohort)` first, or score them with `log_prob`."
        )
    points = InducingPoints(option, cohort, processes.mean, Ranks())
    inducing = state.inducing if points.adaptive else points.candidates
    em = EM(cohort, processes, inducing, state.memberships, Ranks(), weights)
    em.settle_sites()
    em.check()
    return em.objective()
