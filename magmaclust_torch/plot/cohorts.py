"""The data and the mean processes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..data.arrays import to_numpy
from ..data.cohort import Data, as_panel
from ..data.panel import Panel
from ..inference.state import EMPTY
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.means import marginals
from ..prediction.queries import read_queries
from ..runtime.checks import check_level
from . import style

_MAX_INDIVIDUALS = 400
"""More curves than this only make a blot."""


def cohort(
    data: Data, model: MagmaClust | None = None, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw each individual's series, in its cluster's colour if there is a `model`.

    Of a large cohort, an even sample is drawn.
    """
    series = as_panel(data, None if model is None else model.state.fitted.schema)
    schema = series.schema if model is None else model.state.fitted.schema
    index, ax = style.output_index(schema, output), style.axes(ax)
    _draw_series(ax, series, model, index, strength=1.0)
    style.label(ax, schema, index)
    if model is not None:
        for cluster in range(model.n_clusters):
            ax.plot([], [], color=style.colour(cluster), label=_name(model, cluster))
        style.legend(ax)
    return ax


def mean_processes(
    model: MagmaClust,
    data: Data | None = None,
    at: Any = None,
    *,
    level: float = 0.95,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each cluster's mean with its credible band, over `data` if given.

    `at` gives the inputs; by default they span those of the fit.
    """
    check_level(level)
    schema = model.state.fitted.schema
    index, ax = style.output_index(schema, output), style.axes(ax)
    x = (
        _span(model, 0, 300)
        if at is None
        else np.unique(to_numpy(read_queries(at, schema).x)[:, 0])
    )
    mean, _, lower, upper = _at(model, x[:, None], index, level)
    shown = lower, upper
    if data is not None:
        values = _draw_series(ax, as_panel(data, schema), model, index, strength=0.6)
        shown = (values, np.median(mean, axis=1)) if len(values) else shown
    x = style.position(x, schema)
    for cluster in np.flatnonzero(to_numpy(model.state.sums.counts) >= EMPTY).tolist():
        colour = style.colour(cluster)
        ax.fill_between(x, lower[cluster], upper[cluster], color=colour, alpha=0.25, lw=0, zorder=2)
        ax.plot(x, mean[cluster], color="white", lw=4, alpha=0.8, zorder=3)
        ax.plot(x, mean[cluster], color=colour, lw=2.2, label=_name(model, cluster), zorder=4)
    if data is not None:
        style.set_limits(ax, *shown)
    style.label(ax, schema, index)
    style.legend(ax)
    return ax


def surface(
    model: MagmaClust, cluster: int = 0, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw a cluster's mean over two inputs: as contours, or as a surface on 3D axes."""
    schema = model.state.fitted.schema
    index = style.output_index(schema, output, n_inputs=2)
    if cluster not in range(model.n_clusters):
        raise ValueError(
            f"There is no cluster {cluster!r}. Choose from 0 to {model.n_clusters - 1}."
        )
    ax = style.axes(ax, (6.5, 5))
    first, second = np.meshgrid(_span(model, 0, 50), _span(model, 1, 50))
    mean = _at(model, np.column_stack([first.ravel(), second.ravel()]), index, 0.95)[0]
    grids = (
        style.position(first, schema, 0),
        style.position(second, schema, 1),
        mean[cluster].reshape(first.shape),
    )
    drawn = getattr(ax, "plot_surface", None)
    image = (
        drawn(*grids, cmap="cividis") if drawn else ax.contourf(*grids, levels=20, cmap="cividis")
    )
    ax.figure.colorbar(image, ax=ax).set_label(str(schema.outputs[index]), parse_math=False)
    style.label_input(ax.xaxis, schema, 0)
    style.label_input(ax.yaxis, schema, 1)
    ax.set_title(_name(model, cluster), color=style.colour(cluster))
    return ax


def _name(model: MagmaClust, cluster: int) -> str:
    return f"Cluster {cluster} ({float(model.proportions[cluster]):.0%})"


def _span(model: MagmaClust, column: int, count: int) -> np.ndarray:
    low, high = model.state.fitted.span[column]
    return np.linspace(low, high, count)


def _at(model: MagmaClust, x: np.ndarray, index: int, level: float) -> tuple[np.ndarray, ...]:
    if model.state.fitted.schema.n_outputs > 1:
        x = np.column_stack([x, np.full(len(x), index)])
    return marginals(model.state, processes_of(model), torch.from_numpy(x), level)


def _draw_series(
    ax: Axes, series: Panel, model: MagmaClust | None, index: int, strength: float
) -> np.ndarray:
    """Draw a sample of the individuals, and return the values drawn."""
    total = len(series)
    if total > _MAX_INDIVIDUALS:
        series = series.individuals(np.linspace(0, total - 1, _MAX_INDIVIDUALS).astype(int))
        ax.set_title(
            f"{len(series)} of {total:,} individuals",
            loc="right",
            fontsize="small",
            color=style.GREY,
        )
    colours = np.full(len(series), style.GREY)
    if model is not None:
        known = model.memberships()
        table = (
            known.loc[series.ids]
            if series.ids.isin(known.index).all()
            else model.memberships(series)
        )
        colours = np.array([style.colour(cluster) for cluster in table.to_numpy().argmax(1)])
    rows = series.output_index() == index
    owner, y = series.owner[rows], to_numpy(series.y)[rows]
    if not len(y):
        return y
    points = np.column_stack([style.position(to_numpy(series.x)[rows, 0], series.schema), y])
    present, starts = np.unique(owner, return_index=True)
    alpha = strength * float(np.clip(4 / np.sqrt(len(series)), 0.2, 0.8))
    lines = np.split(points, starts[1:])
    ax.add_collection(
        LineCollection(lines, colors=colours[present], linewidths=0.6, alpha=alpha, zorder=1)
    )
    ax.scatter(
        points[:, 0],
        points[:, 1],
        c=colours[owner],
        s=4,
        lw=0,
        alpha=alpha,
        zorder=1,
        rasterized=True,
    )
    return y
