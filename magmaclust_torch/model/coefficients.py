"""Every parameter in the data's units, with its standard error and interval."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit, ndtri

from ..data.arrays import to_numpy
from ..data.panel import Panel
from ..fitting.curvature import Profile
from ..fitting.parts import Parts
from ..inference.em import EM
from ..prediction.forecaster import Forecaster
from ..processes import initial
from ..runtime.ranks import Ranks
from .hyperparameters import named_values

COLUMNS = ["part", "term", "cluster", "estimate", "se", "lower", "upper"]

_Z = float(ndtri(0.975))
_NUDGE = 1e-4  # Of a free coordinate, for the slope of a value in it.
_FURTHEST = 30.0  # Of a free coordinate: the end of an interval that is as good as open.
_SCALES = {"membership": "log odds", "proportions": "share"}
_POSTPONED = ContextVar("postponed", default=False)

Row = tuple[str, str, int | None, float]
"""The part, the term, the cluster and the value."""


@contextmanager
def postponed() -> Iterator[None]:
    """Fit without standard errors for a while, as a search does its candidates."""
    token = _POSTPONED.set(True)
    try:
        yield
    finally:
        _POSTPONED.reset(token)


def is_postponed() -> bool:
    return _POSTPONED.get()


def estimate(model: Parts, cohort: Panel, ranks: Ranks) -> None:
    """Finish the fit of a model with covariates, and keep its table of coefficients."""
    processes, state, _ = model
    if processes.covariates is None:
        return
    record = state.fitted
    profile = Profile(em := EM(cohort, processes, state.inducing, state.memberships, ranks))
    rows = _with_intervals(profile, to_numpy(profile.finish()))
    em.log_weights = None
    history = [*record.history[:-1], record.history[-1] | {"elbo": em.score()}]
    state.keep(em, history=history, converged=record.converged)
    state.record = replace(state.fitted, coefficients=rows, variance_scale=record.variance_scale)
    initial.remember(processes)


def table(model: Parts, cohort: Panel | None) -> pd.DataFrame:
    """Return the table that was kept or, given the training `cohort`, work it out."""
    processes, state, _ = model
    if cohort is not None:
        rows = _from_data(model, cohort)
    elif (rows := state.fitted.coefficients) is None:  # type: ignore[assignment]
        raise ValueError(
            "The model holds no standard errors: only a converged `fit` with covariates keeps "
            "them. Pass the training data, as in `model.coefficients(data)`."
        )
    frame = pd.DataFrame(rows, columns=COLUMNS).astype({"cluster": "Int64"})
    if processes.individual.outcomes.are_latent:
        frame["scale"] = frame["part"].map(lambda part: _SCALES.get(part, "latent"))
    return frame


def _from_data(model: Parts, cohort: Panel) -> list[list[Any]]:
    state, size = model.state, round(float(model.state.counts.sum()))
    if len(cohort) != size:
        raise ValueError(
            f"Standard errors need the cohort that the model was fitted to, but `data` has "
            f"{len(cohort):,} individuals and that had {size:,}. Pass all of them."
        )
    processes = model.processes.copy()
    with torch.no_grad():
        found = Forecaster(processes, state, cohort, cohort.ids).classify()
    if processes.individual.per_individual and not cohort.ids.equals(state.fitted.ids):
        processes.individual.set_offsets(found.offsets)  # type: ignore[arg-type]
    profile = Profile(EM(cohort, processes, state.inducing, found.log_memberships.exp(), Ranks()))
    profile.anchor()
    return _with_intervals(profile, to_numpy(profile.covariance()[0]))


def _with_intervals(profile: Profile, covariance: np.ndarray) -> list[list[Any]]:
    """Carry the covariance to each value by its slopes, and leave out those that are not learnt."""

    def values(displacement: np.ndarray) -> np.ndarray:
        profile.move(profile.origin.new_tensor(displacement))
        return np.array([row[-1] for row in _values(profile.em)])

    axes = _NUDGE * np.eye(len(covariance))
    slopes = np.array([values(axis) - values(-axis) for axis in axes]).T / (2 * _NUDGE)
    profile.move(profile.origin)
    rows, sampling = [], _sampling_variance(profile.em)
    for place, (part, term, cluster, value) in enumerate(list(_values(profile.em))):
        if not (variance := slopes[place] @ covariance @ slopes[place]) > 0:
            continue
        se = np.sqrt(variance + (sampling[cluster] if part == "proportions" else 0))
        ends = value + _Z * se * np.array([-1, 1])
        if part == "proportions":
            share = np.clip(value, 1e-12, 1 - 1e-12)
            ends = expit(logit(share) + (ends - value) / (share * (1 - share)))
        elif part == "hyperparameters":  # Along the free coordinates, so that constraints hold.
            step = (_Z * covariance @ slopes[place] / se).clip(-_FURTHEST, _FURTHEST)
            ends = np.array([values(-step)[place], value, values(step)[place]])
        rows.append(
            [part, term, cluster, value, *map(float, (se, np.nanmin(ends), np.nanmax(ends)))]
        )
    profile.move(profile.origin)
    return rows


def _sampling_variance(em: EM) -> np.ndarray:
    """Return (K,) what the draw of the individuals' covariates adds to that of the proportions."""
    shares = em.prior_weights().detach().exp()  # type: ignore[union-attr]
    squares = em.weighted(shares - shares.new_tensor(_proportions(em))).square().sum(0)
    return em.ranks.add(to_numpy(squares)) / em.ranks.add(len(shares)) ** 2


def _proportions(em: EM) -> np.ndarray:
    total = em.ranks.add(to_numpy(em.weighted(em.prior_weights().exp()).sum(0)))  # type: ignore[union-attr]
    return total / total.sum()


@torch.no_grad()
def _values(em: EM) -> Iterator[Row]:
    proportions = _proportions(em)
    if (covariates := em.processes.covariates) is not None:
        if "membership" in covariates.terms:
            yield from _log_odds(covariates)
        yield from _effects(covariates, em.cohort.schema.outputs, proportions)
    for cluster, share in enumerate(proportions.tolist()):
        yield "proportions", "share", cluster, share
    for role, process in zip(("mean", "individual"), em.processes, strict=True):
        offsets = process.offsets if process.per_cluster else None
        for name, values in named_values(process, offsets, em.cohort.schema):
            own = values.tolist() if values.ndim and not process.per_individual else None
            for cluster, value in enumerate(own) if own else [(None, float(values.mean()))]:  # type: ignore[assignment]
                yield "hyperparameters", f"{role}.{name}", cluster, value


def _log_odds(covariates: Any) -> Iterator[Row]:
    design, own = (
        covariates.learnt.designs["membership"],
        to_numpy(covariates.coefficients("membership")),
    )
    for cluster, row in list(enumerate(own - own[0]))[1:]:
        slopes = row[1:] / design.spread
        values = [row[0] - slopes @ design.centre, *slopes]
        for name, value in zip(["Intercept", *design.names], values, strict=True):
            yield "membership", name, cluster, float(value)


def _effects(covariates: Any, outputs: tuple[Any, ...], proportions: np.ndarray) -> Iterator[Row]:
    """Yield both parts. A term that is in both is shared as the clusters' average."""
    designs, found = covariates.learnt.designs, {}
    for part in covariates.shifts:
        columns = covariates.columns(part)
        own = to_numpy(covariates.coefficients(part))
        own = own.reshape(len(own), len(columns), len(outputs)) * covariates.learnt.units
        for place, column in enumerate(columns):
            found[designs[part].names[column]] = own[:, place] / designs[part].spread[column]
    for part in covariates.shifts:
        for name in designs[part].names:
            for output, values in zip(outputs, found[name].T, strict=True):
                term = f"{name} [{output}]" if len(outputs) > 1 else name
                if part == "cluster_effects":
                    yield from ((part, term, k, value) for k, value in enumerate(values.tolist()))
                else:
                    yield part, term, None, float((proportions * values).sum())
