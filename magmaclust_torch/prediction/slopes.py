"""The slopes of the curves along the first input, per unit of it and in the data's units.

They are central differences over a step that is far shorter than any lengthscale. That takes any
kernel, prior mean or formula as it is, and needs no second derivatives of a user's module.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import MaternKernel
from torch import Tensor, distributions

from ..inference.state import Record
from ..likelihoods.additive import GAUSSIAN
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from ..likelihoods.quadrature import along_first
from ..likelihoods.transforms import IDENTITY
from ..processes.sharing import Process
from ..runtime.arrays import take
from ..runtime.decompositions import jittered_cholesky, made_definite
from .components import Components
from .forecast import Forecast
from .forecaster import Forecaster
from .mixture import Mixture
from .queries import Queries

_STEPS = 10.0 ** -np.arange(3, 9)  # Of the input's range.
_DECORRELATION = 1e-6  # Over a step: errors of the difference and of rounding are then both small.
_NODES = np.linspace(-5, 5, 41)  # Of the curve's own value, under a transform or a link.


def check_derivative(derivative: object) -> None:
    if isinstance(derivative, bool) or derivative not in (0, 1):
        raise ValueError(f"`derivative` must be 0, or 1 for the slope, not {derivative!r}.")


@torch.no_grad()
def half_step(processes: Iterable[Process], record: Record) -> float:
    """Return how far to go to either side. Refuse a kernel whose curves have no slope."""
    span, lengths = np.array(record.span), []
    x = np.tile(span.mean(1), (len(_STEPS) + 1, 1))
    x[1:, 0] += (steps := _STEPS * (np.ptp(span[0]) or 1.0))
    for name, process in zip(("mean_kernel", "individual_kernel"), processes, strict=False):
        at = torch.from_numpy(np.pad(x, ((0, 0), (0, int(record.schema.n_outputs > 1)))))
        table = process.covariance(at := at.to(process.learnt.device), at).double()
        variances = table.diagonal(dim1=-2, dim2=-1)
        changes = variances[:, 1:] + variances[:, :1] - 2 * table[:, 0, 1:]
        changes = (changes / variances.amax(1, keepdim=True).clamp_min(1e-300)).amax(0)
        place = int((changes > _DECORRELATION).sum().clamp_max(len(steps) - 2))
        # Over a tenth of the step, a smooth curve changes a hundredth as much.
        is_rough = changes[place + 1] > changes[place] / 20 + 1e-14
        is_named = any(isinstance(m, MaternKernel) and m.nu == 0.5 for m in process.modules())
        if is_rough or is_named:
            term = "matern12 (as in multiscale)" if is_named else type(process.kernel).__name__
            raise ValueError(
                f"`{name}` has the rough term {term}, under which a curve has no slope. Fit with "
                "matern32, matern52 or rbf in its place. Or take the change over a stated span: "
                "`predict(observed, [a, b], noise=False).sample(1000)`, and subtract its columns."
            )
        lengths.append(steps[place])
    return float(min(lengths)) / 2


def either_side(x: Tensor, step: float) -> tuple[Tensor, Tensor]:
    """Return inputs (2 R, d), before and after each of x (R, d), and the gaps (R,) as rounded."""
    shift = torch.zeros_like(x[:1])
    shift[0, 0] = step
    pairs = torch.stack([x - shift, x + shift], 1)
    return pairs.flatten(0, 1), (pairs[:, 1, 0] - pairs[:, 0, 0]).detach()


def differences(values: Tensor, gaps: Tensor) -> Tensor:
    """Map values (..., 2 R) `either_side` to slopes (..., R)."""
    return (values[..., 1::2] - values[..., ::2]) / gaps.to(values)


def slope_factor(covariance: Tensor, gaps: Tensor) -> Tensor:
    """Map the covariances (K, 2 R, 2 R) `either_side` to the slopes' Cholesky factors (K, R, R)."""
    # Rounding leaves them short of positive, by more than a jitter.
    return jittered_cholesky(made_definite(differences(differences(covariance, gaps).mT, gaps)))


def response_slopes(outcomes: Outcomes, output: Tensor, g: Tensor) -> Tensor:
    """Return how fast the curves in the data's units rise with the latent values g (..., R)."""
    with torch.enable_grad(), torch.inference_mode(False):
        leaf = g if g.requires_grad else g.clone().requires_grad_()
        total = outcomes.noise_free().map(Outcome.decode, output, leaf).sum()
        return torch.autograd.grad(total, leaf, create_graph=g.requires_grad)[0]


class SlopeForecast(Forecast):
    """The slopes at R rows, from the forecast of the `curves` on either side of each."""

    def __init__(
        self, forecaster: Forecaster, queries: Queries, scale: float, dtype: torch.dtype
    ) -> None:
        x, gaps = either_side(queries.x, half_step(forecaster.processes, forecaster.state.fitted))
        twice = np.arange(len(x)) // 2
        pairs = replace(
            queries,
            x=x,
            ids=None if queries.ids is None else queries.ids[twice],
            columns=None if queries.columns is None else queries.columns.iloc[twice],
        )
        self.curves = Forecast.make(forecaster, pairs, False, scale)
        self.gaps = take(gaps, self.curves.query[::2] // 2).to(forecaster.device)
        correlations = forecaster.pair_correlations(take(x, self.curves.query), self.curves.owner)
        slopes = _slopes(self.curves.mixture.parts[0], correlations, self.gaps)
        super().__init__(
            forecaster, queries, False, self.curves.log_probabilities, Mixture([slopes]), scale
        )

        self.dtype = dtype

    def draws(self, count: int) -> Tensor:
        return differences(self.curves.reweighted(self.log_probabilities).draws(count), self.gaps)

    def components(self, id: Hashable) -> distributions.Distribution:
        position, (curves,) = self.position(id), self.curves.mixture.parts
        if not curves.outcomes.is_plain or curves.tails is not None:
            raise NotImplementedError(
                "Under a transform, a link or individual scales, slopes have no joint density in "
                "closed form. Use `sample` for joint draws."
            )
        rows = np.flatnonzero(self.curves.owner == position)
        x, gaps = (
            take(self.curves.queries.x, self.curves.query[rows]),
            take(self.gaps, rows[::2] // 2),
        )
        covariance, curves = self.forecaster.joint(position, x).variance, curves.rows(rows)
        widening = (curves.latent_variances / covariance.diagonal(dim1=-2, dim2=-1)).sqrt()
        covariance = covariance * widening[:, :, None] * widening[:, None]
        factor = slope_factor(covariance, gaps).to(self.dtype)
        return distributions.MultivariateNormal(
            differences(curves.latent_means, gaps).to(factor), scale_tril=factor
        )


def _slopes(curves: Components, correlations: Tensor, gaps: Tensor) -> Components:
    """Turn the components (K, 2 R) of curves, with each pair's `correlations`, into the slopes'.

    Given the latent value, its slope is Gaussian; a transform multiplies that by its own slope.
    """
    log_shares, means, variances, _ = (
        table.unflatten(0, (-1, len(curves.noise))) for table in curves.unweighted().by_scale
    )
    before, after = variances[..., ::2].sqrt(), variances[..., 1::2].sqrt()
    spread = (after - before).square() + 2 * before * after * (1 - correlations)
    output, slope = curves.output[::2], differences(means, gaps)
    nodes = [log_shares[..., ::2], slope, spread / gaps.square()]
    if not curves.outcomes.noise_free().is_plain:
        z, std = along_first(_NODES, slope), (before + after) / 2
        shared = (after - before) / gaps  # The covariance of the value and the slope, over `std`.
        rise = response_slopes(
            curves.outcomes, output, means[..., ::2] + gaps * slope / 2 + std * z
        )
        weights = (z.square() / -2).log_softmax(0)
        nodes = [nodes[0] + weights, rise * (slope + shared * z), rise**2 * (nodes[2] - shared**2)]
    nodes = [table.flatten(0, -3) for table in torch.broadcast_tensors(*nodes)]
    nodes[2] = nodes[2].clamp_min(1e-300)
    plain = Outcomes([Outcome(GAUSSIAN, IDENTITY)] * len(curves.outcomes))
    tables = curves.log_weights[:, ::2], nodes[1][0], nodes[2][0], torch.zeros_like(slope[0])
    return Components(plain, output, *tables, nodes=torch.stack(nodes))
