"""Fitting again from where a model's fit ended, when more data have come."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from ..data.cohort import Data, as_panel
from ..fitting.settings import Settings
from ..fitting.supervision import go_on
from ..runtime.arrays import to_numpy
from ..runtime.modules import copies
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from . import standard_errors
from .base import ModelBase, parts_of

Model = TypeVar("Model", bound=ModelBase)


def refit(model: Model, data: Data, settings: Settings, max_iter: int) -> Model:
    """Return a copy of a model that has been fitted to `data`, and notes what has changed."""
    record = model.state.fitted
    cohort = as_panel(data, record.schema).detached()
    if 2 * (n_known := int(record.ids.isin(cohort.ids).sum())) < len(record.ids):
        warn(
            f"`data` has only {n_known:,} of the model's {len(record.ids):,} individuals, and the "
            "new fit forgets the others. Pass the earlier rows together with the new ones."
        )
    (newer,) = copies([model])
    go_on(parts := parts_of(newer), cohort, settings, max_iter, keeps_clusters=True)
    if newer.state.fitted.converged:
        standard_errors.finish(parts, cohort, Ranks())
    newer.state.record = replace(
        newer.state.fitted,
        schema=record.schema,
        variance_scale=record.variance_scale,
        changes=_changes(model, newer),
    )
    return newer


def _changes(older: ModelBase, newer: ModelBase) -> dict[str, Any]:
    before, after = (
        pd.Series(to_numpy(m.state.memberships).argmax(1), m.state.fitted.ids)
        for m in (older, newer)
    )
    both = before.index.intersection(after.index)
    return {
        "n_kept": len(both),
        "n_moved": int((before[both] != after[both]).sum()),
        "n_joined": len(after) - len(both),
        "n_left": len(before) - len(both),
        "proportions": older.state.sums.proportions.tolist(),
    }
