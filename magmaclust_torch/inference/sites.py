"""Observations of any kind as Gaussian ones: conjugate-computation variational inference.

Khan and Lin (2017). In each cluster, an observation is replaced by a site: a pseudo-observation z
with a known variance s. The paper's algebra then holds as it is, and the bound gains a correction,

    sum_t E[log p(y_t | g_t)] - E[log N(z_t; g_t, s_t)],    g_t ~ N(mean_t, variance_t),

under the posterior of the latent values g. At the best sites the correction is stationary in that
posterior, so the M-step may hold q(mu)'s part in it fixed and still has the bound's gradient.
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.batching import Chunk
from ..likelihoods.family import log_normal
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..processes.individual import IndividualProcess

STEP = 0.85  # Of the way to the proposed sites; a whole step oscillates where variances are large.
LEAST_STEP = 0.1  # Where a site is held at its least precision, the bound may fall under any step.
# A wild or a long-censored value asks for no precision, or less. A site has at least this share of
# its latent value's or its first site's, whichever is smaller, so that it never pins a parameter.
_LEAST_PRECISION = 1e-3
# And it lies at most this many times as far as the observation, so that it cannot pull past it.
_REACH = 8.0


class Sites(NamedTuple):
    """Tensors (1 or K, ...) with an entry for each observation.

    A site is held relative to the family's `first_site`, so that it follows the noise and the
    transform when the M-step changes them.
    """

    shift: Tensor
    ratio: Tensor
    mean: Tensor | None = None
    """That of the latent value; None before it is known, when there is no correction."""
    variance: Tensor | None = None
    level: Tensor | None = None
    """The mean process's own mean there, and `inherited` what its variance adds."""
    inherited: Tensor | None = None

    @classmethod
    def first(cls, like: Tensor) -> Sites:
        return cls(torch.zeros_like(like)[None], torch.ones_like(like)[None])

    def at(self, chunk: Chunk) -> Sites:
        """Turn a cohort's (1 or K, T + 1) into a chunk's (1 or K, P, n)."""
        return Sites(*(None if table is None else table[:, chunk.rows] for table in self))  # type: ignore[arg-type]

    def pooled(self, labels: Tensor) -> Sites:
        """Give all clusters the sites that each observation has in cluster `labels` (...)."""
        shift, ratio = (table.gather(0, labels[None] % len(table)) for table in self[:2])
        return Sites(shift, ratio)


def put(table: Tensor, chunk: Chunk, values: Tensor) -> None:
    """Write a chunk's (K, P, n) into a cohort's (K, T + 1), and its padding to the last place."""
    assert chunk.rows is not None
    table[:, chunk.rows if chunk.mask is None else chunk.rows.where(chunk.mask, -1)] = values


class PseudoData:
    """Observations on the latent scale, as Gaussian ones. Without sites, S may exceed 1.

    Args:
        outcomes: Those of the outputs, and `output` (P, n) which each point measures.
        y: (P, S, n) in the data's units.
        noise: (1 or K, P, n) the learnt noise.
        mask: (P, n), false on padding.
        censoring: (P, n)
        known: (P, n) known error variances, in the data's units.

    Attributes:
        y: (1 or K, P, S, n), and `noise` (1 or K, P, n) their variances.
        own_noise: (1 or K, P, n) that of the real observations, learnt and known.
    """

    inverse: Tensor

    def __init__(
        self,
        outcomes: Outcomes,
        output: Tensor,
        y: Tensor,
        noise: Tensor,
        mask: Tensor | None = None,
        censoring: Tensor | None = None,
        known: Tensor | None = None,
    ) -> None:
        self.outcomes, self.output, self.mask, self.censoring = outcomes, output, mask, censoring
        self.sites: Sites | None = None
        self._with_gradient = torch.is_grad_enabled()
        self._jacobian: Tensor | float = 0.0
        if not outcomes.is_plain:
            y, slopes = outcomes.map(lambda o, y: (o.encode(y), o.log_slope(y)), output[:, None], y)
            known = None if known is None else known * (2 * slopes[:, 0]).exp()
            slopes = slopes if censoring is None else slopes * (censoring == 0)[:, None]
            self._jacobian = (slopes if mask is None else slopes * mask[:, None]).sum(-1)
        if known is not None:
            noise = noise + known.clamp_max(torch.finfo(noise.dtype).max / 2).to(noise)
        self._u, self.own_noise = y[:, 0], noise
        self.y, self.noise = y[None], noise

    @classmethod
    def of(
        cls, process: IndividualProcess, chunk: Chunk, offsets: Tensor | None, sites: Sites | None
    ) -> PseudoData:
        """Return those of a chunk, under its own `sites` if it has any."""
        noise, extras = process.noise(chunk.x, offsets), (chunk.censoring, chunk.noise_variance)
        data = cls(process.outcomes, chunk.x[..., -1], chunk.y, noise, chunk.mask, *extras)
        return data if sites is None else data.under(sites)

    @property
    def n_exact(self) -> Tensor:
        """(P, 1) the numbers of observations that are not censored."""
        exact = torch.ones_like(self._u) if self.censoring is None else self.censoring == 0
        return (exact if self.mask is None else exact * self.mask).sum(-1, True).double()

    def excess_squares(self) -> Tensor | float:
        """Return (K, P, 1) what turns the sites' sum of squares into that of the observations.

        The slope of the bound in the log of a common scale is then (squares - `n_exact`) / 2.
        """
        if self.sites is None or self.sites.mean is None or self.sites.variance is None:
            return 0.0
        mean, variance = self.sites.mean, self.sites.variance
        differentiable = torch.is_grad_enabled() and mean.requires_grad
        with torch.enable_grad():
            factor = torch.ones_like(mean, requires_grad=True)
            total = self._expected(mean, variance, factor).sum()
            (slope,) = torch.autograd.grad(total, factor, create_graph=differentiable)
        gaps = 2 * slope - ((self.y[:, :, 0] - mean).square() + variance) / self.noise
        return (gaps if self.mask is None else gaps * self.mask).sum(-1, True) + self.n_exact

    def under(self, sites: Sites) -> PseudoData:
        """Return the same observations as these `sites` stand for them."""
        centre, unit = self._first_site
        data = self._copy()
        data.sites, data.y, data.noise = (
            sites,
            (centre + sites.shift)[:, :, None],
            unit * sites.ratio,
        )
        return data

    def given(self, inverse: Tensor) -> PseudoData:
        """Return these data with the `inverse` (1 or K, P, n, n) of Psi, noise included."""
        data = self._copy()
        data.inverse = inverse
        return data

    def located(self, level: Tensor, spread: Tensor | None = None) -> PseudoData:
        """Return these data with the posterior of their latent values. Call `given` first.

        Args:
            level: (K, P, n), the posterior mean of the mean process.
            spread: (K, P, n, n), its covariance, unless the inverse includes that.
        """
        assert self.sites is not None
        inherited = torch.zeros_like(level)
        if spread is not None:
            inherited = self.noise.square() * ((self.inverse @ spread) * self.inverse).sum(-1)
        data, (shift, ratio, *_) = self._copy(), self.sites
        data.sites = Sites(shift, ratio, *self._posterior(level, inherited), level, inherited)
        return data

    @cached_property
    def correction(self) -> Tensor | float:
        """(1 or K, P, S) what turns the Gaussian bound into that of the real observations."""
        if self.sites is None or self.sites.level is None or self.sites.inherited is None:
            return self._jacobian
        with torch.set_grad_enabled(self._with_gradient):
            mean, variance = self._posterior(self.sites.level, self.sites.inherited)
            imitated = log_normal(self.y[:, :, 0], mean, self.noise) - variance / (2 * self.noise)
            gaps = self._expected(mean, variance) - imitated
            return self._jacobian + (gaps if self.mask is None else gaps * self.mask).sum(-1, True)

    def improved(self, step: Tensor | float = STEP) -> Sites:
        """Return the sites after a natural-gradient step: toward 1 / s = -2 dE/dv, and dE/dm."""
        assert self.sites is not None
        mean, variance = self.sites.mean, self.sites.variance
        assert mean is not None
        assert variance is not None
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            at = [t if t.requires_grad else t.detach().requires_grad_() for t in (mean, variance)]
            total = self._expected(*at).sum()
            slope, bend = torch.autograd.grad(total, at, create_graph=differentiable)
        step = step if self.mask is None else step * self.mask
        kept = (1 - step) / self.noise
        centre, unit = self._first_site
        reach = _REACH * ((centre - mean).abs() + unit.sqrt())
        least = (_LEAST_PRECISION / variance.maximum(unit)).maximum(slope.abs() / reach)
        precision = kept + step * (-2 * bend).maximum(least)
        z = mean + (kept * (self.y[:, :, 0] - mean) + step * slope) / precision
        return self.sites._replace(shift=z - centre, ratio=1 / (precision * unit))

    @cached_property
    def _first_site(self) -> tuple[Tensor, Tensor]:
        def first(outcome: Outcome, u: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
            centre, unit = outcome.family.first_site(u, noise)
            return tuple(torch.broadcast_tensors(centre, unit, noise)[:2])

        return self.outcomes.map(first, self.output, self._u, self.own_noise.double())

    def _copy(self) -> PseudoData:
        data = copy.copy(self)
        vars(data).pop("correction", None)
        return data

    def _posterior(self, level: Tensor, inherited: Tensor) -> tuple[Tensor, Tensor]:
        z, s = self.y[:, :, 0], self.noise
        solved = (self.inverse @ (z - level)[..., None])[..., 0]
        share = 1 - s * self.inverse.diagonal(dim1=-2, dim2=-1)
        if self.mask is not None:
            solved, share = solved * self.mask, share.where(self.mask, 1.0)
        return z - s * solved, s * share.clamp_min(1e-12) + inherited

    def _expected(self, mean: Tensor, variance: Tensor, factor: Tensor | float = 1.0) -> Tensor:
        terms = (self._u, self.censoring, mean, variance, factor * self.own_noise.double())
        return self.outcomes.map(Outcome.expected, self.output, *terms)


def pseudo_data(
    process: IndividualProcess, chunk: Chunk, sites: Sites | None, scales: Tensor | None
) -> tuple[PseudoData, Tensor | None]:
    """Return a training chunk's data, and its individuals' offsets.

    `sites` and the log `scales` (M, 1) are the whole cohort's.
    """
    table = process.own_offsets() if process.per_individual else scales
    offsets = None if table is None else table[chunk.members[:, 0]]
    own = None if sites is None else sites.at(chunk)
    return PseudoData.of(process, chunk, offsets, own), offsets


@torch.no_grad()
def improve(
    process: IndividualProcess,
    chunks: list[Chunk],
    sites: Sites,
    scales: Tensor | None,
    step: float,
) -> Sites:
    """Return a cohort's sites after one step."""
    assert sites.mean is not None
    shift, ratio = torch.zeros_like(sites.mean), torch.ones_like(sites.mean)
    for chunk in (chunk.to(shift.device) for chunk in chunks):
        new = pseudo_data(process, chunk, sites, scales)[0].improved(step)
        put(shift, chunk, new.shift)
        put(ratio, chunk, new.ratio)
    return sites._replace(shift=shift, ratio=ratio)
