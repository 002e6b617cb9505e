"""The outcomes of all of a model's outputs, applied to rows that mix them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.panel import Panel
from ..runtime.ranks import Ranks
from ..runtime.stand_ins import stand_in
from .outcome import Outcome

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
        joined: list[Tensor] = []
        for index, outcome in enumerate(self):
            if not (is_output := (output == index).expand(shape)).any():
                continue
            rows = (
                None if v is None else v.expand(*v.shape[:-rank], *shape)[..., is_output]
                for v in values
            )
            result = function(outcome, *rows)
            for place, part in enumerate(result if isinstance(result, tuple) else (result,)):
                whole = part.new_zeros(*part.shape[:-1], *shape).masked_scatter(is_output, part)
                joined[place : place + 1] = [whole + sum(joined[place : place + 1])]
        return tuple(joined) if isinstance(result, tuple) else joined[0]

    def start(self, panel: Panel, ranks: Ranks, device: torch.device) -> None:
        """Let transforms and families take what they need from the training values."""
        if not self.is_plain:
            for index, (_, y) in enumerate(self._split(panel, device)):
                (family, warp), name = (
                    self[index],
                    panel.schema.outputs[index % panel.schema.n_outputs],
                )
                levels = dict(panel.schema.levels).get(name)
                warp.start(y, ranks)
                family.start(y, (0, len(levels) - 1) if levels else warp.limits, ranks)

    def read(self, panel: Panel, device: torch.device) -> Panel:
        """Refuse what the outcomes cannot take, and mark the values on a limit as censored."""
        if self.is_plain:
            return panel
        sides = torch.zeros(len(panel.y), dtype=torch.int8, device="cpu")
        for index, (rows, y) in enumerate(self._split(panel, device)):
            outcome, name = self[index], panel.schema.outputs[index % panel.schema.n_outputs]
            censoring = None if panel.censoring is None else panel.censoring[rows].to(device)
            with torch.no_grad():
                for faults, reason in outcome.refuses(y) + _unsuited(
                    outcome, panel, rows, censoring
                ):
                    if faults.any():
                        row = rows[int(faults.nonzero()[0])]
                        raise ValueError(
                            f"Column {name!r} holds {float(panel.y[row]):g} for "
                            f"{panel.describe_row(row)}. {reason() if callable(reason) else reason}"
                        )
                sides[rows] = outcome.sides(y, censoring).cpu()
        marked = copy.copy(panel)
        marked.censoring = sides if sides.any() else None
        return marked

    @torch.no_grad()
    def latent(self, panel: Panel, ranks: Ranks, device: torch.device, trim: bool = True) -> Panel:
        """Return the panel with rough latent values for outputs, from which a fit starts."""
        if self.is_plain:
            return panel
        rough = copy.copy(panel)
        rough.y = torch.zeros_like(panel.y, device="cpu")
        rough.noise_variance = known = None if panel.noise_variance is None else rough.y.clone()
        for outcome, (rows, y) in zip(self, self._split(panel, device), strict=True):
            family, blocks = outcome.family, outcome.encode(y).split(_BLOCK)
            z = torch.cat([family.first_site(u, torch.ones_like(u))[0] for u in blocks])
            if trim and family.is_located and not family.is_gaussian:
                z = _without_wild_values(z, ranks)
            rough.y[rows] = z.cpu()
            if known is not None and panel.noise_variance is not None:
                derivatives = outcome.log_derivative(y).exp().cpu()
                known[rows] = panel.noise_variance.cpu()[rows] * derivatives.square()
        return rough

    def _split(self, panel: Panel, device: torch.device) -> list[tuple[np.ndarray, Tensor]]:
        """Return each output's rows and values."""
        output, y = panel.output_index(), panel.y.detach().to(device)
        rows = [np.flatnonzero(output == index) for index in range(len(self))]
        return [(chosen, y[chosen]) for chosen in rows]


def _unsuited(outcome: Outcome, panel: Panel, rows: np.ndarray, sides: Tensor | None) -> list[Any]:
    """Return the rows whose known variance or censoring the family has no use for."""
    family, faults = outcome.family, []
    if panel.noise_variance is not None and not family.is_additive:
        reason = f"The likelihood {family.name} takes no known noise variance. Set it to 0."
        faults.append((panel.noise_variance[rows] > 0, reason))
    if sides is not None and not family.takes_censoring:
        reason = f'{family.name} takes no censored values. Use likelihood="student" or "gaussian".'
        faults.append((sides != 0, reason))
    return faults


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
