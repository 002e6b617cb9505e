"""A cohort's values as a model's likelihoods and transforms take them."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.family import reason_of
from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes, rough_latent_values
from ..runtime.ranks import Ranks
from .panel import Panel


def start_outcomes(outcomes: Outcomes, panel: Panel, ranks: Ranks, device: torch.device) -> None:
    """Let transforms and families take what they need from the training values."""
    for (family, warp), name, _, y in _by_output(outcomes, panel, device):
        levels = dict(panel.schema.levels).get(name)
        warp.start(y, ranks)
        family.start(y, (0, len(levels) - 1) if levels else warp.limits, ranks)


@torch.no_grad()
def read_outcomes(outcomes: Outcomes, panel: Panel, device: torch.device) -> Panel:
    """Refuse what the outcomes cannot take, and mark the values on a limit as censored."""
    if outcomes.is_plain:
        return panel
    sides = torch.zeros(len(panel.y), dtype=torch.int8, device="cpu")
    for outcome, name, rows, y in _by_output(outcomes, panel, device):
        censoring = None if panel.censoring is None else panel.censoring[rows].to(device)
        for faults, reason in outcome.refuses(y) + _unsuited(outcome, panel, rows, censoring):
            if faults.any():
                row = rows[int(faults.nonzero()[0])]
                raise ValueError(
                    f"Column {name!r} holds {float(panel.y[row]):g} for "
                    f"{panel.describe_row(row)}. {reason_of(reason)}"
                )
        sides[rows] = outcome.sides(y, censoring).cpu()
    marked = copy.copy(panel)
    marked.censoring = sides if sides.any() else None
    return marked


@torch.no_grad()
def with_latent_values(
    outcomes: Outcomes, panel: Panel, ranks: Ranks, device: torch.device, trim: bool = True
) -> Panel:
    """Return the panel with rough latent values for outputs, from which a fit starts."""
    if outcomes.is_plain:
        return panel
    rough = copy.copy(panel)
    rough.y = torch.zeros_like(panel.y, device="cpu")
    rough.noise_variance = known = None if panel.noise_variance is None else rough.y.clone()
    for outcome, _, rows, y in _by_output(outcomes, panel, device):
        rough.y[rows] = rough_latent_values(outcome, y, ranks, trim).cpu()
        if known is not None and panel.noise_variance is not None:
            derivatives = outcome.log_derivative(y).exp().cpu()
            known[rows] = panel.noise_variance.cpu()[rows] * derivatives.square()
    return rough


def _by_output(
    outcomes: Outcomes, panel: Panel, device: torch.device
) -> list[tuple[Outcome, Any, np.ndarray, Tensor]]:
    """Return each output's outcome, name, rows and values; nothing if all are plain."""
    if outcomes.is_plain:
        return []
    output, y, names = panel.output_index(), panel.y.detach().to(device), panel.schema.outputs
    rows = [np.flatnonzero(output == index) for index in range(len(outcomes))]
    return [(outcomes[j], names[j % len(names)], own, y[own]) for j, own in enumerate(rows)]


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
