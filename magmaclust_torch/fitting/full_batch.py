"""The single steps of training on a whole cohort, for a loop of one's own."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.panel import Panel
from ..inference.em import EM
from ..inference.state import Record, checksums_of
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .groupings import cuts, regroup
from .inducing import InducingPoints, missing_rows
from .model_parts import ModelParts
from .moves import start_smoothly
from .settings import Settings

_OTHER_INDIVIDUALS = "These are not the individuals whose memberships the model holds. "


def prepare(
    model: ModelParts,
    cohort: Panel,
    weights: Tensor | None,
    init: Tensor | None,
    settings: Settings,
) -> None:
    fit = model.started(cohort, init, settings)
    fit.points.adapt(fit)
    fit.settle_factors(fit.settings.tol)
    # A loop of one's own has no moves, so the two that matter most are made here.
    if init is None and weights is None and fit.may_regroup:
        regroup(fit, cuts)
    start_smoothly(fit)
    if weights is not None and init is None:
        fit.set_log_weights(weights)
        fit.update_memberships()
    model.state.keep(fit)


def e_step(
    model: ModelParts, cohort: Panel, weights: Tensor | None, ranks: Ranks, training: bool
) -> None:
    record = model.state.fitted
    is_same = cohort.ids.equals(record.ids) and not _is_shuffled(record, cohort)
    if model.processes.individual.per_individual and not is_same:
        raise ValueError(
            _OTHER_INDIVIDUALS + "Call `prepare(cohort)`, which gives them parameters; or, for a "
            "batch or one rank's share, pass `n_total`. Shuffled rows need their `ids`."
        )
    if not (is_held := _holds(model, cohort, training)) and not training:
        warn(
            f"In eval mode, `e_step` has replaced the model's cohort by these {len(cohort)} "
            "individuals. To validate, call `elbo(batch, n_total=...)` or `log_prob(batch)` alone."
        )
    if model.processes.covariates is not None:
        model.processes.covariates.normalise_weights(cohort, ranks)
    kept = {name: getattr(record, name) for name in ("history", "converged", "variance_scale")}
    # Outputs that an encoder has changed may have been shuffled too.
    is_held = is_held and _checksums_agree(record, cohort)[1]
    model.state.keep(_stepped(model, cohort, weights, ranks, is_held), **kept)


def elbo(
    model: ModelParts, cohort: Panel, weights: Tensor | None, ranks: Ranks, training: bool
) -> Tensor:
    """Return the bound of these individuals as a cohort of their own."""
    state = model.state
    is_held = _holds(model, cohort, training)
    if ranks.add(not is_held):
        is_reordered = len(cohort) == len(state.fitted.ids) and model.rows_of(cohort) is not None
        is_known = state.fitted.is_blended or is_reordered or _is_shuffled(state.fitted, cohort)
        if training and ranks.size == 1 and not is_known:
            raise ValueError(
                _OTHER_INDIVIDUALS + "Call `e_step(cohort)` first, or score them with `log_prob`."
            )
        model = model.for_batch(cohort, weights)
        with torch.no_grad():
            stepped = _stepped(model, cohort.detached(), weights, ranks, is_held)
        inducing, memberships = stepped.inducing, stepped.memberships
    else:
        points = InducingPoints(model.inducing, cohort, model.processes.mean, ranks)
        inducing = state.inducing if points.adaptive else points.candidates
        memberships = state.memberships
    em = EM(cohort, model.processes, inducing, memberships, ranks, weights)
    em.settle_factors()
    em.check()
    # Each rank has the gradient of its own share, and the ranks' gradients will be averaged.
    bound = em.objective()
    return bound + (ranks.size - 1) * (bound - bound.detach())


def _holds(model: ModelParts, cohort: Panel, training: bool) -> bool:
    """Whether the model's sums are those of these individuals, under the memberships it has."""
    record = model.state.fitted
    if cohort.is_anonymous and not training:  # Any batch of the same size has the same IDs.
        return False
    is_same = cohort.ids.equals(record.ids) and not _is_shuffled(record, cohort)
    return is_same and not record.is_blended


def _checksums_agree(record: Record, cohort: Panel) -> list[bool]:
    """Whether a cohort without IDs has the model's outputs in any order, and in the same."""
    if not cohort.is_anonymous or record.checksums is None:
        return [True, True]
    gaps = np.abs(np.subtract(checksums_of(cohort), record.checksums))
    return (gaps <= 1e-12 * record.checksums[0]).tolist()


def _is_shuffled(record: Record, cohort: Panel) -> bool:
    return _checksums_agree(record, cohort) == [True, False]


def _stepped(
    model: ModelParts, cohort: Panel, weights: Tensor | None, ranks: Ranks, is_held: bool
) -> EM:
    """Return EM after an E-step, from the model's memberships or else from its posterior."""
    processes, state, option = model
    memberships = state.memberships
    if not is_held:
        forecaster = Forecaster(processes, state, cohort, cohort.ids, weights)
        memberships = forecaster.classify().log_memberships.exp()

    points, inducing = InducingPoints(option, cohort, processes.mean, ranks), state.inducing
    # An encoder moves the inputs, and the inducing points must follow.
    if not points.adaptive or _have_moved(inducing, cohort, ranks):
        inducing = points.choose(max(points.budget, len(inducing)))
    em = EM(cohort, processes, inducing, memberships, ranks, weights)
    points.adapt(em)
    em.settle_factors(Settings.tol / 100)
    em.update_memberships()
    em.update_latent_marginals()
    em.check()
    return em


def _have_moved(inducing: Tensor, cohort: Panel, ranks: Ranks) -> bool:
    """Whether some inducing point is no longer among anybody's inputs."""
    return bool((ranks.add(missing_rows(to_numpy(inducing), cohort.grid)) == ranks.size).any())
