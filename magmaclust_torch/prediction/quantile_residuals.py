"""Each observation against its forecast from the individual's other observations."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from ..data.batching import put
from ..data.panel import Panel
from ..likelihoods.outcome import Outcome
from ..runtime.arrays import cumulative_sum
from .components import Components, Tails
from .conditioning import Conditional
from .forecaster import Forecaster
from .mixture import Mixture

_HOPELESS = -700.0  # A log ratio past which a cluster is out, and a running sum would lose digits.


class Residuals(NamedTuple):
    """The T observations of a cohort, and on the host the components that forecast each."""

    cohort: Panel
    components: Components

    @property
    def mixture(self) -> Mixture:
        return Mixture([self.components])

    @torch.no_grad()
    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """Return (T,) the probabilities of a lower and of a higher value."""

        def both(outcome: Outcome, y: Tensor, censoring: Tensor | None, *mixture: Tensor) -> tuple:
            family, u, sides = outcome.family, outcome.encode(y), outcome.sides(y, censoring)
            below = family.cdf(u - int(family.is_discrete), *mixture) * (sides >= 0)
            above = family.survival(u, *mixture) * (sides <= 0)
            return below.clamp_min(family.resolution), above.clamp_min(family.resolution)

        below, above = self.components.each(both, self.cohort.y.cpu(), self.cohort.censoring)
        return below.numpy(), above.numpy()

    def scores(self, seed: int | None) -> np.ndarray:
        """Return (T,) quantile residuals (Dunn and Smyth, 1996), standard normal under the model.

        A discrete or censored value stands for a range of them, from which one is drawn; without a
        `seed`, the least surprising is taken.
        """
        below, above = self.tails()
        mass = 1 - below - above
        mass[mass < 1e-12] = 0  # Rounding, which would swamp a far tail.
        if seed is None:
            share = (0.5 - below).clip(0, mass)
        else:
            share = mass * np.random.default_rng(seed).random(len(mass))
        below, above = below + share, above + (mass - share)
        return np.where(below < above, ndtri(below), -ndtri(above))


@torch.no_grad()
def residuals(forecaster: Forecaster, in_order: bool) -> Residuals:
    """Forecast each observation from the earlier ones if `in_order`, and else from all the others.

    In order, the residuals are independent (Rosenblatt, 1952). Sites stand for the others.
    """
    cohort = forecaster.cohort
    assert cohort is not None
    tables = forecaster.scores.new_zeros(5, len(forecaster.scores), len(cohort.y) + 1)
    for conditional in forecaster.each_chunk():
        block, (error, variance) = conditional.block, _errors(conditional, in_order)
        latent = (variance - block.noise).maximum(1e-12 * variance)
        factor, degrees = _scales(conditional, error.square() / variance, in_order)
        parts = conditional.log_joint, block.y[:, :, 0] - error, factor * latent
        for table, part in zip(
            tables, (*parts, factor * block.observations.noise, degrees), strict=True
        ):
            put(table, block.chunk, part.expand_as(error))

    output, processes = torch.from_numpy(cohort.output_index()).to(tables), forecaster.processes
    log_joint = tables[0, :, :-1].cpu()
    tails = Tails.of(
        None if processes.individual.scale is None else tables[4, 0, :-1], processes, output
    )
    components = Components(
        forecaster.process.outcomes, output, *tables[:4, :, :-1], tails=tails
    ).on_host()  # type: ignore[misc]
    log_probs = components.cluster_log_probs(cohort.y.cpu(), cohort.censoring)
    log_probs = (
        (log_probs - log_probs.amax(0)).nan_to_num(0.0).clamp_min(_HOPELESS if in_order else -1e300)
    )
    if in_order:
        earlier = cumulative_sum(log_probs, 1) - log_probs
        log_prior = forecaster.log_prior.cpu()[:, forecaster.observed[cohort.owner]]
        log_weights = log_prior + earlier - earlier[:, cohort.starts[cohort.owner]]
    else:
        log_weights = log_joint - log_probs
    return Residuals(cohort, replace(components, log_weights=log_weights.log_softmax(0)))


def _errors(conditional: Conditional, in_order: bool) -> tuple[Tensor, Tensor]:
    """Return (K, P, n) the errors in forecasting the pseudo-observations, and their variances."""
    solver, residual = conditional.solver, conditional.residual
    if in_order:
        return solver.innovations(residual)
    variance = 1 / solver.inverse_diagonal()
    return solver.solve(residual[..., None])[..., 0] * variance, variance


def _scales(conditional: Conditional, squares: Tensor, in_order: bool) -> tuple[Tensor, Tensor]:
    """Return the factors on those variances, and the degrees of freedom, that a scale implies.

    `squares` (K, P, n) are the squared errors over their variances.
    """
    process, ones = conditional.block.process, torch.ones_like(squares)
    if process.scale is None:
        return ones, ones
    if in_order:
        others, count = cumulative_sum(squares, -1) - squares, cumulative_sum(ones, -1) - 1
    else:
        others, count = conditional.distances - squares, ones * conditional.chunk.lengths() - 1
    law = process.shared.scale
    scale = process.scale * law.typical
    return law.posterior(scale * others, count) / scale, law.degrees_of_freedom + count
