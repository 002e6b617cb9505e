"""The single steps of training, applied to a model: for loops of one's own and for batches."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._base import ModelBase
from ._fitting import Outcome, Run, read_training_data, store
from ._record import span_of
from ._team import Team
from .data.cohort import Cohort, Data, as_cohort, to_numpy
from .data.ids import factorize
from .data.tables import read_log_weights, read_memberships
from .inference import online
from .inference.em import EM
from .inference.inducing import InducingPoints, missing_rows
from .inference.loop import Fit, check_finite
from .inference.posterior import Basis
from .inference.settings import Settings
from .prediction.forecaster import Forecaster

_FIRST_BATCH_ITERATIONS = 100
_OTHER_INDIVIDUALS = "These are not the individuals whose memberships the model holds. "


def prepare(model: ModelBase, data: Data, log_weights: Any, init: Any, settings: Settings) -> None:
    cohort, init = read_training_data(model, data, init, Team())
    weights = read_log_weights(log_weights, cohort.ids, model.n_clusters, model._processes.device)
    fit = Fit(cohort, model._processes, model._inducing, settings, Team())
    em = fit.first_state(init)
    em.adapt(fit.points)
    if weights is not None and init is None:
        em.log_weights = weights
        em.e_step()
    store(model, Outcome.of(em))


def e_step(model: ModelBase, data: Data, log_weights: Any) -> None:
    record, processes = model._fitted, model._processes
    cohort = as_cohort(data, record.schema)._detached()
    weights = read_log_weights(log_weights, cohort.ids, model.n_clusters, processes.device)
    if cohort.ids.equals(record.ids):
        memberships = model.state.memberships
    elif processes.individual.per_individual:
        raise ValueError(
            _OTHER_INDIVIDUALS + "Call `prepare(cohort)`, which gives them parameters."
        )
    else:
        forecaster = Forecaster(processes, model.state, cohort, cohort.ids, weights)
        memberships = forecaster.classify().log_memberships.exp()

    points = InducingPoints(model._inducing, cohort, processes.mean, Team())
    inducing = model.state.inducing
    # An encoder moves the inputs, and the inducing points must follow.
    if not points.adaptive or missing_rows(to_numpy(inducing), cohort._grid).any():
        inducing = points.choose(max(points.budget, len(inducing)))
    em = EM(cohort, processes, inducing, memberships, Team(), weights)
    em.adapt(points)
    em.e_step()
    check_finite(em.score())
    store(model, Outcome.of(em), record.history, record.converged, record.variance_scale)


def elbo(model: ModelBase, data: Data, log_weights: Any) -> Tensor:
    processes = model._processes
    cohort = as_cohort(data, model._fitted.schema)
    weights = read_log_weights(log_weights, cohort.ids, model.n_clusters, processes.device)
    if not cohort.ids.equals(model._fitted.ids):
        raise ValueError(
            _OTHER_INDIVIDUALS + "Call `e_step(cohort)` first, or score them with `log_prob`."
        )
    points = InducingPoints(model._inducing, cohort, processes.mean, Team())
    inducing = model.state.inducing if points.adaptive else points.candidates
    em = EM(cohort, processes, inducing, model.state.memberships, Team(), weights)
    value = em.value()
    check_finite(float(value.detach()))
    return value


def partial_fit(model: ModelBase, data: Data, n_total: int | None, given: Any) -> None:
    is_first = model._record is None
    batch = as_cohort(data, None if is_first else model._fitted.schema)._detached()
    if n_total is not None and n_total < len(batch):
        raise ValueError(
            f"`n_total` is {n_total}, but the batch alone has {len(batch)} individuals. Give the "
            "size of the whole cohort."
        )
    memberships = None
    if given is not None:
        memberships = read_memberships(given, batch.ids, model.n_clusters, "memberships")
        memberships = memberships.to(model._processes.device)
    if is_first:
        _first_batch(model, batch, n_total, memberships)
        return

    record, processes, state = model._fitted, model._processes, model.state
    if n_total is None and len(known := record.ids.intersection(batch.ids, sort=False)):
        raise ValueError(
            f"Individual {known[:1].tolist()[0]!r} is in the model already and would count twice. "
            "Give new individuals new IDs, or pass `n_total` for mini-batches of one cohort."
        )
    process = processes.individual
    former = process.offsets if process.per_individual else None
    if former is not None or (memberships is None and n_total is None):
        with torch.no_grad():
            forecaster = Forecaster(processes, state, batch, batch.ids).classify()
        memberships = forecaster.log_memberships.exp() if memberships is None else memberships
        if former is not None and forecaster.offsets is not None:
            process.offsets = torch.nn.Parameter(forecaster.offsets, former.requires_grad)

    ids = batch.ids
    if n_total is None:
        assert memberships is not None
        online.add(state, processes, batch, model._inducing, memberships)
        ids = record.ids.append(batch.ids)
        if former is not None:
            process.set_offsets(torch.cat([former, process.offsets]))
        ids = _sort_individuals(model, ids)
    else:
        online.step(state, processes, batch, model._inducing, memberships, n_total, record.n_seen)
    model._record = replace(
        record, ids=ids, n_seen=record.n_seen + len(batch), span=span_of(batch, record.span)
    )


def _first_batch(
    model: ModelBase, batch: Cohort, n_total: int | None, memberships: Tensor | None
) -> None:
    if memberships is None:
        run = Run(model, Settings(), Team(), _FIRST_BATCH_ITERATIONS)
        run(batch, None)
        run.report()
    else:
        model._adopt(batch)
        fit = Fit(batch, model._processes, model._inducing, Settings(), Team())
        store(model, Outcome.of(fit.with_known(memberships)))
    if n_total is not None:
        state = model.state
        basis = Basis(model.mean_process, state.inducing)
        state.store(basis, state.sums_in(basis).times(n_total / len(batch)), state.memberships)


def _sort_individuals(model: ModelBase, ids: Any) -> Any:
    """Keep the model's rows in the order of a cohort's, that of the sorted IDs."""
    codes, ids = factorize(ids)
    order = torch.from_numpy(codes.argsort()).to(model._processes.device)
    model.state.memberships = model.state.memberships[order]
    if model.individual_process.per_individual:
        model.individual_process.set_offsets(model.individual_process.offsets[order])
    return ids
