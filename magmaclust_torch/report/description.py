"""The report's account of a cohort beyond its strict groups."""

from __future__ import annotations

from typing import Any

from ..data.panel import Panel
from ..diagnostics.schedule import warn_of_schedule
from ..model.base import processes_of
from ..model.plain_language import cluster_table
from ..model.summary import known_labels
from ..runtime.arrays import to_numpy
from ..selection.result import Selection
from . import pictures
from .effects import effects_section


def description_section(result: Selection, cohort: Panel) -> dict[str, Any] | None:
    """Return the descriptive model's clusters and covariates, unless the best model has them."""
    best, model = result.best, result.descriptive
    split = best if best.n_clusters > 1 else model
    if split is not None and split.state.fitted.ids.equals(cohort.ids):
        warn_of_schedule(cohort, to_numpy(split.state.memberships))
    if model is None or model is best or model.state.empty_clusters:
        return None
    return {
        "count": model.n_clusters,
        "table": cluster_table(model.state, known_labels(processes_of(model))),
        "pictures": pictures.members(model, cohort),
        "covariates": effects_section(model, cohort, 0),
    }


def tree_picture(result: Selection) -> str | None:
    """Return how the clusters nest, if there are two splits or more to compare."""
    models = [*(result.models or {}).values(), *filter(None, [result.descriptive])]
    if len({m.n_clusters for m in models if not m.state.empty_clusters} - {1}) < 2:
        return None
    return pictures.embedded([lambda plot, ax: plot.flow(result, ax=ax)], (9, 3.4))


def modes_picture(result: Selection) -> str | None:
    """Return the main ways in which the individuals of a lone cluster differ."""
    if result.best.n_clusters > 1 or result.best.state.fitted.schema.n_inputs > 1:
        return None
    return pictures.embedded([lambda plot, ax: plot.modes(result.best, ax=ax)], (9, 3.2))
