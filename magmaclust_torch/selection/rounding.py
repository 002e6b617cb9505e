"""One measure for models of rounded values: the probability of what was recorded.

A density grows without limit on tied values, and cannot be compared with a probability of counts.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.outcome import Outcome
from ..prediction.quantile_residuals import Residuals


@torch.no_grad()
def rounding_correction(in_order: Residuals, steps: np.ndarray) -> float:
    """Return what turns a log likelihood into log(probability / step), summed over observations.

    Where the density is smooth across a step, that is 0. `steps` (O,) are 0 for exact outputs.
    """
    cohort, components = in_order
    y, step = cohort.y.cpu(), torch.from_numpy(steps[cohort.output_index()])
    exact = components.log_prob(y, cohort.censoring)
    rounded = components.each(_log_interval, y, step, cohort.censoring, exact)
    return float((rounded - step.log() - exact)[step > 0].sum())


def _log_interval(
    outcome: Outcome,
    y: Tensor,
    step: Tensor,
    censoring: Tensor | None,
    exact: Tensor,
    *mixture: Tensor,
) -> Tensor:
    family, warp = outcome
    if family.is_discrete:
        return exact
    sides = outcome.sides(y, censoring)
    low, high = (warp.to_latent(y + sign * step / 2) for sign in (-1, 1))
    low = low.masked_fill(low.isnan() | (sides < 0), -1e150)
    high = high.masked_fill(high.isnan() | (sides > 0), 1e150)
    # Each difference keeps its digits in one tail; beyond both, the density serves.
    under = family.cdf(high, *mixture)
    probability = torch.where(
        under < 0.5,
        under - family.cdf(low, *mixture),
        family.survival(low, *mixture) - family.survival(high, *mixture),
    )
    return torch.where(probability > 1e-200, probability.log(), exact + step.log() * (sides == 0))
