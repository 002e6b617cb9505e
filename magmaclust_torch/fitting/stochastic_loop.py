"""The fit of thousands of parameters.

A sample of the cohort keeps q(mu) up to date, while mini-batches of everybody move the parameters.
The learning rate holds as long as that sample's bound climbs fast, and then falls to zero. Only the
last iteration passes over the whole cohort.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.sampling import evenly
from .fit_in_progress import SWEEPS, Fit
from .groupings import cuts, regroup
from .starts import first_memberships, name_clusters

_SAMPLE, _SAMPLE_ENTRIES = 600, 80_000_000  # Individuals, and the numbers in their terms.
_FEWEST, _FEWEST_PER_CLUSTER = 150, 40
_WORTH_SAMPLING = 1.25
_PLATEAU = 100  # Times the tolerance: a gain that the noise of the steps would soon hide.
_COOLING = 5  # The iterations over which the rate falls.
_COOLED = "cooled"  # Among the moves that were tried, once for each of those.


def iterate_by_mini_batches(fit: Fit, init: Tensor | None, max_iter: int) -> Iterator[None]:
    """Yield after each iteration. Until the last, those outside the sample are not classified."""
    rows, sample = _sample(fit)
    optimiser: Any = fit.optimiser
    sample.optimiser, optimiser.population, sample.has_init = optimiser, fit, init is not None
    if fit.history or fit.is_warm:
        sample.set_memberships(fit.memberships[rows])
    else:
        with fit.processes.tied():  # Only so can groupings be compared.
            first_memberships(sample, None if init is None else init[rows.cpu()])
            _regroup(sample)
        sample.set_inducing(sample.inducing)
        name_clusters(sample, may_permute=init is None)
    sample.settle_factors(_PLATEAU * fit.settings.tol)
    if not max_iter:
        _pass_over_all(fit, sample)
    while not fit.converged and len(fit.history) < max_iter:
        cooled, before = fit.tried.count(_COOLED), sample.check()
        # The first iterations may be all there are.
        left = min(_COOLING + 1 - cooled, max_iter - len(fit.history))
        is_cooling = bool(cooled) or left <= _COOLING
        optimiser.rates = (
            np.minimum([left / _COOLING, (left - 1) / _COOLING], 1) if is_cooling else (1, 1)
        )
        sample.m_step()
        sample.e_step()
        # By now the individual kernel has its size, and has not yet absorbed wrong clusters.
        if len(fit.history) == 1:
            _regroup(sample)
        if cooled or sample.check() - before < _PLATEAU * sample.tolerance:
            fit.tried = [*fit.tried, _COOLED]
        if left == 1:
            _pass_over_all(fit, sample)
            fit.converged = fit.tried.count(_COOLED) > 1
        elif sample is not fit:
            memberships = sample.sums.proportions.repeat(len(fit.cohort), 1)
            fit.set_inducing(sample.inducing)
            fit.set_memberships(memberships.index_put((rows,), sample.memberships))
            fit.state = fit.state._replace(sums=sample.sums.times(fit.size / sample.size))
        fit.history.append({"elbo": fit.score(), "n_inducing": len(fit.inducing)})
        yield


def _regroup(sample: Fit) -> None:
    if sample.may_regroup and sample.layout.all_resident:
        regroup(sample, cuts)


def _sample(fit: Fit) -> tuple[Tensor, Fit]:
    """Return the positions of a sample whose terms stay in memory, and EM on it."""
    wanted = min(_SAMPLE, _SAMPLE_ENTRIES // len(fit.inducing) ** 2)
    wanted = max(wanted, _FEWEST, _FEWEST_PER_CLUSTER * fit.processes.n_clusters)
    rows, sample = np.arange(len(fit.cohort)), fit
    if fit.size > _WORTH_SAMPLING * wanted:
        count = max(wanted * len(fit.cohort) // fit.size, 1)
        thinning, order = fit.optimiser.sampler(fit.cohort)  # type: ignore[attr-defined]
        rows = evenly(order, count)
        few = fit.cohort.rows(thinning.rows(rows, np.random.default_rng(0)))
        sample = Fit(few, fit.processes, fit.inducing, fit.setup, fit.ranks)
    return torch.from_numpy(np.sort(rows)).to(fit.processes.device), sample


def _pass_over_all(fit: Fit, sample: Fit) -> None:
    """Find everybody's memberships and the posterior, in closed form."""
    if sample is not fit:
        fit.set_inducing(sample.inducing)
        fit.classify(sample.sums)
    if fit.layout.all_resident:
        fit.update_memberships(SWEEPS, fit.margin)
    elif fit.processes.covariates is None:  # Or else the coefficients' last step brings a pass.
        fit.update_memberships()
    fit.update_latent_marginals()
    fit.check()
