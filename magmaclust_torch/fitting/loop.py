"""The fit: Algorithm 1 of the paper, with a start before it and moves at its end."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor

from ..data.panel import Panel
from .fit_in_progress import COLD_STEPS, Fit
from .groupings import cuts, regroup
from .moves import escape
from .starts import first_memberships, name_clusters, subsample
from .stochastic_loop import iterate_by_mini_batches

_START_ITERATIONS = 20  # A start need only find the clusters; the whole model does the rest.


def iterate(fit: Fit, init: Tensor | None, max_iter: int) -> Iterator[None]:
    """Run variational EM, and yield after each iteration. None of them lowers the bound."""
    fit.has_init = init is not None
    if fit.is_stochastic:
        yield from iterate_by_mini_batches(fit, init, max_iter)
        return
    if not fit.history and not fit.is_warm:
        _start(fit, init, optimise=max_iter > 0)
    has_ended = fit.converged
    while not has_ended and len(fit.history) < max_iter:
        before = fit.score()
        fit.e_step()
        fit.m_step()
        gain = fit.check() - before
        has_ended = fit.has_settled(gain) and fit.is_stationary() and not escape(fit)
        fit.converged = has_ended and not fit.stuck
        fit.history.append({"elbo": fit.score(), "n_inducing": len(fit.inducing)})
        yield


def _start(fit: Fit, init: Tensor | None, optimise: bool) -> None:
    """Settle the clusters on a simpler problem if there is one, or else start them by k-means."""
    if fit.processes.have_unshared_parameters():
        # Free parameters adapt to a wrong cluster and then hold their owner in it.
        with fit.processes.tied():
            tied = _simpler(fit, fit.cohort, init, _START_ITERATIONS if init is None else 1)
        fit.processes.start_individual_parameters(len(fit.cohort))
        fit.set_inducing(tied.inducing)
        fit.set_memberships(tied.memberships)
        fit.set_factors(tied.factors, tied.state.have_marginals)
        name_clusters(fit, may_permute=init is None)
        fit.m_step(COLD_STEPS)
    elif init is None and (sample := subsample(fit)) is not None:
        small = _simpler(fit, sample, None, _START_ITERATIONS)
        fit.set_inducing(small.inducing)
        fit.classify(small.sums.detach())
        fit.optimiser.inherit(small.optimiser)
        fit.is_warm = True
    else:
        first_memberships(fit, init)
        if optimise and any(family.is_discrete for family, _ in fit.processes.individual.outcomes):
            # First sites alone would let thresholds shrink without limit.
            fit.update_latent_marginals()
        if optimise:
            fit.m_step(COLD_STEPS)
        if optimise and fit.may_regroup and not fit.is_small:  # Its iterations are worth saving.
            fit.e_step()
            regroup(fit, cuts)


def _simpler(fit: Fit, cohort: Panel, init: Tensor | None, max_iter: int) -> Fit:
    simpler = Fit(cohort, fit.processes, fit.inducing, fit.setup, fit.ranks)
    # The finer optima of a subsample are chance, and not worth a search.
    simpler.is_small = fit.is_small and cohort is fit.cohort
    for _ in iterate(simpler, init, max_iter):
        pass
    return simpler
