"""The report's account of many outputs, which are too many for a picture each."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.cluster.hierarchy import leaves_list, linkage

from ..diagnostics.differences import Differences
from ..kernels.functions import Coregional, Stationary
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.plain_language import number
from ..runtime.arrays import to_numpy
from . import pictures


def outputs_section(model: MagmaClust) -> dict[str, Any] | None:
    schema = model.state.fitted.schema
    if not schema.has_many_outputs:
        return None
    differences, heat_map = Differences.of(processes_of(model), model.state), None
    if model.n_clusters > 1:
        heat_map = pictures.embedded(
            [lambda plot, ax: plot.outputs.heat_map(differences, schema.outputs, ax)],
            (9, 1.7 + 0.35 * model.n_clusters),
        )
    return {"heat_map": heat_map, "correlations": _correlations(model)}


def skill_picture(scores: pd.DataFrame) -> str | None:
    """Draw errors and coverage, which are indexed by the name of the output."""
    skill = (1 - scores["model"] / scores["last"]).clip(lower=-1).sort_values(ascending=False)
    panels = (
        (skill, "Error removed, against\nthe last value (%)", 0.0),
        (scores["covered"][skill.index], "Inside the\n95% interval (%)", 0.95),
    )

    def draw(values: pd.Series, label: str, reference: float, plot: Any, ax: Any) -> None:
        plot.outputs.by_output(values.to_numpy(), list(values.index), label, reference, ax)

    return pictures.embedded([partial(draw, *panel) for panel in panels], (9, 2.5), 1)


@torch.no_grad()
def _correlations(model: MagmaClust) -> str | None:
    """Draw those of each term of the individual kernel, with like outputs side by side."""
    schema, process = model.state.fitted.schema, processes_of(model).individual
    whole = process.row(process.values(None)).kernel
    kernel = whole if isinstance(whole, Coregional) else getattr(whole, "base", None)
    if not isinstance(kernel, Coregional):
        return None
    tables = np.array([to_numpy(mixing.double()) for mixing in kernel.mixings])
    stds = np.sqrt(np.diagonal(tables, axis1=1, axis2=2))
    tables = tables / stds[:, :, None] / stds[:, None]
    order = leaves_list(linkage(np.abs(tables).mean(0), "average", "cosine", optimal_ordering=True))
    names, span = [schema.outputs[j] for j in order], np.ptp(model.state.fitted.span[0])

    def draw(place: int, plot: Any, ax: Any) -> None:
        title = f"Term {place + 1} of the kernel"
        if isinstance(part := kernel.parts[place], Stationary):
            length = float(part.lengthscale.flatten()[0])
            title = f"Over about {number(length, 2)} of {schema.inputs[0]}"
            title = "Lasting differences" if length > 3 * span else title
        plot.outputs.correlations(tables[place][np.ix_(order, order)], names, title, ax)

    return pictures.embedded([partial(draw, j) for j in range(len(tables))], (5.2, 4.7), 2)
