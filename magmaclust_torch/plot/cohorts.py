"""The data and the mean processes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Patch

from ..data.cohort import Data, as_panel
from ..data.panel import Panel
from ..data.sampling import evenly, sample_individuals
from ..diagnostics.bands import bands, stands_for_training
from ..inference.state import EMPTY
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.queries import read_queries
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_level
from . import style

_MAX_INDIVIDUALS = 400
"""More curves than this only make a blot."""
_MAX_MEMBERS = 150  # Likewise in a panel.
_BEYOND = 0.05  # Of the range of inputs: how far past its members a panel's mean goes.


def cohort(
    data: Data, model: MagmaClust | None = None, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw each individual's series. Of a large cohort, an even sample is drawn.

    Args:
        data: The individuals.
        model: A fitted model, whose clusters colour the series.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> ax = mc.plot.cohort(mc.simulate())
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
    """Draw each cluster's mean with its band.

    Args:
        model: A fitted model.
        data: Series to draw beneath. With the training cohort, the bands are those of
            `MagmaClust.mean_bands`; otherwise they take memberships as known.
        at: The inputs (a,); by default they span those of the fit.
        level: The probability of the bands.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> ax = mc.plot.mean_processes(model, data)
    """
    schema = model.state.fitted.schema
    index, ax = style.output_index(schema, output), style.axes(ax)
    series = None if data is None else as_panel(data, schema)
    means = _Means(model, series, at, index, level)
    if series is not None:
        values = _draw_series(ax, series, model, index, strength=0.6)
    for cluster in np.flatnonzero(model.state.sizes >= EMPTY).tolist():
        means.draw(ax, cluster, _name(model, cluster))
    if series is not None:
        shown = (values, np.median(means.mean, axis=1)) if len(values) else means.limits
        style.set_limits(ax, *shown)
    style.label(ax, schema, index)
    style.legend(ax, means.caption)
    return ax


def members(
    model: MagmaClust,
    data: Data,
    *,
    level: float = 0.95,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a panel for each cluster: the individuals for whom it is the likeliest, and its mean.

    A mean ends soon after its members' inputs do, since only the prior would draw it further.

    Args:
        model: A fitted model.
        data: The individuals.
        level: The probability of the bands, which are as in `mean_processes`.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> ax = mc.plot.members(model, data)
    """
    schema = model.state.fitted.schema
    index, series = style.output_index(schema, output), as_panel(data, schema)
    means, labels = _Means(model, series, None, index, level), _labels(model, series)
    ax, panels = style.panels(ax, model.n_clusters)
    values = [np.median(means.mean, axis=1)]
    for cluster, panel in enumerate(panels):
        rows = np.flatnonzero(labels == cluster)
        if len(rows):
            drawn = series.individuals(evenly(rows, _MAX_MEMBERS))
            values.append(_draw_series(panel, drawn, None, index, strength=0.9))
            means.draw(panel, cluster, within=series.individuals(rows).grid[:, 0])
        style.label(panel, schema, index)
        shown = f"{_MAX_MEMBERS} of " if len(rows) > _MAX_MEMBERS else ""
        count = f"{shown}{len(rows):,} member{'s' * (len(rows) != 1)}"
        panel.set_title(f"{_name(model, cluster)}\n{count}", fontsize="medium")
    style.set_limits(panels[0], *values)
    style.label_left(panels)
    band = Patch(
        color=style.colour(0), alpha=0.25, lw=0, label=f"{100 * level:g}% band of the mean"
    )
    panels[0].legend(handles=[band], loc="upper left", fontsize="x-small", frameon=False)
    return ax


def surface(
    model: MagmaClust, cluster: int = 0, *, output: Hashable = None, ax: Axes | None = None
) -> Axes:
    """Draw a cluster's mean over two inputs: as contours, or as a surface on 3D axes.

    Args:
        model: A model fitted on two inputs.
        cluster: The cluster to draw.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate().eval("dose = ID % 4")
        >>> model = mc.MagmaClust(3).fit(mc.Cohort.from_frame(data, inputs=["Input", "dose"]))
        >>> ax = mc.plot.surface(model)
    """
    schema = model.state.fitted.schema
    index = style.output_index(schema, output, n_inputs=2)
    style.check_cluster(cluster, model.n_clusters)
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


class _Means:
    """The means (K, a) of one output along the input, with their bands."""

    def __init__(
        self, model: MagmaClust, series: Panel | None, at: Any, index: int, level: float
    ) -> None:
        check_level(level)
        schema = model.state.fitted.schema
        x = _span(model, 0, 300)
        if at is not None:
            x = np.unique(to_numpy(read_queries(at, schema).x)[:, 0])
        training = series if series and stands_for_training(series, model.state) else None
        self.mean, _, *self.limits = _at(model, x[:, None], index, level, training)
        self.inputs = x
        self.x, self.caption = style.position(x, schema), f"{100 * level:g}% bands"
        if training is None and model.n_clusters > 1:
            self.caption += ", if memberships were known"

    def draw(
        self, ax: Axes, cluster: int, name: str | None = None, within: np.ndarray | None = None
    ) -> None:
        within, margin = self.inputs if within is None else within, _BEYOND * np.ptp(self.inputs)
        shown = (within.min() - margin <= self.inputs) & (self.inputs <= within.max() + margin)
        mean, lower, upper = (table[cluster, shown] for table in (self.mean, *self.limits))
        x, colour = self.x[shown], style.colour(cluster)
        ax.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0, zorder=2)
        ax.plot(x, mean, color="white", lw=4, alpha=0.8, zorder=3)
        ax.plot(x, mean, color=colour, lw=2.2, label=name, zorder=4)


def _labels(model: MagmaClust, series: Panel) -> np.ndarray:
    """Return (M,) the likeliest clusters."""
    known = model.memberships()
    is_known = series.ids.isin(known.index).all()
    return (known.loc[series.ids] if is_known else model.memberships(series)).to_numpy().argmax(1)


def _name(model: MagmaClust, cluster: int) -> str:
    return f"Cluster {cluster} ({float(model.proportions[cluster]):.0%})"


def _span(model: MagmaClust, column: int, count: int) -> np.ndarray:
    low, high = model.state.fitted.span[column]
    return np.linspace(low, high, count)


def _at(
    model: MagmaClust, x: np.ndarray, index: int, level: float, training: Panel | None = None
) -> tuple[np.ndarray, ...]:
    if model.state.fitted.schema.n_outputs > 1:
        x = np.column_stack([x, np.full(len(x), index)])
    return bands(processes_of(model), model.state, training, torch.from_numpy(x), level)


def _draw_series(
    ax: Axes, series: Panel, model: MagmaClust | None, index: int, strength: float
) -> np.ndarray:
    """Draw a sample of the individuals, and return the values drawn."""
    total = len(series)
    if total > _MAX_INDIVIDUALS:
        series = sample_individuals(series, _MAX_INDIVIDUALS, np.arange(total))
        ax.set_title(
            f"{len(series)} of {total:,} individuals",
            loc="right",
            fontsize="small",
            color=style.GREY,
        )
    colours = np.full(len(series), style.GREY)
    if model is not None:
        colours = np.array([style.colour(cluster) for cluster in _labels(model, series)])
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
