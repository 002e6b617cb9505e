"""Choosing the structure for one number of clusters, a choice at a time.

Each choice is a function that yields the alternatives to the best candidate so far. They are
fitted side by side, from where that candidate ended.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.magmaclust import n_parameters
from .observation_models import Values
from .structure import TRENDS, Structure
from .trials import Job, Trial, Trials

Choice = Callable[[Trial, list[Values]], Iterator[Structure]]

_NEAR = 10.0  # Nats by which a change may lose and still be tried with other clusters.
_FAR = 0.2  # Nats per observation: more than rounding makes up.
_VISITS = 7  # Fewer distinct inputs cannot show two time scales.
_UNEVEN = 3.0  # Of the spans of two quarters of the observations.
_WILD = 3.0  # An excess kurtosis that only a few values far out can cause.


def stochastic_terms(best: Trial, values: list[Values]) -> Iterator[Structure]:
    form = "varying({})" if best.structure.stochastic_term.startswith("varying") else "{}"
    for term in (form.format("rbf"), form.format("matern12"), ""):
        yield best.structure._replace(stochastic_term=term)


def trends(best: Trial, values: list[Values]) -> Iterator[Structure]:
    place = (ordered := list(TRENDS)).index(best.structure.trend)
    for trend in reversed(["", *ordered[max(place - 1, 0) : place + 2]]):
        yield best.structure._replace(trend=trend)


def amplitudes(best: Trial, values: list[Values]) -> Iterator[Structure]:
    if any(output.is_pinned for output in values):  # A variance would vanish there, without limit.
        return
    structure, term = best.structure, best.structure.stochastic_term
    if term:
        other = term[len("varying(") : -1] if term.startswith("varying") else f"varying({term})"
        yield structure._replace(stochastic_term=other)
    if any(model.family.has_noise for model in structure.observation_models):
        yield structure._replace(varying_noise=not structure.varying_noise)


def scales(best: Trial, values: list[Values]) -> Iterator[Structure]:
    for output, present in enumerate(best.structure.observation_models):
        yield from _changed(best, output, transform=None)
        for model in values[output].others():
            if model.is_additive and present.is_additive:
                model = model._replace(likelihood=present.likelihood)
            yield best.structure.with_observation_model(output, model)


def wild_values(best: Trial, values: list[Values]) -> Iterator[Structure]:
    """They would decide everything else, the transform included."""
    for output in np.flatnonzero(best.kurtosis > _WILD).tolist():
        yield from _changed(best, output, likelihood="student")
        yield from _changed(best, output, likelihood="student", transform=None)


def tails(best: Trial, values: list[Values]) -> Iterator[Structure]:
    for output, present in enumerate(best.structure.observation_models):
        if present.likelihood is not None:
            yield from _changed(best, output, likelihood=None)
        elif best.kurtosis[output] > 0:
            yield from _changed(best, output, likelihood="student")


def one_spread(best: Trial, values: list[Values]) -> Iterator[Structure]:
    yield best.structure._replace(individual_params="shared")


def mean_kernels(best: Trial, values: list[Values]) -> Iterator[Structure]:
    """One lengthscale cannot serve both dense and sparse visits."""
    cohort = best.cohort
    if len(cohort.grid) >= _VISITS:
        yield best.structure._replace(mean_kernel="rbf + rbf")
        gaps = np.diff(np.quantile(cohort.grid[cohort.grid_index, 0], np.linspace(0.02, 0.98, 5)))
        if gaps.max() > _UNEVEN * gaps.min():
            yield best.structure._replace(mean_kernel="warped(rbf)")


COVARIANCE: tuple[Choice, ...] = (scales, amplitudes, trends, stochastic_terms, one_spread)
"""The choices of each output's scale, and of the covariance within a cluster."""


class _Loss(NamedTuple):
    """By how many `nats` a change lost to a candidate of this `score` and size."""

    nats: float
    score: float
    n_clusters: int
    is_simpler: bool


def improve(trials: Trials, best: Trial, *choices: Choice) -> Trial:
    """Take the best of all the alternatives until none is better, and return it."""
    while (better := _ascend(trials, best, choices)) is not best:
        best = better
    return best


def _ascend(trials: Trials, best: Trial, choices: Sequence[Choice]) -> Trial:
    """Take the best alternative, and go on with those that have not lost on the way."""
    lost: set[Hashable] = set()
    while True:
        jobs = _jobs(trials, best, choices, lost)
        fitted = [best, *filter(None, trials.fit(jobs))]
        winner = max(fitted, key=lambda trial: trial.score)
        for trial in fitted:
            # Alternatives to the same choice compete with each other.
            is_rival = len(_change(winner.structure, trial.structure)) == 1
            if (ahead := winner if is_rival else best).score > trial.score:
                lost.add(change := _change(ahead.structure, trial.structure))
                is_simpler = n_parameters(trial.model) < n_parameters(ahead.model)
                loss = _Loss(ahead.score - trial.score, ahead.score, ahead.n_clusters, is_simpler)
                trials.losses[change] = loss
        if winner is best:
            return best
        best = winner


def improve_each(trials: Trials, starts: Sequence[Trial], choice: Choice) -> None:
    """Improve several candidates, whose first alternatives are fitted side by side."""
    trials.fit(job for start in starts for job in first_jobs(trials, start, choice))
    for start in starts:
        improve(trials, start, choice)


def first_jobs(trials: Trials, start: Trial, choice: Choice) -> list[Job]:
    """Return the fits with which `improve` would begin."""
    return _jobs(trials, start, [choice], set())


def _jobs(trials: Trials, best: Trial, choices: Sequence[Choice], lost: set[Hashable]) -> list[Job]:
    return [
        _job(best, structure)
        for choice in choices
        for structure in choice(best, trials.values)
        if (structure.trend or structure.stochastic_term)
        and (change := _change(best.structure, structure))
        and change not in lost
        and _may_win(trials.losses.get(change), best)
    ]


def _may_win(loss: _Loss | None, best: Trial) -> bool:
    """Whether more has been gained since than a change lost by.

    Other clusters may make any term needless, however much it was worth.
    """
    if loss is None:
        return True
    is_other_size = loss.n_clusters != best.n_clusters
    reach = max(best.score - loss.score, _NEAR * is_other_size)
    return loss.nats < reach or (is_other_size and loss.is_simpler)


def _job(rival: Trial, structure: Structure) -> Job:
    goal, moves = (
        rival.vbic,
        ("finer_means",) * (structure.mean_kernel != rival.structure.mean_kernel),
    )
    if rival.steps.any() and structure.observation_models != rival.structure.observation_models:
        goal = rival.score - _FAR * len(rival.cohort.y)
    return Job(rival.n_clusters, structure, rival.end, moves, goal)


def _change(old: Structure, new: Structure) -> tuple[Hashable, ...]:
    fields = zip(Structure._fields, old, new, strict=True)
    return tuple((name, value) for name, former, value in fields if value != former)


def _changed(best: Trial, output: int, **changes: Any) -> Iterator[Structure]:
    """Yield a change to the model of an output, if it has errors added to it."""
    if (model := best.structure.observation_models[output]).is_additive:
        yield best.structure.with_observation_model(output, model._replace(**changes))
