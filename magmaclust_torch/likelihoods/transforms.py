"""Increasing maps from an output to its latent scale, and the limits of its range."""

from __future__ import annotations

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import ComposeTransform, Transform
from torch.distributions.transforms import _InverseTransform

from ..kernels.constraints import positive
from ..runtime.buffers import Float64Buffers
from ..runtime.ranks import Ranks
from .family import Family, Refusal

UNLIMITED = (-math.inf, math.inf)
# The learnt shift is at least this share of the data's typical height above their minimum, plus
# half the share of ties there: as it vanishes, the density of those values grows without limit.
_LEAST_SHIFT = 0.01
_KNEE = 0.1  # Of the shift: below, the learnt map is a line, so that it takes every number.
# The line begins at most `margin` of that height under the data, and has at least this slope: were
# it nearly flat, its inverse would fling values away. Files of format version 3 have neither rule.
_LINE = {"margin": 0.5, "least_slope": 1.0}
_LINE_OF_VERSION_3 = {"margin": math.inf, "least_slope": 0.0}
_BISECTIONS, _REACH = 60, 50.0  # Of a response, whose latent values are of order 1.


class Warp(gpytorch.Module):
    """The identity, and the base of other transforms. A value on a limit means "or beyond".

    Subclasses give `to_latent`, `from_latent` and `log_derivative`, which ignore the limits.
    """

    name = ""
    ratio_name = ""
    remedy = ""
    stride = 1
    """Every so many of the `FINE` nodes integrate its inverse; the smoother, the fewer."""

    def __init__(self, limits: tuple[float, float] = UNLIMITED) -> None:
        super().__init__()
        self.limits = limits
        self.cuts = Float64Buffers(values=torch.tensor(limits, dtype=torch.float64, device="cpu"))
        """Where censoring begins: at a limit or, if that maps to infinity, a little inside it."""

    @property
    def n_estimated(self) -> int:
        """The numbers that it takes from the data beside its parameters."""
        return 0

    @property
    def is_identity(self) -> bool:
        return not self.name and self.limits == UNLIMITED

    def to_latent(self, y: Tensor) -> Tensor:
        return y

    def from_latent(self, g: Tensor) -> Tensor:
        return g

    def log_derivative(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def start(self, y: Tensor, ranks: Ranks) -> None:
        """Take from the training values (T,) whatever the transform needs of them."""
        cuts = list(self.limits)
        for place, limit in enumerate(self.limits):
            on_it = ranks.add(int((y == limit).sum()))
            if on_it and not self.to_latent(y.new_tensor(limit)).isfinite():
                # Short of the nearest value by half its distance to the next: 29.5 on a score up
                # to 30, and about the least measured value under a limit of detection.
                gaps = (y[y != limit] - limit).abs().unique()[:2].tolist()
                first, second = np.unique(
                    [*ranks.gather([*gaps, 1e300, 1e300][:2]).ravel(), 2e300]
                )[:2]
                cuts[place] += (1 - 2 * place) * (first - min(second - first, first) / 2)
        self.cuts.values = self.cuts.values.new_tensor(cuts)

    def forward(self, y: Tensor) -> Tensor:
        """Map outputs to latent values; a limit goes to where its censoring begins."""
        return self.to_latent(self.inside(y))

    def inside(self, y: Tensor) -> Tensor:
        if self.limits == UNLIMITED:
            return y
        low, high = self.cuts.values.to(y)
        return torch.where(y == self.limits[0], low, torch.where(y == self.limits[1], high, y))

    def inverse(self, g: Tensor) -> Tensor:
        """Map latent values to outputs within the limits."""
        y = self.from_latent(g)
        if self.limits == UNLIMITED:
            return y
        low, high = self.cuts.values.to(y)
        return y.masked_fill(y <= low, self.limits[0]).masked_fill(y >= high, self.limits[1])

    def sides(self, y: Tensor) -> Tensor:
        """Return -1 on the floor, 1 on the ceiling, and 0 elsewhere."""
        return (y == self.limits[1]).to(torch.int8) - (y == self.limits[0]).to(torch.int8)

    def refuses(self, y: Tensor) -> list[Refusal]:
        low, high = self.limits
        beyond = (
            f"The output ranges from {low:g} to {high:g}. Correct the value, or change `limits`; "
            'to mean "this or beyond", write the limit itself.'
        )
        usable = self(y).isfinite() & (self.log_derivative(y).isfinite() | (self.sides(y) != 0))
        return [
            ((y < low) | (y > high), beyond),
            (~usable, f"The transform {self.name} cannot take it. {self.remedy}"),
        ]


class Log(Warp):
    name, stride = '"log"', 6
    ratio_name = "ratio"
    remedy = (
        'Use transform="learnt", which takes any number; or, if zeros mean "too small to measure", '
        "fit with limits=(0, None)."
    )

    def to_latent(self, y: Tensor) -> Tensor:
        return y.log()

    def from_latent(self, g: Tensor) -> Tensor:
        return g.exp()

    def log_derivative(self, y: Tensor) -> Tensor:
        return -y.log()


class Sqrt(Warp):
    """Negative latent values give 0, so zero is a floor."""

    name = '"sqrt"'

    def __init__(self, limits: tuple[float, float]) -> None:
        super().__init__((max(limits[0], 0.0), limits[1]))

    def to_latent(self, y: Tensor) -> Tensor:
        return y.masked_fill(y == 0, 1.0).sqrt() * (y != 0)  # With a finite gradient at 0.

    def from_latent(self, g: Tensor) -> Tensor:
        return g.clamp_min(0).square()

    def log_derivative(self, y: Tensor) -> Tensor:
        return (4 * y.clamp_min(1e-300)).log() / -2

    def refuses(self, y: Tensor) -> list[Refusal]:
        reason = (
            'The transform "sqrt" takes no negative values. Use transform="learnt", which does.'
        )
        return [(y < 0, reason), *super().refuses(y)]


class Logit(Warp):
    name = '"logit"'
    ratio_name = "odds ratio"
    remedy = "No training value was on that limit. Move this one inside, or widen `limits`."

    def to_latent(self, y: Tensor) -> Tensor:
        return (y - self.limits[0]).log() - (self.limits[1] - y).log()

    def from_latent(self, g: Tensor) -> Tensor:
        return self.limits[0] + (self.limits[1] - self.limits[0]) * g.sigmoid()

    def log_derivative(self, y: Tensor) -> Tensor:
        low, high = self.limits
        return math.log(high - low) - (y - low).log() - (high - y).log()


class Learnt(Warp):
    """Box and Cox's power of the height above a learnt origin, which lies under the data.

    A power of 1 changes nothing, and 0 is the logarithm. A typical value is mapped to itself with
    slope 1, so that the kernels' variances need not follow the power.
    """

    name, stride = '"learnt"', 6

    def __init__(self, limits: tuple[float, float]) -> None:
        super().__init__(limits)
        for name in ("raw_power", "raw_shift"):
            self.register_parameter(name, nn.Parameter(torch.zeros(())))
            self.register_constraint(name, positive())
        self.seen = Float64Buffers(
            typical=torch.ones(()), height=torch.ones(()), least_shift=torch.ones(())
        )
        self.line = _constants(_LINE)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}raw_power" in state_dict:
            old_state = _constants(_LINE_OF_VERSION_3).state_dict(prefix=f"{prefix}line.")
            state_dict.update(old_state | state_dict)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.setdefault("line", _constants(_LINE_OF_VERSION_3))

    def start(self, y: Tensor, ranks: Ranks) -> None:
        least = ranks.gather(float(torch.cat([y, y.new_tensor([1e300])]).min())).min()
        above = y[y > least] - least
        total, count, size = ranks.add([float(above.log().sum()), len(above), len(y)])
        height = math.exp(total / max(count, 1))
        values = (least + height, height, _LEAST_SHIFT + (1 - count / size) / 2)
        for name, value in zip(("typical", "height", "least_shift"), values, strict=True):
            setattr(self.seen, name, self.seen.height.new_tensor(value))
        super().start(y, ranks)

    def to_latent(self, y: Tensor) -> Tensor:
        power, unit, knee, slope = self._shape(y)
        ratio = 1 + (y - self.seen.typical) / unit
        above = torch.expm1(power * ratio.maximum(knee).log()) / power
        return self.seen.typical + unit * (above + (ratio - knee).clamp_max(0) * slope)

    def from_latent(self, g: Tensor) -> Tensor:
        power, unit, knee, slope = self._shape(g)
        z, at_knee = (g - self.seen.typical) / unit, torch.expm1(power * knee.log()) / power
        above = (torch.log1p(power * z.maximum(at_knee)) / power).exp()
        return self.seen.typical + unit * (above - 1 + (z - at_knee).clamp_max(0) / slope)

    def log_derivative(self, y: Tensor) -> Tensor:
        power, unit, knee, slope = self._shape(y)
        ratio = 1 + (y - self.seen.typical) / unit
        return ((power - 1) * ratio.maximum(knee).log()).where(ratio >= knee, slope.log())

    @torch.no_grad()
    def in_words(self) -> str:
        """Say what it does: the power and the shift can both grow huge and mean little."""
        points = self.seen.typical - self.seen.height * self.seen.height.new_tensor([0.5, 0])
        (low, high), ratio = points.tolist(), float(self.log_derivative(points).diff().exp())
        if ratio < 1:
            low, high, ratio = high, low, 1 / ratio
        return f"a step near {high:.4g} counts {ratio:.3g} times as much as one near {low:.4g}"

    def _shape(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the power, a typical height above the origin, the knee, and the slope under it."""
        power = self.raw_power_constraint.transform(self.raw_power).to(like)
        shift = self.raw_shift_constraint.transform(self.raw_shift).to(like) + self.seen.least_shift
        knee = (_KNEE * shift).maximum(shift - self.line.margin) / (1 + shift)
        slope = (knee ** (power - 1)).maximum(self.line.least_slope)
        return power, self.seen.height * (1 + shift), knee, slope


def _constants(values: dict[str, float]) -> Float64Buffers:
    return Float64Buffers(**{name: torch.tensor(value) for name, value in values.items()})


class TorchTransform(Warp):
    """A user's bijection from outputs to latent values; a decreasing one is negated."""

    remedy = "It must map outputs to latent values, as `ExpTransform().inv` does for the logarithm."

    def __init__(self, transform: Transform, limits: tuple[float, float]) -> None:
        super().__init__(limits)
        self.transform, self.name = transform, type(transform).__name__
        self.seen = Float64Buffers(sign=torch.ones(()))

    def start(self, y: Tensor, ranks: Ranks) -> None:
        with torch.enable_grad():
            leaf = y.detach().requires_grad_()
            derivatives = torch.autograd.grad(self.transform(leaf).sum(), leaf)[0]
        falling, rising = ranks.add([int((derivatives < 0).sum()), int((derivatives > 0).sum())])
        if falling and rising:
            raise ValueError(
                f"The transform {self.name} rises at some outputs and falls at others. Pass a "
                "monotone one."
            )
        self.seen.sign = self.seen.sign.new_tensor(-1.0 if falling else 1.0)
        super().start(y, ranks)

    def to_latent(self, y: Tensor) -> Tensor:
        return self.seen.sign * self.transform(y)

    def from_latent(self, g: Tensor) -> Tensor:
        # A Gaussian reaches past a bounded codomain, where the inverse is undefined.
        bounds = self.transform.codomain
        low, high = (
            getattr(bounds, "lower_bound", -math.inf),
            getattr(bounds, "upper_bound", math.inf),
        )
        inner = (self.seen.sign * g).clamp(float(low) + 1e-15, float(high) - 1e-15)
        return self.transform.inv(inner)

    def log_derivative(self, y: Tensor) -> Tensor:
        return self.transform.log_abs_det_jacobian(y, self.transform(y)).to(y).expand_as(y)


class _Inverse(_InverseTransform):
    def __getstate__(self) -> dict[str, Any]:
        return vars(self).copy()


def copyable(transform: Any) -> Any:
    """Return a transform, or a list of options, that survives a copy: torch's inverses do not."""
    if isinstance(transform, list | tuple):
        return [copyable(part) for part in transform]
    if isinstance(transform, ComposeTransform):
        return ComposeTransform(copyable(transform.parts))
    return _Inverse(transform.inv) if isinstance(transform, _InverseTransform) else transform


class Link(Warp):
    """The inverse of a family's increasing `response`, found by bisection."""

    name = "link"

    def __init__(self, family: Family, limits: tuple[float, float]) -> None:
        super().__init__(limits)
        self.family = family

    def to_latent(self, y: Tensor) -> Tensor:
        with torch.no_grad():
            g = torch.zeros_like(y)
            for count in range(1, _BISECTIONS):
                g += _REACH / 2**count * (y - self.family.response(g)).sign()
        return g + (y - y.detach()) / self._derivative(g)

    def from_latent(self, g: Tensor) -> Tensor:
        return self.family.response(g)

    def log_derivative(self, y: Tensor) -> Tensor:
        return -self._derivative(self.to_latent(y)).log()

    @torch.enable_grad()
    def _derivative(self, g: Tensor) -> Tensor:
        g = g.detach().requires_grad_()
        return torch.autograd.grad(self.family.response(g).sum(), g)[0].clamp_min(1e-300)


IDENTITY = Warp()
