"""Working out every parameter in the data's units, with its standard error and interval."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, logit, stdtrit

from ..core.sums import Sums
from ..covariates.coding import SHIFTS
from ..data.panel import Panel
from ..diagnostics.confounding import Confounding, absorbed_variances
from ..diagnostics.sandwich import Centres, Sandwich
from ..fitting.held_response import HeldResponse
from ..fitting.linear_response import LinearResponse, Response
from ..fitting.model_parts import ModelParts
from ..fitting.stochastic_m_step import needs_mini_batches
from ..inference.em import EM
from ..inference.processes import Processes
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from ..starts import starting_values
from .hyperparameters import named_values

CONFOUNDED = "cannot be told from the clusters' curves"
IN_THE_MEANS = "part of the clusters' curves"
ASSOCIATION, BASELINE = "association", "baseline"
ONE_CENTRE = "rests on a single centre"

_NUDGE = 1e-4  # Of a free coordinate, for the slope of a value in it.
_FURTHEST = 30.0  # Of a free coordinate: the end of an interval that is as good as open.


class Estimate(NamedTuple):
    """A row of the table that a model keeps. An unknown value has a `note` that says why."""

    part: str
    term: str
    cluster: int | None
    estimate: float
    se: float = np.inf
    lower: float = -np.inf
    upper: float = np.inf
    reference: int = 0
    """The cluster against which log odds, or hazards, are taken; it is the lower of the two."""
    note: str = ""
    cause: Any = None
    """Of an event, as JSON holds it."""


def finish(model: ModelParts, cohort: Panel, ranks: Ranks) -> None:
    """Take the fit of a model with covariates to its maximum, and keep its estimates."""
    processes, state, _ = model
    if processes.covariates is None:
        return
    record, em = state.fitted, _em(cohort, processes, state.inducing, state.memberships, ranks)
    if (confounding := _confounding(em)) is not None:
        confounding.leave_to_the_means()
    profile = _profile(em, confounding, state.sums)
    rows = _estimates(profile, profile.finish(), confounding)
    em.set_log_weights(None)
    history = [*record.history[:-1], record.history[-1] | {"elbo": em.score()}]
    state.keep(em, history=history, converged=record.converged)
    kept = [list(row) for row in rows]
    state.record = replace(state.fitted, coefficients=kept, variance_scale=record.variance_scale)
    starting_values.remember(processes)


def keep(model: ModelParts, cohort: Panel) -> None:
    """Let a model that holds no estimates hold those that its training `cohort` gives."""
    if (record := model.state.fitted).coefficients is None:
        rows = [list(row) for row in from_data(model, cohort)]
        model.state.record = replace(record, coefficients=rows)


def from_data(model: ModelParts, cohort: Panel) -> list[Estimate]:
    """Return the estimates of a model as it is, given its training `cohort`."""
    state = model.state
    if len(cohort) != state.n_individuals:
        raise ValueError(
            f"Standard errors need the cohort that the model was fitted to, but `data` has "
            f"{len(cohort):,} individuals and that had {state.n_individuals:,}. Pass all of them."
        )
    processes = model.processes.copy()
    with torch.no_grad():
        classified = Forecaster(processes, state, cohort, cohort.ids).classify()
    if processes.individual.per_individual and not cohort.ids.equals(state.fitted.ids):
        processes.individual.set_parameter_deltas(classified.parameter_deltas)
    em = _em(cohort, processes, state.inducing, classified.log_memberships.exp(), Ranks())
    profile = _profile(em, confounding := _confounding(em), None)
    profile.anchor()
    return _estimates(profile, profile.measure(), confounding)


def _em(cohort: Panel, processes: Processes, *rest: Any) -> EM:
    with torch.set_grad_enabled(not needs_mini_batches(processes)):
        return EM(cohort, processes, *rest)


def _profile(em: EM, confounding: Any, sums: Sums | None) -> LinearResponse:
    """A pass for each of thousands of parameters would take days, so those are held."""
    constraints = confounding and confounding.by_parameter()
    if needs_mini_batches(em.processes):
        return HeldResponse(em, constraints, sums)
    return LinearResponse(em, constraints)


def _confounding(em: EM) -> Any:
    return Confounding(em) if _has_shifts(em) else None


def _has_shifts(em: EM) -> bool:
    return em.cohort.design is not None and em.processes.covariates.width > 0


class _Variances:
    """The covariance (p, p) of the displacements: the model's, or else a robust one."""

    def __init__(self, em: EM, response: Response) -> None:
        self.root, ranks = to_numpy(response.root), em.ranks
        self.centres = None if em.cohort.nested_in is None else Centres(em.cohort, ranks)
        self.sandwich, meat = None, np.eye(len(self.root))
        if response.scores is not None:
            scores = to_numpy(response.scores) @ self.root
            weights = (
                np.ones(len(scores)) if em.cohort.weights is None else em.cohort.weights.numpy()
            )
            scores = scores - ranks.add(weights @ scores) / ranks.add(weights.sum())
            weighted = weights[:, None] * scores
            # Information that comes mostly from a prior, and not from individuals, counts as it is.
            values, axes = np.linalg.eigh(ranks.add(weighted.T @ scores))
            self.sandwich = self.centres and Sandwich(weighted, self.centres)
            meat = self.sandwich.covariance if self.sandwich else ranks.add(weighted.T @ weighted)
            meat = meat + axes * (1 - 2 * values).clip(0) @ axes.T
        self.covariance = self.root @ meat @ self.root.T

    def degrees_of_freedom(self, gradient: np.ndarray) -> float:
        return self.sandwich.degrees_of_freedom(gradient @ self.root) if self.sandwich else np.inf


def _estimates(profile: LinearResponse, response: Response, confounding: Any) -> list[Estimate]:
    """Carry the covariance to each value by its slopes, and leave out those that are not learnt."""
    em = profile.em

    kept = em.state

    def values(displacement: np.ndarray) -> np.ndarray:
        profile.move(profile.origin.new_tensor(displacement))
        return np.array([row.estimate for row in _values(em)])

    variances, axes = _Variances(em, response), _NUDGE * np.eye(len(profile.origin))
    jacobian = np.array([values(axis) - values(-axis) for axis in axes]).T / (2 * _NUDGE)
    profile.move(profile.origin)
    listed, sampling = list(_values(em)), _sampling_variance(em, variances.centres)
    confounded = {} if confounding is None else _confounded_terms(em, confounding)
    rows = []
    for place, (row, gradient) in enumerate(zip(listed, jacobian, strict=False)):
        variance = gradient @ variances.covariance @ gradient
        is_confounded, absorbed = confounded.get(row[:3], (False, 0.0))
        if not (variance > 0 or is_confounded):
            continue
        degrees = variances.degrees_of_freedom(gradient)
        # The mean process has a term of the inputs once it accounts for half of its variance.
        reasons = {CONFOUNDED: is_confounded, IN_THE_MEANS: 2 * absorbed > variance}
        if note := next(
            (text for text, holds in reasons.items() if holds), ONE_CENTRE * (not degrees)
        ):
            rows.append(row._replace(estimate=np.nan, note=note))
            continue
        se = np.sqrt(variance + (sampling[row.cluster] if row.part == "proportions" else 0))
        multipliers = stdtrit(degrees, 0.975) * np.array([-1, 1])
        ends = row.estimate + se * multipliers
        if row.part == "proportions":
            share = np.clip(row.estimate, 1e-12, 1 - 1e-12)
            ends = expit(logit(share) + se * multipliers / (share * (1 - share)))
        elif row.part == "hyperparameters":  # Along the free coordinates, so that constraints hold.
            steps = np.outer(multipliers / se, variances.covariance @ gradient).clip(
                -_FURTHEST, _FURTHEST
            )
            ends = np.array([row.estimate, *(values(step)[place] for step in steps)])
        low, high = float(np.nanmin(ends)), float(np.nanmax(ends))
        rows.append(row._replace(se=float(se), lower=low, upper=high))
    profile.move(profile.origin)
    if not em.with_gradient:  # No graph has gone stale, and a pass is dear.
        em.state = kept
    _warn_of_unknown(rows)
    return rows


def _warn_of_unknown(rows: list[Estimate]) -> None:
    remedies = {
        CONFOUNDED: "Such a term is constant within a cluster, or follows the input there. The "
        "curves hold its effect, and forecasts ignore a change in it; consider dropping it.",
        ONE_CENTRE: "Such a term marks a single centre of `nested_in`; consider dropping it.",
    }
    for note, remedy in remedies.items():
        unknown = [row for row in rows if row.note == note]
        if names := [
            repr(r.term) + f" in cluster {r.cluster}" * (r.cluster is not None) for r in unknown
        ]:
            more = f" and {len(names) - 5} more" * (len(names) > 5)
            warn(f"The effect of {', '.join(names[:5])}{more} is unknown: it {note}. {remedy}")


def _confounded_terms(em: EM, confounding: Confounding) -> dict[Any, tuple[bool, float]]:
    """Return whether each effect is confounded, and the variance that the mean process gives it."""
    places, proportions = confounding.places(em.processes.n_clusters), _proportions(em)
    keys, rows = zip(*_effects(em, _in_data_units(em, places), proportions), strict=True)
    absorbed = np.broadcast_to(absorbed_variances(em), (len(places), *absorbed_variances(em).shape))
    variances = [float(value) for _, value in _effects(em, absorbed, proportions)]
    return dict(
        zip(keys, zip(confounding.touches(np.array(rows)), variances, strict=True), strict=True)
    )


def _sampling_variance(em: EM, centres: Centres | None) -> np.ndarray:
    """Return (K,) what the draw of the individuals' covariates adds to that of the proportions."""
    shares = em.log_prior().detach().exp()  # type: ignore[union-attr]
    gaps = to_numpy(em.weighted(shares - shares.new_tensor(_proportions(em))))
    if centres is None:
        return em.ranks.add(np.square(gaps).sum(0)) / em.ranks.add(len(shares)) ** 2
    return np.square(centres.sum(gaps)).sum(0) / em.ranks.add(len(shares)) ** 2


def _proportions(em: EM) -> np.ndarray:
    total = em.ranks.add(to_numpy(em.weighted(em.log_prior().exp()).sum(0)))  # type: ignore[union-attr]
    return total / total.sum()


@torch.no_grad()
def _values(em: EM) -> Iterator[Estimate]:
    proportions, covariates = _proportions(em), em.processes.covariates
    if em.cohort.traits is not None:
        yield from _log_odds(covariates)
    if _has_shifts(em):
        table = to_numpy(covariates.shift_coefficients().expand(len(proportions), -1))
        effects = _effects(em, _in_data_units(em, table), proportions)
        yield from (Estimate(part, term, k, float(value)) for (part, term, k), value in effects)
    if em.processes.hazard is not None:
        yield from _log_hazard_ratios(em.processes, em.cohort.schema.outputs)
    for cluster, share in enumerate(proportions.tolist()):
        yield Estimate("proportions", "share", cluster, share)
    if not em.with_gradient:  # The kernels are held.
        return
    for role, process in zip(("mean", "individual"), em.processes, strict=True):
        deltas = process.parameter_deltas if process.per_cluster else None
        for name, values in named_values(process, deltas, em.cohort.schema):
            is_shared = not values.ndim or process.per_individual
            for k, value in enumerate([values.mean()] if is_shared else values):
                yield Estimate(
                    "hyperparameters", f"{role}.{name}", None if is_shared else k, float(value)
                )


def _log_odds(covariates: Any) -> Iterator[Estimate]:
    design, logit = covariates.coding.designs["membership"], covariates.coefficients("membership")
    for reference, cluster in combinations(range(len(logit)), 2):
        row = to_numpy(logit[cluster] - logit[reference])
        log_odds = covariates.coding.logit_basis @ row[1:]
        values = [row[0] - log_odds @ design.centre[0], *log_odds]
        for name, value in zip(["Intercept", *design.names], values, strict=True):
            yield Estimate("membership", name, cluster, float(value), reference=reference)


def _log_hazard_ratios(processes: Processes, outputs: tuple[Any, ...]) -> Iterator[Estimate]:
    hazard, coding = processes.hazard, processes.covariates.coding
    for place, cause in enumerate(hazard.columns.causes):
        terms: list[tuple[str, Any]] = []
        if hazard.is_associated:
            names = [ASSOCIATION + f" [{name}]" * (len(outputs) > 1) for name in outputs]
            terms += zip(names, hazard.slopes()[place], strict=True)
        if "event" in coding.designs:
            values = coding.event_basis @ to_numpy(hazard.effects[place].double())
            terms += zip(coding.designs["event"].names, values, strict=True)
        yield from (Estimate("event", name, None, float(v), cause=cause) for name, v in terms)
        levels = hazard.baseline[:, place, 0].tolist()
        for first, k in combinations(range(len(levels)), 2):
            yield Estimate(
                "event", BASELINE, k, levels[k] - levels[first], reference=first, cause=cause
            )


def _in_data_units(em: EM, table: np.ndarray) -> np.ndarray:
    """Map the clusters' coefficients (K, p O, ...) to those of the formulas (K, p, O, ...)."""
    coding, units = em.processes.covariates.coding, em.processes.covariates.units
    table = table.reshape(len(table), -1, len(units), *table.shape[2:])
    to_formula = np.array(coding.uncentring) @ coding.shift_basis
    return np.einsum("ab,kbo...,o->kao...", to_formula, table, units)


def _effects(em: EM, table: np.ndarray, proportions: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """Yield the part, term and cluster of each effect, and its entry of a `table` (K, p, O, ...).

    A term that is in both parts is shared as the clusters' average.
    """
    coding, outputs = em.processes.covariates.coding, em.cohort.schema.outputs
    by_name = dict(zip(coding.shift_names, np.moveaxis(table, 0, 2), strict=True))
    for part in coding.shifts:
        for name in coding.designs[part].names:
            for output, values in zip(outputs, by_name[name], strict=True):
                term = f"{name} [{output}]" if len(outputs) > 1 else name
                if part == SHIFTS[0]:
                    yield (part, term, None), proportions @ values
                else:
                    yield from (((part, term, k), value) for k, value in enumerate(values))
