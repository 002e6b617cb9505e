"""How far each cluster's mean lies from the cohort's, against the spread of its members."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..inference.processes import Processes
from ..inference.state import State
from ..prediction.means import typical_curves
from ..processes.posterior import for_each_output
from ..runtime.arrays import to_numpy

_POINTS = 41


class Differences(NamedTuple):
    """K clusters and O outputs, at a inputs along the first."""

    x: np.ndarray
    """(O, a, d) as the kernels see them; any further inputs are at the middle of their range."""
    proportions: np.ndarray
    standardised: np.ndarray
    """(K, O, a) on the latent scale, in standard deviations of a member's values."""

    @classmethod
    @torch.no_grad()
    def of(cls, processes: Processes, state: State) -> Differences:
        record, posterior = state.fitted, state.posterior(processes.mean)
        inputs = np.tile(np.mean(record.span, 1), (_POINTS, 1))
        inputs[:, 0] = np.linspace(record.span[0][0], record.span[0][1], _POINTS)
        x = for_each_output(torch.from_numpy(inputs), record.schema.n_outputs).to(processes.device)
        means, shares = typical_curves(posterior, x, record.schema).mean, posterior.proportions
        variance = (processes.individual.variance(x) + processes.individual.noise(x)).double()
        gaps = (means - shares @ means) / (shares @ variance.expand_as(means)).sqrt()
        shape = record.schema.n_outputs, _POINTS
        return cls(
            to_numpy(x).reshape(*shape, -1), to_numpy(shares), to_numpy(gaps).reshape(-1, *shape)
        )

    @property
    def separations(self) -> np.ndarray:
        """(O,) the root mean square over the clusters and the inputs."""
        return np.sqrt(self.proportions @ np.square(self.standardised).mean(-1))

    @property
    def order(self) -> np.ndarray:
        """(O,) the outputs, from that which separates the clusters most."""
        return np.argsort(-self.separations, kind="stable")
