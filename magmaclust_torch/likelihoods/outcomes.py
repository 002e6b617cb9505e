"""The outcomes of all of a model's outputs, applied to rows that mix them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.ranks import Ranks
from ..runtime.stand_ins import stand_in
from .normal_scores import JoinedQuantiles, Quantile
from .outcome import Outcome
from .transforms import UNLIMITED

_BLOCK = 50_000  # Rows at a time, since a first site may try many latent values for each.
_WILD = 4.0  # Standard deviations of the bulk, past which a value does not guide the start.
_TRIMMINGS = 4  # Each one sees past the values that inflated the last one's spread.


class Outcomes(tuple[Outcome, ...]):
    """One `Outcome` for each output."""

    @property
    def is_plain(self) -> bool:
        return all(outcome.is_plain for outcome in self)

    @property
    def are_latent(self) -> bool:
        """Whether some latent value is not in the data's units."""
        return any(warp.name or not family.is_additive for family, warp in self)

    def noise_free(self) -> Outcomes:
        return Outcomes(outcome.noise_free() for outcome in self)

    def under(self, replace: Callable[[Tensor], Tensor]) -> Outcomes:
        """Return stand-ins whose parameters and buffers have gone through `replace`."""
        pairs = ((stand_in(family, replace), stand_in(warp, replace)) for family, warp in self)
        return Outcomes(Outcome(*pair) for pair in pairs)

    def need_sites(self, is_censored: bool) -> bool:
        """Whether some observations are not Gaussian in their latent values."""
        return is_censored or any(not outcome.family.is_gaussian for outcome in self)

    def joined(self, output: Tensor) -> Outcomes:
        """Return one outcome for all rows, if there is one, to `map` functions of single values."""
        if self.is_plain:
            return type(self)(self[:1])
        if len(self) > 1 and all(
            family.is_gaussian and warp.name == Quantile.name and warp.limits == UNLIMITED
            for family, warp in self
        ):
            warp: Any = JoinedQuantiles([warp for _, warp in self], output)
            return type(self)([type(self[0])(self[0].family, warp)])
        return self

    def map(self, function: Callable[..., Any], output: Tensor, *values: Tensor | None) -> Any:
        """Call `function(outcome, *values)` on each output's own rows, and join the results.

        The last axes of `values`, and of the tensor or tuple returned, broadcast with `output`.
        """
        if len(self) == 1:
            return function(self[0], *values)
        rank = output.ndim
        shape = torch.broadcast_shapes(
            output.shape, *(v.shape[-rank:] for v in values if v is not None)
        )
        index = output.detach().expand(shape).flatten().long()
        order, sizes = index.argsort(stable=True), index.bincount(minlength=len(self)).tolist()

        def split(v: Tensor | None) -> Any:
            if v is None:
                return [None] * len(self)
            return v.expand(*v.shape[:-rank], *shape).flatten(-rank)[..., order].split(sizes, -1)

        def join(parts: Any) -> Tensor:
            lead = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
            whole = torch.cat([part.expand(*lead, -1) for part in parts], -1)
            return whole[..., order.argsort()].unflatten(-1, shape)

        rows = zip(self, sizes, *map(split, values), strict=True)
        results = [function(outcome, *own) for outcome, size, *own in rows if size]
        if isinstance(results[0], tuple):
            return tuple(map(join, zip(*results, strict=True)))
        return join(results)


class MaskedOutcomes(Outcomes):
    """Outcomes that never look at a value to choose rows: they work on all, and then mask."""

    @classmethod
    def of(cls, outcomes: Outcomes) -> MaskedOutcomes:
        return cls([_MaskedOutcome(family, warp) for family, warp in outcomes])

    def map(self, function: Callable[..., Any], output: Tensor, *values: Tensor | None) -> Any:
        first, *rest = values
        assert first is not None
        if len(outcomes := self.joined(output)) == 1:
            return function(outcomes[0], *values)
        joined: list[Tensor] = []
        for index, outcome in enumerate(self):
            is_output = output == index
            # The values of other outputs could be impossible, and leave NaN in a gradient.
            result = function(outcome, first.where(is_output, outcome.usual(first)), *rest)
            parts = result if isinstance(result, tuple) else (result,)
            joined = [
                new.where(is_output, old) for new, old in zip(parts, joined or parts, strict=True)
            ]
        return tuple(joined) if isinstance(result, tuple) else joined[0]


class _MaskedOutcome(Outcome):
    def where_censored(
        self,
        exact: tuple[Tensor, ...],
        function: Any,
        u: Tensor,
        side: Tensor | None,
        *rest: Tensor,
    ) -> tuple[Tensor, ...]:
        if side is None or not self.has_censoring_limits:
            return exact
        tails = function(*torch.broadcast_tensors(u, side.masked_fill(side == 0, 1).to(u), *rest))
        return tuple(new.where(side != 0, old) for old, new in zip(exact, tails, strict=True))


@torch.no_grad()
def rough_latent_values(outcome: Outcome, y: Tensor, ranks: Ranks, trim: bool = True) -> Tensor:
    """Map an output's values (T,) to those from which a fit starts; `trim` draws wild ones in."""
    family, blocks = outcome.family, outcome.encode(y).split(_BLOCK)
    z = torch.cat([family.first_site(u, torch.ones_like(u))[0] for u in blocks])
    is_trimmed = trim and family.is_located and not family.is_gaussian
    return _without_wild_values(z, ranks) if is_trimmed else z


def _without_wild_values(z: Tensor, ranks: Ranks) -> Tensor:
    kept = torch.ones_like(z, dtype=torch.bool)
    for _ in range(_TRIMMINGS):
        count, total = ranks.add([int(kept.sum()), float(z[kept].sum())])
        centre = total / max(count, 1)
        radius = _WILD * np.sqrt(
            ranks.add(float((z[kept] - centre).square().sum())) / max(count, 1)
        )
        kept = (z - centre).abs() <= radius
    return z.clamp(centre - radius, centre + radius) if radius else z
