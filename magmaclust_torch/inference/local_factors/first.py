"""Which local factors a model has, at their first values."""

from __future__ import annotations

import torch

from ...data.panel import Panel
from ...processes.individual import IndividualProcess
from .delayed_entry import DelayedEntry
from .individual_scales import IndividualScales
from .interface import Factors, LocalFactor
from .sites import Sites


def first_factors(process: IndividualProcess, cohort: Panel, is_censored: bool) -> Factors:
    """Return those that E-steps update. Individuals' own parameters belong to the M-step."""
    factors: list[LocalFactor] = []
    zeros = torch.zeros(len(cohort.y) + 1, dtype=torch.float64, device=process.learnt.device)
    if process.scale is not None:
        factors.append(IndividualScales(process.scale.typical.log().repeat(len(cohort), 1)))
    if cohort.added is not None and cohort.added.is_selected:
        factors.append(DelayedEntry(zeros[None]))
    if process.outcomes.need_sites(is_censored):
        factors.append(Sites.first(zeros))
    return tuple(factors)
