"""The data and the mean processes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._checks import check_level
from .._fitting import EMPTY
from ..data.cohort import Cohort, Data, as_cohort, to_numpy
from ..model import MagmaClust
from ..prediction.means import marginals
from ..prediction.queries import read_queries
from . import _style

_MAX_INDIVIDUALS = 400
"""More curves than this only make a blot."""


def cohort(
    data: Data, model: MagmaClust | None = None, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw each individual's series, in its cluster's colour if there is a `model`.

    Of a large cohort, an even sample is drawn.
    """
    series = as_cohort(data, None if model is None else model._fitted.schema)
    schema = series._schema if model is None else model._fitted.schema
    index, ax = _style.output_index(schema, output), _style.axes(ax)
    _draw_series(ax, series, model, index, strength=1.0)
    _style.label(ax, schema, index)
    if model is not None:
        for cluster in range(model.n_clusters):
            ax.plot([], [], color=_style.colour(cluster), label=_name(model, cluster))
        _style.legend(ax)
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
    schema = model._fitted.schema
    index, ax = _style.output_index(schema, output), _style.axes(ax)
    x = (
        _span(model, 0, 300)
        if at is None
        else np.unique(to_numpy(read_queries(at, schema).x)[:, 0])
    )
    mean, _, lower, upper = _at(model, x[:, None], index, level)
    shown = lower, upper
    if data is not None:
        values = _draw_series(ax, as_cohort(data, schema), model, index, strength=0.6)
        shown = (values, np.median(mean, axis=1)) if len(values) else shown
    x = _style.position(x, schema)
    for cluster in np.flatnonzero(to_numpy(model.state.sums.counts) >= EMPTY).tolist():
        colour = _style.colour(cluster)
        ax.fill_between(x, lower[cluster], upper[cluster], color=colour, alpha=0.25, lw=0, zorder=2)
        ax.plot(x, mean[cluster], color="white", lw=4, alpha=0.8, zorder=3)
        ax.plot(x, mean[cluster], color=colour, lw=2.2, label=_name(model, cluster), zorder=4)
    if data is not None:
        _style.set_limits(ax, *shown)
    _style.label(ax, schema, index)
    _style.legend(ax)
    return ax


def surface(
    model: MagmaClust, cluster: int = 0, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw a cluster's mean over two inputs: as contours, or as a surface on 3D axes."""
    schema = model._fitted.schema
    index = _style.output_index(schema, output, n_inputs=2)
    if cluster not in range(model.n_clusters):
        raise ValueError(
            f"There is no cluster {cluster!r}. Choose from 0 to {model.n_clusters - 1}."
        )
    ax = _style.axes(ax, (6.5, 5))
    first, second = np.meshgrid(_span(model, 0, 50), _span(model, 1, 50))
    mean = _at(model, np.column_stack([first.ravel(), second.ravel()]), index, 0.95)[0]
    grids = (
        _style.position(first, schema, 0),
        _style.position(second, schema, 1),
        mean[cluster].reshape(first.shape),
    )
    drawn = getattr(ax, "plot_surface", None)
    image = (
        drawn(*grids, cmap="cividis") if drawn else ax.contourf(*grids, levels=20, cmap="cividis")
    )
    ax.figure.colorbar(image, ax=ax).set_label(str(schema.outputs[index]), parse_math=False)
    _style.label_input(ax.xaxis, schema, 0)
    _style.label_input(ax.yaxis, schema, 1)
    ax.set_title(_name(model, cluster), color=_style.colour(cluster))
    return ax


def _name(model: MagmaClust, cluster: int) -> str:
    return f"Cluster {cluster} ({float(model.proportions[cluster]):.0%})"


def _span(model: MagmaClust, column: int, count: int) -> np.ndarray:
    low, high = model._fitted.span[column]
    return np.linspace(low, high, count)


def _at(model: MagmaClust, x: np.ndarray, index: int, level: float) -> tuple[np.ndarray, ...]:
    if model._fitted.schema.n_outputs > 1:
        x = np.column_stack([x, np.full(len(x), index)])
    return marginals(model.state, model.mean_process, torch.from_numpy(x), level)


def _draw_series(
    ax: Axes, series: Cohort, model: MagmaClust | None, index: int, strength: float
) -> np.ndarray:
    """Draw a sample of the individuals, and return the values drawn."""
    total = len(series)
    if total > _MAX_INDIVIDUALS:
        series = series._individuals(np.linspace(0, total - 1, _MAX_INDIVIDUALS).astype(int))
        ax.set_title(
            f"{len(series)} of {total:,} individuals",
            loc="right",
            fontsize="small",
            color=_style.GREY,
        )
    colours = np.full(len(series), _style.GREY)
    if model is not None:
        known = model.memberships()
        table = (
            known.loc[series.ids]
            if series.ids.isin(known.index).all()
            else model.memberships(series)
        )
        colours = np.array([_style.colour(cluster) for cluster in table.to_numpy().argmax(1)])
    rows = series._output_index() == index
    owner, y = series._owner[rows], to_numpy(series.y)[rows]
    if not len(y):
        return y
    points = np.column_stack([_style.position(to_numpy(series.x)[rows, 0], series._schema), y])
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
