"""Whether the model suits the data, and whether its clusters last as their number grows."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from ..data.cohort import Data, as_panel
from ..data.sampling import sample_individuals
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction import quantile_residuals
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_choice
from ..selection.result import Selection
from . import style

_MAX_INDIVIDUALS = 2000  # Their residuals show any pattern that matters.
_BINS, _PER_BIN = 12, 30  # Of the input, and the fewest residuals whose quantiles are worth a line.
_GAP, _BAR = 0.03, 0.07  # Between two clusters of a column, and half its width.


def residuals(
    model: MagmaClust,
    data: Data,
    against: Literal["time", "normal"] = "time",
    *,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the residuals.

    Each is an observation's surprise given the individual's earlier ones. If the model is right,
    they are independent and standard normal, whatever its likelihood and transform.

    Args:
        model: A fitted model.
        data: The individuals.
        against: "time" for the input, or "normal" for the quantiles of the normal law.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> ax = mc.plot.residuals(model, data, against="normal")
    """
    check_choice("against", against, ("time", "normal"))
    schema = model.state.fitted.schema
    index = style.output_index(schema, output, 1 if against == "time" else schema.n_inputs)
    series = sample_individuals(as_panel(data, schema).detached(), _MAX_INDIVIDUALS)
    with torch.no_grad():
        forecaster = Forecaster(processes_of(model), model.state, series, series.ids).roughly()
    rows = series.output_index() == index
    if not rows.any():
        raise ValueError(
            f"`data` has no values of {schema.outputs[index]!r}. Name another `output`."
        )
    z = quantile_residuals.residuals(forecaster, in_order=True).scores(seed=0)[rows]
    ax = style.axes(ax, (7.5, 4.5) if against == "time" else (5, 5))
    if against == "time":
        _against_input(ax, style.position(to_numpy(series.x)[rows, 0], schema), z)
        style.label_input(ax.xaxis, schema)
    else:
        _against_normal(ax, np.sort(z))
    ax.set_ylabel(f"Residual of {schema.outputs[index]}", parse_math=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, fontsize="small", frameon=False)
    return ax


def flow(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw how individuals move between clusters as `select_n_clusters` adds more.

    Ribbons have the colour of their cluster in the chosen model or, if that has only one, in the
    descriptive model, which then stands for its size. A real group stays in one piece.

    Args:
        result: From `select_n_clusters`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> ax = mc.plot.flow(mc.select_n_clusters(mc.simulate(30, 2, 10), [1, 2, 3]))
    """
    if not result.models:
        raise ValueError("This picture needs the result of `select_n_clusters`.")
    ax = style.axes(ax)
    named = {"descriptive": result.descriptive, "chosen": result.best}
    models = result.models | {model.n_clusters: model for model in named.values() if model}
    labels = pd.DataFrame({k: model.memberships().idxmax(axis=1) for k, model in models.items()})
    coloured = result.best if result.best.n_clusters > 1 else result.descriptive or result.best
    chosen = labels[coloured.n_clusters].to_numpy()
    # Each column is ordered by where its members were in the last, so that few ribbons cross.
    columns, previous = [], np.zeros(len(chosen))
    for count in labels:
        pull = pd.Series(previous + 1e-6 * chosen).groupby(labels[count].to_numpy()).mean()
        columns.append(previous := pull.rank(method="first")[labels[count]].to_numpy() - 1)
    for place, column in enumerate(columns):
        tops = _tops(column)
        for group in np.unique(column):
            share, top = np.mean(column == group), tops[column == group].min()
            ax.bar(place, share, 2 * _BAR, top, color=style.INK, zorder=3)
            if share >= 0.04:
                ax.text(place + 1.4 * _BAR, top + share / 2, f"{share:.0%}", va="center", size=8)
    for place, (left, right) in enumerate(pairwise(columns)):
        _draw_ribbons(ax, place, left, right, chosen)
    names = ["\n".join([str(k), *(n for n in named if named[n] is models[k])]) for k in labels]
    ax.set(xlabel="Number of clusters", yticks=[], xlim=(-0.3, len(columns) - 0.5))
    ax.set_xticks(range(len(columns)), names)
    ax.spines["left"].set_visible(False)
    ax.invert_yaxis()
    return ax


def _against_input(ax: Axes, x: np.ndarray, z: np.ndarray) -> None:
    alpha = float(np.clip(15 / np.sqrt(len(z)), 0.1, 0.8))
    ax.scatter(x, z, s=8, color=style.GREY, alpha=alpha, lw=0, rasterized=True)
    count = int(np.clip(len(z) // _PER_BIN, 1, _BINS))
    bins = np.searchsorted(np.unique(np.quantile(x, np.arange(1, count) / count)), x)
    groups = pd.DataFrame({"x": x, "z": z}).groupby(bins)
    for p in (0.05, 0.5, 0.95):
        names = ("Expected 5%, 50% and 95%", "Observed") if p == 0.5 else (None, None)
        ax.axhline(ndtri(p), color=style.INK, lw=0.8, ls="--", label=names[0])
        ax.plot(
            groups["x"].mean(), groups["z"].quantile(p), ".-", c=style.colour(0), label=names[1]
        )


def _against_normal(ax: Axes, z: np.ndarray) -> None:
    ranks = np.arange(1, len(z) + 1)
    low, middle, high = (ndtri(betaincinv(ranks, ranks[::-1], p)) for p in (0.025, 0.5, 0.975))
    ax.fill_between(middle, low, high, color=style.GREY, alpha=0.3, lw=0, label="95% band")
    ax.plot(middle, middle, color=style.INK, lw=0.8, ls="--")
    ax.plot(middle, z, ".", color=style.colour(0), ms=4, rasterized=True, label="Observed")
    ax.set_xlabel("Quantile of the normal law")


def _tops(groups: np.ndarray, *within: np.ndarray) -> np.ndarray:
    """Return (M,) where each individual begins in a column of `groups`, sorted by `within`."""
    ranks = np.argsort(np.lexsort((*within[::-1], groups)))
    return ranks / len(groups) + _GAP * (groups - groups.max() / 2)


def _draw_ribbons(
    ax: Axes, place: int, left: np.ndarray, right: np.ndarray, chosen: np.ndarray
) -> None:
    ends = {"start": _tops(left, right, chosen), "stop": _tops(right, left, chosen)}
    steps = np.linspace(0, 1, 30)
    x, eased = place + _BAR + (1 - 2 * _BAR) * steps, (1 - np.cos(np.pi * steps)) / 2
    for (_, _, cluster), flows in pd.DataFrame(ends).groupby([left, right, chosen]):
        top = flows["start"].min() * (1 - eased) + flows["stop"].min() * eased
        ax.fill_between(
            x, top, top + len(flows) / len(left), color=style.colour(cluster), alpha=0.6, lw=0
        )
