"""Moves toward clusters that differ in what the start, with all parameters shared, cannot see."""

from __future__ import annotations

import numpy as np
import torch

from ..runtime.arrays import to_numpy
from .fit_in_progress import Fit
from .residual_statistics import residual_variances, responses
from .starts import known_memberships


@torch.no_grad()
def split_by_variance(fit: Fit) -> bool:
    """Dissolve the smallest cluster, and refill it with the noisier members of another."""
    if not (fit.processes.individual.per_cluster and _may_split(fit)):
        return False
    spare, ratio = _dissolve(fit), residual_variances(fit).clip(1e-9)
    # What a scale of its own would gain each individual, less what it gains by chance.
    gains = fit.cohort.lengths * (ratio - np.log(ratio) - 1) - 1
    _refill(fit, spare, _source(fit, spare, gains), ratio > 1)
    return True


@torch.no_grad()
def split_by_response(fit: Fit) -> bool:
    """Do likewise with the members who respond more to the covariates of `cluster_effects`."""
    covariates = fit.processes.covariates
    if covariates is None or "cluster_effects" not in covariates.options or not _may_split(fit):
        return False
    spare = _dissolve(fit)
    scores = responses(fit, covariates.coefficients("cluster_effects").shape[1])
    source = _source(fit, spare, np.square(scores).sum(1))
    members = to_numpy(fit.memberships[:, source])
    axis = np.linalg.eigh(fit.ranks.add((scores.T * members) @ scores))[1][:, -1]
    _refill(fit, spare, source, scores @ axis > 0)
    return True


@torch.no_grad()
def follow_labels(fit: Fit) -> bool:
    """Classify everybody by the means of those whose labels are known."""
    if fit.has_init or (labelled := known_memberships(fit)) is None:
        return False
    if not (sums := fit.cohort_pass.sums(labelled)).counts.min() > 0:
        return False
    fit.invalidate()
    fit.assign_from(sums)
    fit.invalidate()
    return fit.processes.have_unshared_parameters()


def _may_split(fit: Fit) -> bool:
    is_free = fit.processes.have_unshared_parameters() and not fit.has_init
    return is_free and fit.processes.n_clusters > 1 and fit.layout.all_resident


def _dissolve(fit: Fit) -> int:
    spare, weights = int(fit.sums.counts.argmin()), fit.sums.proportions.log()
    weights[spare] = -torch.inf
    fit.set_memberships(fit.cohort_pass.sweep(fit.sums, weights.expand_as(fit.memberships))[0])
    return spare


def _source(fit: Fit, spare: int, gains: np.ndarray) -> int:
    """Return the cluster whose members have the most `gains` (M,)."""
    totals = fit.ranks.add(gains @ to_numpy(fit.memberships))
    totals[spare] = -np.inf
    return int(totals.argmax())


def _refill(fit: Fit, spare: int, source: int, moved: np.ndarray) -> None:
    memberships = to_numpy(fit.memberships).copy()
    memberships[:, spare] = memberships[:, source] * moved
    memberships[:, source] -= memberships[:, spare]
    for varying in (process for process in fit.processes if process.per_cluster):
        varying.parameter_deltas[spare] = varying.parameter_deltas[source].where(
            varying.trainable(), varying.parameter_deltas[spare]
        )
    order = torch.arange(memberships.shape[1], device=fit.processes.device)
    fit.processes.reorder_coefficients(order.masked_fill(order == spare, source))
    fit.invalidate()
    fit.set_memberships(torch.from_numpy(memberships).to(fit.memberships))
