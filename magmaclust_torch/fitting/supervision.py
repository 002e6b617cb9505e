"""Around the loop: progress, callbacks, checkpoints, interruption, and the model's last state."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from ..data.panel import Panel
from ..inference.local_factors.interface import replaced
from ..inference.processes import Processes
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import take, to_numpy
from ..runtime.progress import Progress, ProgressBar
from ..runtime.ranks import Ranks
from ..runtime.snapshot import Snapshot
from ..runtime.warn import warn
from ..starts import starting_values
from .checkpoint import Checkpoint
from .fit_in_progress import Fit, start_fit
from .inducing import TOLERATED
from .loop import iterate
from .model_parts import ModelParts
from .residual_statistics import missed_scales
from .settings import Settings


def run(
    fit: Fit,
    init: Tensor | None,
    max_iter: int,
    state: State,
    fallback: Snapshot,
    progress: Progress = False,
    callback: Callable[[], Any] | None = None,
    checkpoint: Checkpoint | None = None,
) -> bool:
    """Fit, and leave the result in `state`. Return whether the callback stopped the fit.

    On Ctrl-C, the `fallback` of a failed call becomes the last complete iteration.
    """
    last, stopped = None, False
    if checkpoint is not None:
        checkpoint.resume()
    shown = progress if fit.ranks.rank == 0 else False
    try:
        with ProgressBar(shown, "Fitting", "iterations", len(fit.history)) as bar:
            for _ in iterate(fit, init, max_iter):
                state.keep(fit, history=list(fit.history), converged=fit.converged)
                last = Snapshot(*fit.processes.modules, state)
                bar.step(f"elbo={fit.history[-1]['elbo']:.2f}")
                if checkpoint is not None:
                    checkpoint.write()
                stop = callback is not None and callback()
                if stopped := bool(fit.ranks.add(isinstance(stop, bool | np.bool_) and stop)):
                    break
    except KeyboardInterrupt:
        if last is not None:
            last.restore()
            finish(fit.processes, state, init)
            fallback.retake()
        raise
    if last is None:
        state.keep(fit, history=fit.history, converged=fit.converged)
    finish(fit.processes, state, init)
    return stopped


def run_towards(fit: Fit, max_iter: int, state: State, goal: float) -> None:
    """Fit unwatched, and give up once the score has no prospect of reaching `goal`.

    Gains shrink faster than the iterations go by, so each one has less credit.
    """
    is_hopeless = any(
        not fit.converged and fit.score() + fit.prospect / len(fit.history) < goal
        for _ in iterate(fit, None, max_iter)
    )
    state.keep(fit, history=fit.history, converged=fit.converged)
    report(fit, state, is_hopeless)


def go_on(
    model: ModelParts,
    cohort: Panel,
    settings: Settings,
    max_iter: int,
    keeps_clusters: bool = False,
) -> None:
    """Carry a fitted model over to this cohort, of which it may have seen only a sample.

    If it `keeps_clusters`, they keep their numbers, and known individuals start in theirs.
    """
    processes, state, inducing = model
    fit = start_fit(cohort, processes, inducing, replace(settings, moves=()), Ranks(), True)
    rows = state.fitted.ids.get_indexer(cohort.ids)
    is_known = (rows >= 0) & keeps_clusters & (not cohort.is_anonymous)
    # Their own parameters and scales are estimated on the way, as new individuals' are.
    has_own = processes.individual.sharing == "individual" or processes.individual.scale is not None
    wanted = np.flatnonzero(~is_known | has_own)
    memberships = fit.memberships.clone()
    with torch.no_grad():
        if processes.covariates is not None:
            processes.covariates.start_logit(state.sums.proportions)
        if len(wanted):
            few = cohort if len(wanted) == len(cohort) else cohort.individuals(wanted)
            forecaster = Forecaster(processes, state, few, few.ids).classify()
            memberships[wanted.tolist()] = forecaster.log_memberships.exp()
    if processes.individual.per_individual:
        processes.individual.set_parameter_deltas(forecaster.parameter_deltas)
    for estimate in forecaster.factors if has_own else ():
        if not estimate.has_latent_marginals:
            fit.set_factors(replaced(fit.factors, estimate))
    memberships[np.flatnonzero(is_known).tolist()] = take(state.memberships, rows[is_known])
    fit.set_memberships(memberships)
    fit.points.adapt(fit)
    if keeps_clusters:
        fit.settle_factors(settings.tol)
    fit.is_warm = True
    report(
        fit, state, run(fit, memberships if keeps_clusters else None, max_iter, state, Snapshot())
    )


def finish(processes: Processes, state: State, init: Tensor | None = None) -> None:
    """Leave a model as its user is to see it."""
    starting_values.remember(processes)
    if init is None:
        renumber(processes, state)


@torch.no_grad()
def renumber(processes: Processes, state: State) -> None:
    """Number the clusters by decreasing size, unless their prior means or labels name them."""
    covariates = processes.covariates
    if processes.mean.names_clusters or (covariates is not None and "labels" in covariates.options):
        return
    # Equal sizes are told apart by the level of the mean, which no renaming of IDs changes.
    levels = to_numpy(state.posterior(processes.mean).mean(state.inducing[:1])[:, 0])
    order = np.lexsort((levels, -to_numpy(state.counts).round(6)))
    index = torch.from_numpy(order).to(processes.device)
    state.reorder(index)
    processes.reorder_coefficients(index)
    for process in processes:
        if process.per_cluster:
            process.set_parameter_deltas(process.parameter_deltas[index])


def report(fit: Fit, state: State, stopped: bool) -> None:
    """Warn of whatever the user should know about the result."""
    if fit.stuck and not stopped:
        warn(
            f"The fit did not converge: the bound still rises in {', '.join(fit.stuck)}, but no "
            "step can be taken. If a prior ends there, give that parameter a constraint too; or "
            "else check that its module is smooth and finite, or freeze it.",
            ConvergenceWarning,
        )
    elif not fit.converged and not stopped:
        hint = ", or change the step size of `optimizer`" if fit.settings.optimizer else ""
        warn(
            f"The fit did not converge in {len(fit.history)} iterations. Raise `max_iter` or "
            f"`tol`{hint}.",
            ConvergenceWarning,
        )
    if empty := state.empty_clusters:
        warn(
            f"Clusters {empty} are empty. The data may have fewer groups than {len(state.counts)}, "
            "or more, which the individual kernel has absorbed. Let `select_n_clusters` choose."
        )
    fit.points.warn_at_cap(fit)
    if fit.converged and _may_lack_points(fit, bool(empty)):
        warn(
            "The means may be too smooth, and the clusters wrong, since series this long can need "
            'more inducing points. Use inducing="auto", or more of them.'
        )


def _may_lack_points(fit: Fit, has_empty: bool) -> bool:
    """Whether long series have too few fixed points, which a flattened mean kernel can hide."""
    if fit.points.automatic or not fit.ranks.add(any(map(fit.layout.is_long, fit.layout.chunks))):
        return False
    if has_empty or fit.shortfall > TOLERATED:
        return True
    return bool(np.isfinite(missed_scales(fit, fit.scales)).any())
