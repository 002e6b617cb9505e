"""The transform "quantile": values to the normal scores of their ranks in training."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..runtime.arrays import to_numpy
from ..runtime.buffers import Float64Buffers
from ..runtime.ranks import Ranks
from .family import Refusal
from .transforms import UNLIMITED, Warp

_KNOTS = 33
_HALVINGS = 100  # Of the values' range, which leaves no two of them together.


class Spline(NamedTuple):
    """Gregory and Delbourgo's monotone rational quadratic, whose inverse is in closed form.

    Past its ends it goes on as asinh: a line at first, so that a series can leave the training
    range, and then a logarithm, so that a typing error stays within a few standard deviations.

    Attributes:
        knots: (3, J) values, scores and slopes; spare ones repeat the last. Or (3, D, J) for D
            outputs, and then `output` has that of each value.
    """

    knots: Tensor
    output: Tensor | None = None

    def to_latent(self, y: Tensor) -> Tensor:
        t, beyond, (_, z, _, height, secant, left, right) = self._locate(y, 0)
        rise = t * (secant * t + left * (1 - t)) / _denominator(t, secant, left, right)
        return z + height * rise + (beyond * left.where(beyond < 0, right)).asinh()

    def log_derivative(self, y: Tensor) -> Tensor:
        t, beyond, (*_, secant, left, right) = self._locate(y, 0)
        numerator = right * t.square() + 2 * secant * t * (1 - t) + left * (1 - t).square()
        slope = numerator * (secant / _denominator(t, secant, left, right)).square()
        return slope.log() - torch.hypot(beyond * slope, torch.ones_like(slope)).log()

    def from_latent(self, g: Tensor) -> Tensor:
        rise, beyond, (y, _, width, _, secant, left, right) = self._locate(g, 1)
        b, c = left - rise * (left + right - 2 * secant), secant * rise
        t = 2 * c / (b + (b.square() + 4 * (secant - b) * c).sqrt())
        return y + width * t + beyond.sinh() / left.where(beyond < 0, right)

    def _locate(self, v: Tensor, axis: int) -> tuple[Tensor, Tensor, list[Tensor]]:
        """Return the share of its piece at which v lies, how far beyond it, and that piece."""
        edges = self.knots[axis] if self.output is None else self.knots[axis][self.output]
        low, high = edges[..., 0], edges[..., -1]
        inside = low.where(v < low, high.where(v > high, v))
        if self.output is None:
            index = (torch.searchsorted(edges, inside.detach().contiguous()) - 1).clamp(
                0, _KNOTS - 2
            )
        else:
            index = (edges[..., 1:-1] < inside[..., None]).sum(-1) + self.output * (_KNOTS - 1)
        (y, z, slope), (width, height, _) = self.knots[..., :-1], self.knots.diff()
        columns = y, z, width, height, height / width, slope, self.knots[2, ..., 1:]
        piece = [column.flatten()[index] for column in columns]
        return (inside - piece[axis]) / piece[2 + axis], v - inside, piece


def _denominator(t: Tensor, secant: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return secant + (left + right - 2 * secant) * t * (1 - t)


class Quantile(Warp):
    """A `Spline` through a few training quantiles, with ties at their middle rank."""

    name, stride = '"quantile"', 3

    def __init__(self, limits: tuple[float, float]) -> None:
        super().__init__(limits)
        self.seen = Float64Buffers(knots=_table(np.array([-1.0, 1.0]), np.array([-1.0, 1.0])))

    @property
    def n_estimated(self) -> int:
        return len(self.seen.knots[0].unique()) - 2  # A level and a scale are counted elsewhere.

    def start(self, y: Tensor, ranks: Ranks) -> None:
        ordered = np.sort(to_numpy(y))
        values, scores = np.array([-1.0, 1.0]), np.array([-1.0, 1.0])
        if size := int(ranks.add(len(y))):
            count = min(2 * round(size ** (1 / 3)) + 1, _KNOTS)
            levels = ndtr(np.linspace(1, -1, count) * ndtri(0.5 / size))
            found = np.unique(_order_statistics(ordered, np.floor(levels * size + 1e-6) + 1, ranks))
            below, through = (ranks.add(ordered.searchsorted(found, s)) for s in ("left", "right"))
            # A value on a limit stands for all its ranks, which end where censoring begins.
            rank = np.select(
                [found == limit for limit in self.limits], [through, below], (below + through) / 2
            )
            if len(found) > 1 and rank[0] < rank[-1]:
                values, scores = found, ndtri(rank / size)
            else:
                values = found.mean() + values * (np.ptp(found) or abs(found[0]) or 1.0)
        self.seen.knots = _table(values, scores).to(self.seen.knots)
        super().start(y, ranks)

    def to_latent(self, y: Tensor) -> Tensor:
        return self._spline(y).to_latent(y)

    def from_latent(self, g: Tensor) -> Tensor:
        return self._spline(g).from_latent(g)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self._spline(y).log_derivative(y)

    def _spline(self, like: Tensor) -> Spline:
        return Spline(self.seen.knots.to(like))


class JoinedQuantiles:
    """Several outputs' `Quantile`s without limits, as one warp of values whose `output` is known.

    It acts on all of them at once, where a loop over dozens of outputs would outweigh the algebra.
    """

    name, stride, limits, is_identity = Quantile.name, Quantile.stride, UNLIMITED, False

    def __init__(self, warps: list[Any], output: Tensor) -> None:
        knots = torch.stack([warp.seen.knots for warp in warps], 1)
        self.spline = Spline(knots, output.long().clamp(0, len(warps) - 1))

    def __call__(self, y: Tensor) -> Tensor:
        return self.spline.to_latent(y)

    def inverse(self, g: Tensor) -> Tensor:
        return self.spline.from_latent(g)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self.spline.log_derivative(y)

    def inside(self, y: Tensor) -> Tensor:
        return y

    def refuses(self, y: Tensor) -> list[Refusal]:
        return [(~y.isfinite(), "It must be finite.")]


def _order_statistics(ordered: np.ndarray, places: np.ndarray, ranks: Ranks) -> np.ndarray:
    """Return the values at these `places`, from 1, among all ranks' `ordered` ones."""
    padded = np.r_[ordered, 1e300]
    low, high = ranks.gather(padded[0]).min(), ranks.gather(ordered.max(initial=-1e300)).max()
    low, high = np.full(len(places), low), np.full(len(places), high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_enough = ranks.add(ordered.searchsorted(middle, "right")) >= places
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    last = np.r_[-1e300, ordered][ordered.searchsorted(high, "right")]
    first = ranks.gather(padded[0]).min()
    return np.where(places > 1, ranks.gather(last).max(0), first)


def _table(values: np.ndarray, scores: np.ndarray) -> Tensor:
    secants = np.diff(scores) / np.diff(values)
    # The outermost gap may be tiny by chance, and a steep tail would hold a series in the range.
    centre = np.interp(scores[[0, -1]].mean(), scores, values)
    ends = np.minimum(secants[[0, -1]], np.ptp(scores) / 2 / np.abs(values[[0, -1]] - centre))
    slopes = np.r_[ends[0], np.sqrt(secants[1:] * secants[:-1]), ends[1]]
    table = np.pad([values, scores, slopes], ((0, 0), (0, _KNOTS - len(values))), "edge")
    return torch.from_numpy(table)
