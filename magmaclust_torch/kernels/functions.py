"""Covariance functions of parameter tensors: what the kernels that formulas name compute.

Each maps inputs (..., n, d) and (..., m, d) to (..., n, m), or to (..., n) with `diag`. Parameters
have GPyTorch's shapes, after any leading axes that broadcast with those of the inputs. Differences
are taken before the inputs are rounded to the parameters' dtype, so that 1.7e9 keeps its digits.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

Covariance = Callable[[Tensor, Tensor, bool], Tensor]
OfInputs = Callable[[Tensor], Tensor]

_FEW_INPUTS = 4  # Past this, a product of matrices beats a difference for each input.


@dataclass(eq=False)
class Stationary:
    """A function of the differences, for `width` inputs or any number."""

    width: int | None
    lengthscale: Tensor

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        check_width(self.width, x1)
        return self.evaluate(x1, x2, diag)

    def evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        raise NotImplementedError


@dataclass(eq=False)
class RBF(Stationary):
    def __post_init__(self) -> None:
        self.weights = self.lengthscale.pow(-2) * -0.5

    def evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return _squares(x1, x2, diag, self.weights).exp()


@dataclass(eq=False)
class Matern(Stationary):
    nu: float

    def evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        rate = self.lengthscale.reciprocal() * -math.sqrt(2 * self.nu)
        if x1.shape[-1] == 1:
            ((gap, rate),) = _gaps(x1, x2, diag, rate)
            exponent = gap.abs() * rate
        else:
            exponent = -_squares(x1, x2, diag, rate.square()).clamp_min(1e-30).sqrt()
        if self.nu == 0.5:
            return exponent.exp()
        factor = 1 - exponent
        factor = factor if self.nu == 1.5 else factor.addcmul(exponent, exponent, value=1 / 3)
        return exponent.exp() * factor


@dataclass(eq=False)
class RationalQuadratic(Stationary):
    alpha: Tensor

    def evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        squares = _squares(x1, x2, diag, self.lengthscale.pow(-2) / (2 * self.alpha[..., None]))
        return (squares.log1p() * -_beside(self.alpha, diag)).exp()


@dataclass(eq=False)
class Periodic(Stationary):
    period: Tensor

    def evaluate(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        weights = _columns(-2 / self.lengthscale, x1.shape[-1], diag)
        pairs = zip(_gaps(x1, x2, diag, math.pi / self.period), weights, strict=True)
        return _sum((gap * rate).sin().square() * weight for (gap, rate), weight in pairs).exp()


@dataclass(eq=False)
class Constant:
    constant: Tensor

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        places = (x1[..., 0], x2[..., 0]) if diag else (x1[..., :1], x2[..., :1].mT)
        return torch.broadcast_tensors(_beside(self.constant, diag), *places)[0]


@dataclass(eq=False)
class LowRank:
    """The inner product of the inputs' `factor` (..., n, rank)."""

    factor: OfInputs

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left = self.factor(x1)
        right = left if x2 is x1 else self.factor(x2)
        return (left * right).sum(-1) if diag else left @ right.mT


@dataclass(eq=False)
class Scaled:
    base: Covariance
    scale: Tensor

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        scale = _beside(self.scale[..., None], diag) if self.scale.ndim else self.scale
        return self.base(x1, x2, diag) * scale


@dataclass(eq=False)
class Sum:
    parts: list[Covariance]

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return _sum(part(x1, x2, diag) for part in self.parts)


@dataclass(eq=False)
class Product:
    parts: list[Covariance]

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        return reduce(operator.mul, [part(x1, x2, diag) for part in self.parts])


@dataclass(eq=False)
class Warped:
    """The `base` on inputs that have gone through a `warp`."""

    base: Covariance
    warp: OfInputs

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left = self.warp(x1)
        return self.base(left, left if x2 is x1 else self.warp(x2), diag)


@dataclass(eq=False)
class Modulated:
    """The `base` times an `amplitude` (..., n) at either input."""

    base: Covariance
    amplitude: OfInputs

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left = self.amplitude(x1)
        right = left if x2 is x1 else self.amplitude(x2)
        scale = left * right if diag else left[..., :, None] * right[..., None, :]
        return scale * self.base(x1, x2, diag)


@dataclass(eq=False)
class Indexed:
    """Entries of a `table` (..., D, D), for inputs that are indices; NaN for any that it lacks."""

    table: Tensor

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        check_width(1, x1)
        left, right = (indicators(x.trunc(), self.table.shape[-1]).to(self.table) for x in (x1, x2))
        left, right = (marks / marks.sum(-1, keepdim=True) for marks in (left, right))
        return _entries(self.table, left, right, diag)


@dataclass(eq=False)
class Coregional:
    """The sum of `parts`, each times one of the `mixings` (..., D, D) between the outputs.

    The last input is the index of the output.
    """

    parts: list[Covariance]
    mixings: list[Tensor]

    def __post_init__(self) -> None:
        if len(self.parts) == 1:  # Nearly singular saved models keep their rounding.
            return
        # A scale costs less on a mixing than on a matrix of all the points.
        self.mixings = [
            mixing * part.scale[..., None, None] if isinstance(part, Scaled) else mixing
            for part, mixing in zip(self.parts, self.mixings, strict=True)
        ]
        self.parts = [part.base if isinstance(part, Scaled) else part for part in self.parts]

    def __call__(self, x1: Tensor, x2: Tensor, diag: bool) -> Tensor:
        left = indicators(x1, (table := self.mixings[0]).shape[-1]).to(table)
        right = left if x2 is x1 else indicators(x2, table.shape[-1]).to(table)
        a = x1[..., :-1]
        b = a if x2 is x1 else x2[..., :-1]
        pairs = zip(self.mixings, self.parts, strict=True)
        return _sum(_entries(table, left, right, diag) * part(a, b, diag) for table, part in pairs)


def check_width(width: int | None, x: Tensor) -> None:
    """Refuse inputs with which a kernel's parameters would broadcast without a word."""
    if width is not None and width != x.shape[-1]:
        raise RuntimeError(f"it expects {width} inputs, and gets {x.shape[-1]}")


def indicators(x: Tensor, count: int) -> Tensor:
    """Map inputs (..., n, d), whose last is an output's index, to truth values (..., n, count)."""
    return x[..., -1:] == torch.arange(count, device=x.device)


def _entries(table: Tensor, left: Tensor, right: Tensor, diag: bool) -> Tensor:
    """Pick them by products with `indicators`, whose gradient is cheaper than a gather's."""
    rows = left @ table
    return (rows * right).sum(-1) if diag else rows @ right.mT


def _sum(terms: Iterator[Tensor]) -> Tensor:
    return sum(terms, next(terms))


def _beside(value: Tensor, diag: bool) -> Tensor:
    """Let (..., 1) broadcast with a kernel's values."""
    return value if diag or value.ndim == 1 else value[..., None]


def _columns(values: Tensor, count: int, diag: bool) -> list[Tensor]:
    """Split (..., 1, 1 or d) into one for each input, to broadcast likewise."""
    values = values[..., 0, :] if diag else values
    return [values] * count if values.shape[-1] == 1 else list(values.split(1, -1))


def _gaps(x1: Tensor, x2: Tensor, diag: bool, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the differences along each input, with its one of the `values` (..., 1, 1 or d)."""
    count = x1.shape[-1]
    lefts, rights = ((x,) if count == 1 else x.split(1, -1) for x in (x1, x2))
    for a, b, value in zip(lefts, rights, _columns(values, count, diag), strict=True):
        yield ((a - b)[..., 0] if diag else a - b.mT).to(values.dtype), value


def _squares(x1: Tensor, x2: Tensor, diag: bool, weights: Tensor) -> Tensor:
    """Return the sums of squared differences, with `weights` (..., 1, 1 or d) of one sign."""
    if diag or x1.shape[-1] <= _FEW_INPUTS:
        return _sum(gap.square() * weight for gap, weight in _gaps(x1, x2, diag, weights))
    origin = x1.detach()[..., :1, :]
    a, b = (x1 - origin).double(), (x2 - origin).double()
    left, right = a * weights, b * weights
    norms = (left * a).sum(-1, keepdim=True) + (right * b).sum(-1, keepdim=True).mT
    return (norms - 2 * left @ b.mT).to(weights.dtype)
