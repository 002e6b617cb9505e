"""What both searches do with many outputs, whose every fit learns hundreds of parameters or more.

Choices for each output in turn would take days. So "quantile" stands for all transforms and
"multiscale" for all kernels, and few candidates are left.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.panel import Panel
from .candidate_grid import CandidateGrid
from .candidates import Candidate, Options
from .counting import Counts, leader
from .observation_models import ObservationModel, as_options
from .structure import Structure
from .trials import Job, Trial, Trials

_LARGE = 200_000  # Observations, past which a fit takes minutes.
_WIDE_RATIO = 3.0  # Of the largest value to the least; below it, a logarithm changes little.
# The first candidates, which are all that a large cohort gets. It compares them on a sample, where
# a low rank would gain from a scarcity that the whole cohort does not have.
_FOR_LARGE = 2


def is_large(cohort: Panel) -> bool:
    return len(cohort.y) > _LARGE


class ManyOutputsGrid(CandidateGrid):
    """The candidates of `select_model`."""

    def first(self) -> list[Options]:
        wanted = list(self._candidates())
        return self._new(wanted[: _FOR_LARGE if is_large(self.cohort) else None])

    def second(self, ranked: list[Candidate]) -> list[Options]:
        return []

    def _candidates(self) -> Iterator[Options]:
        usual = {
            "n_clusters": 1,
            "mean_kernel": "rbf",
            "individual_kernel": "multiscale",
            "individual_params": "shared",
            "individual_scale": False,
        } | ObservationModel(transform="quantile")._asdict()
        yield usual | {"n_clusters": 3}
        yield usual | {"individual_kernel": "multiscale + trend"}
        yield usual | {"individual_kernel": "multiscale(rank=3)"}
        yield usual | {"individual_scale": True}
        # Normal scores bend a series that trends out of the usual range.
        ranges = (values.levels[[0, -1]] for values in self.values)
        scales = ["log" if 0 < _WIDE_RATIO * low < high else None for low, high in ranges]
        if not any(values.errors for values in self.values):
            plain = as_options([ObservationModel(transform=scale) for scale in scales])
            yield usual | plain | {"individual_scale": True}


def by_separation(trials: Trials, counts: Counts) -> Trial:
    """Return the best number of separate clusters, for `select_n_clusters`."""
    size, wanted = len(trials.values), counts.tried
    for transform in ("quantile", None):  # A fixed likelihood may take none.
        structure = Structure((ObservationModel(transform=transform),) * size, "", "multiscale")
        if trials.fit([Job(wanted[0], structure, is_rough=False)])[0]:
            break
    while wanted:
        trials.bar.stage("each number of clusters", len(wanted))
        trials.fit(Job(count, structure, is_rough=False) for count in reversed(wanted))
        for count in wanted:
            trials.best(count)
        wanted = counts.extend() if leader(trials).n_clusters == np.max(counts.tried) else []
    return leader(trials)
