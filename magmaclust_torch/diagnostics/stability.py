"""Whether each cluster comes back when the model is fitted to resampled individuals."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..data.panel import Panel
from ..data.sampling import bootstrap
from ..fitting.fit_in_progress import start_fit
from ..fitting.loop import iterate
from ..fitting.model_parts import ModelParts
from ..fitting.settings import Settings
from ..runtime.arrays import to_numpy
from ..runtime.progress import Progress, ProgressBar
from ..runtime.ranks import Ranks

_RECOVERED = 0.75  # The overlap at which Hennig (2007) calls a cluster found again.
_TOLERANCE, _ITERATIONS = 3e-4, 30  # The likeliest clusters settle long before the bound does.


def stability(
    model: ModelParts, cohort: Panel, labels: np.ndarray, count: int, seed: int, progress: Progress
) -> pd.DataFrame:
    """Refit `count` bootstraps of whole centres, and match their clusters with `labels` (M,)."""
    rng, size = np.random.default_rng(seed), model.processes.n_clusters
    cohort = model.processes.with_codings(cohort)
    overlaps = []
    with ProgressBar(progress, "Resampling", "fits") as bar:
        bar.stage("bootstrap", count)
        for _ in range(count):
            drawn = bootstrap(cohort, rng)
            refitted = _refit(model, cohort.resampled(drawn), int(rng.integers(2**32)))
            both = np.zeros((size, size))
            np.add.at(both, (labels[drawn], refitted), 1)
            either = both.sum(1, keepdims=True) + both.sum(0) - both
            overlaps.append((both / either.clip(1)).max(1))
            bar.step()
    table = np.array(overlaps)
    return pd.DataFrame({"stability": (table >= _RECOVERED).mean(0), "jaccard": table.mean(0)})


def _refit(model: ModelParts, cohort: Panel, seed: int) -> np.ndarray:
    """Return (M,) the likeliest clusters of a fit that knows nothing of the model's own."""
    settings = Settings(_TOLERANCE, seed=seed)
    fit = start_fit(cohort, model.processes.copy(), model.inducing, settings, Ranks())
    for _ in iterate(fit, None, _ITERATIONS):
        pass
    return to_numpy(fit.memberships).argmax(1)
