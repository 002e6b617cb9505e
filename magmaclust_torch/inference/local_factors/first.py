"""Which local factors a model has, at their first values."""

from __future__ import annotations

import torch

from ...processes.individual import IndividualProcess
from .individual_scales import IndividualScales
from .interface import Factors, LocalFactor
from .sites import Sites


def first_factors(
    process: IndividualProcess, n_individuals: int, n_observations: int, is_censored: bool
) -> Factors:
    """Return those that E-steps update. Individuals' own parameters belong to the M-step."""
    factors: list[LocalFactor] = []
    if process.scale is not None:
        factors.append(IndividualScales(process.scale.typical.log().repeat(n_individuals, 1)))
    if process.outcomes.need_sites(is_censored):
        zeros = torch.zeros(n_observations + 1, dtype=torch.float64, device=process.learnt.device)
        factors.append(Sites.first(zeros))
    return tuple(factors)
