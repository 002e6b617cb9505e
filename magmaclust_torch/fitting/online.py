"""Learning from a batch without the earlier data: exact additions, and stochastic steps."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.sums import decaying_step
from ..data.ids import factorize
from ..data.panel import Panel
from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..processes.posterior import Basis
from ..runtime.checks import check_count
from ..runtime.ranks import Ranks
from .blended_em import BlendedEM
from .fit_in_progress import COLD_STEPS
from .m_step import MStep
from .model_parts import ModelParts
from .settings import Settings

_STEPS = 2  # The move is damped, so more would be wasted.
_TOLERANCE = 1e-5  # Nats per observation; a tenth of the default of `fit`.
_SHORT, _LONGEST_PERIOD = 0.15, 8  # A share of the way, and a number of batches.
_KNOWN_ROUNDS = 3  # Of the M-step, which then has no change of memberships to follow.


def check_total(n_total: int | None, size: int) -> None:
    """Refuse a cohort's size that a batch of `size` individuals cannot come from."""
    if n_total is None:
        return
    check_count("n_total", n_total)
    if n_total < size:
        raise ValueError(
            f"`n_total` is {n_total}, but the batch alone has {size} individuals. Give the size of "
            "the whole cohort."
        )


def start_known(model: ModelParts, batch: Panel, memberships: Tensor) -> None:
    """Fit the parameters to a first batch whose memberships stay as they are."""
    fit = model.started(batch, memberships, Settings())
    for _ in range(_KNOWN_ROUNDS):
        fit.m_step(COLD_STEPS)
        fit.settle_factors(_TOLERANCE)
    model.state.keep(fit)


def extrapolate(model: ModelParts, factor: float) -> None:
    """Let the individuals so far stand for `factor` times as many."""
    state = model.state
    basis = Basis(model.processes.mean, state.inducing)
    state.store(basis, state.sums_in(basis).times(factor))
    state.record = replace(state.fitted, is_blended=True, coefficients=None)


def update(
    model: ModelParts, batch: Panel, n_total: int | None, memberships: Tensor | None
) -> None:
    """Add new individuals or, given `n_total`, take a stochastic step."""
    processes, state, _ = model
    record, process = state.fitted, processes.individual
    if n_total is None and len(known := record.ids.intersection(batch.ids, sort=False)):
        raise ValueError(
            f"Individual {known[:1].tolist()[0]!r} is in the model already and would count twice. "
            "Give new individuals new IDs, or pass `n_total` for mini-batches of one cohort."
        )
    old_deltas = process.parameter_deltas.detach().clone() if process.per_individual else None
    em = BlendedEM(model, batch, Ranks())
    if old_deltas is not None or (memberships is None and (n_total is None or em.factors)):
        with torch.no_grad():
            forecaster = Forecaster(processes, state, batch, batch.ids).classify()
        memberships = forecaster.log_memberships.exp() if memberships is None else memberships
        if old_deltas is not None:
            process.set_parameter_deltas(forecaster.parameter_deltas)

    ids, size = batch.ids, n_total or state.n_individuals + len(batch)
    if memberships is not None:
        em.set_memberships(memberships.to(processes.device))
    if n_total is not None:
        _step(em, n_total, classify=memberships is None)
    else:
        # The model's rows stay in the order of a cohort's, that of the sorted IDs.
        codes, ids = factorize(record.ids.append(ids))
        order = torch.from_numpy(codes.argsort()).to(processes.device)
        with torch.no_grad():
            em.extend()
            em.settle_factors()
            em.commit(torch.cat([state.memberships, em.memberships])[order])
        if old_deltas is not None:
            process.set_parameter_deltas(torch.cat([old_deltas, process.parameter_deltas])[order])
    state.normalise_weights(processes.covariates, size)
    state.record = replace(record.joined(batch, len(batch), Ranks()), ids=ids)


def _step(em: BlendedEM, n_total: int, classify: bool) -> None:
    """Move the sums, and then the parameters, toward those of `n_total` individuals like it."""
    state, size = em.stored, len(em.cohort)
    em.rate = decaying_step(size, state.fitted.n_seen)
    em.old_weight = (1 - em.rate) * n_total / float(state.counts.sum())
    em.new_weight = em.rate * n_total / size
    if classify:
        em.assign_from(em.stored_sums())
    em.extend()
    em.settle_factors(_TOLERANCE)
    em.check()
    # The state is taken before the move, but the move must still see the former one.
    blended, weighted = State(), em.new_weight * em.n_observations
    blended.store(em.cohort_pass.basis, em.total(), em.memberships)
    # Once steps are short, a longer one after every few batches does as well.
    period = min(max(int(_SHORT / em.rate), 1), _LONGEST_PERIOD)
    if state.fitted.n_seen // size % period == 0:
        step = MStep(em.processes, weighted, em.new_weight * size)
        step(em, _STEPS, _TOLERANCE * weighted, damping=period * em.rate)
    state.load_state_dict(blended.state_dict())
