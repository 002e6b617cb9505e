"""One model's components of a forecast: in each cluster, an observed Gaussian latent value."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.conditioning import mixture_log_density
from ..core.gaussian import pool_moments
from ..inference.processes import Processes
from ..likelihoods.additive import student_scales
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..likelihoods.quadrature import along_first
from ..runtime import memory
from ..runtime.arrays import take

_BLOCK = 600  # Rows times clusters at a time, since an integral has some hundred nodes for each.
_GAUSSIAN_BLOCK = 4000  # Likewise where only moments are integrals.
_CLOSED_BLOCK = 200_000  # Likewise where nothing is.
_NUMBERS_PER_ROW = 20_000  # At the peak of the dearest integral, by which a device's blocks go.
_STEPS = np.arange(2.25, -7, -1.5)  # Of a scale's log precision; a 99% interval is right to 1%.
_LEAST_EXCESS = 8.0  # Over the degrees of freedom: the excess variance that any limit allows.


class Tails(NamedTuple):
    """Where an individual's scale is uncertain, each component is a mixture of a few scales."""

    degrees: Tensor
    """(R,) the degrees of freedom of the Student's law that this mixture stands for."""
    limit: Tensor
    """(R,) a variance past which no scale widens a component, so that it has a sane mean."""

    @classmethod
    def of(cls, degrees: Tensor | None, processes: Processes, output: Tensor) -> Tails | None:
        """Under a transform, the limit is the variance of the training cohort's latent values."""
        if degrees is None:
            return None
        outcomes, stds = processes.individual.outcomes, processes.mean.spreads.y
        factors = stds.new_tensor([1.0 if warp.name else torch.inf for _, warp in outcomes])
        return cls(degrees, (factors * stds.square())[output.long() * (len(outcomes) > 1)])

    def scales(self, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Return log shares and factors (J, K, R) for components of these `variances` (K, R)."""
        log_shares, factors = student_scales(self.degrees, along_first(_STEPS, variances))
        most = (self.limit.clamp_max(1e150) / variances).clamp_min(1 + _LEAST_EXCESS / self.degrees)
        return log_shares.expand(-1, len(variances), -1), factors.minimum(most)


@dataclass(eq=False, repr=False)
class Components:
    """K weighted components for each of R rows, in the data's units."""

    outcomes: Outcomes
    output: Tensor
    """(R,) the output of each row."""
    log_weights: Tensor
    """(K, R), like the rest."""
    latent_means: Tensor
    latent_variances: Tensor
    noise: Tensor
    tails: Tails | None = None
    nodes: Tensor | None = None
    """(3, J, K, R) log shares, means and variances, if each component is a mixture of J."""

    def log_prob(self, y: Tensor, censoring: Tensor | None = None) -> Tensor:
        """Map y (..., R) to the log of its weighted density (..., R)."""

        def mixed(outcome: Outcome, y: Tensor, sides: Tensor | None, *mixture: Tensor) -> Tensor:
            log_weights, *latent = mixture
            return mixture_log_density(
                log_weights, outcome.log_prob(y[..., None, :], sides, *latent), -2
            )

        return self.each(mixed, y, censoring)

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """(K, R) the means and the variances of the components."""

        def pooled(outcome: Outcome, log_shares: Tensor, *latent: Tensor) -> tuple[Tensor, Tensor]:
            terms = (log_shares.exp(), *outcome.moments(*latent))
            shares, means, variances = (t.unflatten(0, (-1, len(self.noise))) for t in terms)
            return pool_moments(shares, means, variances)

        return self.unweighted().each(pooled)

    def cluster_log_probs(self, y: Tensor, censoring: Tensor | None) -> Tensor:
        """Map y (R,) to its log density (K, R) under each component."""

        def pooled(outcome: Outcome, y: Tensor, sides: Tensor | None, *mixture: Tensor) -> Tensor:
            terms = mixture[0] + outcome.log_prob(y[None], sides, *mixture[1:])
            return terms.unflatten(0, (-1, len(self.noise))).logsumexp(0)

        return self.unweighted().each(pooled, y, censoring)

    def cdf(self, y: Tensor) -> Tensor:
        """Map any numbers y (..., R) to the probability of y or below."""
        return self.each(Outcome.cdf, y, needs_cdf_only=True)

    def ranks(self, y: Tensor, censoring: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
        """Return (R,) the probabilities of less than y, and of y or less."""

        def both(outcome: Outcome, y: Tensor, censoring: Tensor | None, *mixture: Tensor) -> Any:
            family, u, sides = outcome.family, outcome.encode(y), outcome.sides(y, censoring)
            upper = family.cdf(u, *mixture)
            lower = family.cdf(u - 1, *mixture) if family.is_discrete else upper
            return lower * (sides >= 0), upper.masked_fill(sides > 0, 1.0)

        with torch.no_grad():
            lower, upper = self.on_host().each(both, y, censoring, needs_cdf_only=True)
        return lower.numpy(), upper.numpy()

    def weighted(self, log_weights: Tensor) -> Components:
        """Return the same components with other weights."""
        other = replace(self, log_weights=log_weights)
        other.moments = self.moments
        return other

    def widened(self, scale: float | Tensor, variance_uncertainty: float = 0.0) -> Components:
        """Return these mixtures with `scale` times their variances.

        A `variance_uncertainty` makes the tails heavier: it adds to 1 / degrees of freedom.
        """
        if variance_uncertainty and self.tails is not None:
            degrees = 1 / (1 / self.tails.degrees + variance_uncertainty)
            return replace(self.widened(scale), tails=self.tails._replace(degrees=degrees))
        nodes = self.nodes
        nodes = None if nodes is None else torch.stack([nodes[0], nodes[1], scale * nodes[2]])
        variances = scale * self.latent_variances
        return replace(self, latent_variances=variances, noise=scale * self.noise, nodes=nodes)

    def with_known_errors(self, y: Tensor, variance: Tensor) -> Components:
        """Add to the noise a `variance` (R,) in the data's units, known of the values y (R,)."""
        log_derivatives = self.outcomes.map(Outcome.log_derivative, self.output, y)
        return replace(self, noise=self.noise + variance * (2 * log_derivatives).exp())

    def rows(self, positions: np.ndarray) -> Components:
        """Return the mixtures at these positions."""
        tables = (take(table.T, positions).T for table in self._tables)
        nodes = (
            None
            if self.nodes is None
            else take(self.nodes.movedim(-1, 0), positions).movedim(0, -1)
        )
        return self._with(self.outcomes, tables, lambda column: take(column, positions), nodes)

    def on_host(self) -> Components:
        """Return these mixtures on the CPU, without gradient."""
        outcomes = self.outcomes
        if self.noise.device.type != "cpu":
            outcomes = outcomes.under(lambda tensor: tensor.detach().cpu())
        log_weights, *latent = (table.detach().cpu() for table in self._tables)
        tables = (log_weights.log_softmax(0), *latent)
        nodes = None if self.nodes is None else self.nodes.detach().cpu()
        return self._with(outcomes, tables, lambda column: column.detach().cpu(), nodes)

    def each(
        self, function: Callable[..., Any], *values: Tensor | None, needs_cdf_only: bool = False
    ) -> Any:
        """Call `function(outcome, *values, log weights, means, variances, noise)` on all rows.

        With `tails`, the four tables have a row for each scale and cluster, (J * K, R). A
        function that `needs_cdf_only` may need no integral, and then takes more rows at a time.
        """
        terms, size = (*values, *self.by_scale), len(self.output)
        repeats = len(self.by_scale[0]) * max(
            [1, *(v.numel() // size for v in values if v is not None)]
        )
        block = _GAUSSIAN_BLOCK if not self.outcomes.need_sites(False) else _BLOCK
        if needs_cdf_only and all(family.has_closed_cdf for family, _ in self.outcomes):
            block = _CLOSED_BLOCK
        if self.output.device.type != "cpu":  # There a call costs more than its arithmetic.
            block = max(block, memory.chunk_capacity(self.output.device) // _NUMBERS_PER_ROW)
        step = size if self.outcomes.is_plain else max(block // repeats, 1)
        outcomes, output = self.outcomes, self.output
        # In order of output, a block meets one or two of them, and not all.
        order = None
        if outcomes.is_plain:
            outcomes = outcomes.joined(output)
        elif len(outcomes) > 1 and size > step:
            order = output.argsort(stable=True)
        blocks = (slice(start, start + step) for start in range(0, size, step))
        parts = [
            outcomes.map(function, output[rows], *(t if t is None else t[..., rows] for t in terms))
            for rows in (blocks if order is None else order.split(step))
        ]

        def join(column: Any) -> Tensor:
            return torch.cat(column, -1)[..., slice(None) if order is None else order.argsort()]

        if isinstance(parts[0], tuple):
            return tuple(map(join, zip(*parts, strict=True)))
        return join(parts)

    def sample(self, chosen: Tensor, z: Tensor) -> Tensor:
        """Return (n, R) values in the `chosen` rows of `by_scale`, for standardised latent z."""
        _, mean, variance, noise = (table.gather(0, chosen) for table in self.by_scale)
        return self.outcomes.map(Outcome.sample, self.output, mean + variance.sqrt() * z, noise)

    def singly(self) -> Components:
        """Return each row's K components as rows of their own, (1, R * K)."""
        size = len(self.log_weights)
        tables = (table.T.reshape(1, -1) for table in (0 * self.noise, *self._tables[1:]))
        nodes = None if self.nodes is None else self.nodes.mT.flatten(2)[:, :, None]
        return self._with(self.outcomes, tables, lambda c: c.repeat_interleave(size), nodes)

    def unweighted(self) -> Components:
        return replace(self, log_weights=torch.zeros_like(self.latent_means))

    def _with(
        self,
        outcomes: Outcomes,
        tables: Iterable[Tensor],
        move: Callable[[Tensor], Tensor],
        nodes: Tensor | None,
    ) -> Components:
        """Return other `tables`, with whatever has one entry for each row put through `move`."""
        tails = None if self.tails is None else Tails(*map(move, self.tails))
        log_weights, means, variances, noise = tables
        return Components(
            outcomes, move(self.output), log_weights, means, variances, noise, tails, nodes
        )

    @cached_property
    def by_scale(self) -> tuple[Tensor, ...]:
        """The log weights, means, variances and noise, with a row for each scale and cluster."""
        if self.nodes is not None:
            log_shares, means, variances = self.nodes
            by_node = self.log_weights + log_shares, means, variances, torch.zeros_like(means)
            return tuple(table.flatten(0, 1) for table in by_node)
        if self.tails is None:
            return self._tables
        log_weights, means, variances, noise = self._tables
        log_shares, factors = self.tails.scales(variances + noise)
        tables = log_weights + log_shares, means.expand_as(factors), factors * variances
        return tuple(table.flatten(0, 1) for table in (*tables, factors * noise))

    @property
    def _tables(self) -> tuple[Tensor, ...]:
        return self.log_weights, self.latent_means, self.latent_variances, self.noise
