"""How the fit went, how the choice fell, and how honest the intervals are."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..data.cohort import Data
from ..metrics import match
from ..model import MagmaClust
from ..prediction.prediction import Prediction, forecast_of
from ..selection.result import Selection
from . import style


def history(model: MagmaClust, *, ax: Axes | None = None) -> Axes:
    """Draw the bound by iteration.

    Args:
        model: A fitted model.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> ax = mc.plot.history(model)
    """
    if model.history.empty:
        raise ValueError("The model has no history. Call `fit(data)` first.")
    ax = style.axes(ax)
    ax.plot(model.history.index, model.history["elbo"], "o-", color=style.INK, ms=4)
    ax.set(
        xlabel="Iteration", ylabel="ELBO", title="Converged" if model.converged else "Not converged"
    )
    ax.ticklabel_format(axis="y", useOffset=False)
    style.whole_ticks(ax)
    return ax


def selection(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw a search's criterion by number of clusters.

    Args:
        result: From `select_n_clusters` or `select_model`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
        >>> ax = mc.plot.selection(selection)
    """
    ax, table = style.axes(ax), result.table
    if "vbic" in table:
        column, name = "vbic", "VBIC (higher is better)"
    else:
        column, name = "lag", "Held-out NLPD, less the chosen model's"
        ax.plot(table["n_clusters"], table[column], ".", color=style.GREY, label="Candidates")
    groups = table.groupby("n_clusters")[column]
    ax.plot(groups.max() if column == "vbic" else groups.min(), "o-", color=style.INK, ms=4)
    if "separate" in table and len(joined := table[~table["separate"]]):
        x, y = joined["n_clusters"], joined[column]
        ax.plot(x, y, "o", mfc="white", color=style.INK, label="Clusters not separate")
    best = table[table["best"]]
    ax.plot(
        best["n_clusters"], best[column], "o", ms=12, mfc="none", color=style.INK, label="Chosen"
    )
    ax.set(xlabel="Number of clusters", ylabel=name, title=f"Chosen: {result.best.n_clusters}")
    style.whole_ticks(ax)
    style.legend(ax)
    return ax


def calibration(prediction: Prediction, targets: Data, *, ax: Axes | None = None) -> Axes:
    """Draw the share of `targets` inside the mixture's central intervals, against their level.

    A discrete or censored target counts with the share of its probability that lies inside.

    Args:
        prediction: A forecast from `predict`.
        targets: Held-out observations.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> observed, targets = data.query("Input < 7"), data.query("Input >= 7")
        >>> ax = mc.plot.calibration(model.predict(observed, targets), targets)
    """
    matched, schema = match(prediction, targets), forecast_of(prediction).schema
    ax = style.axes(ax, (5, 5))
    levels, output = np.linspace(0, 1, 101), matched.targets.output_index()
    ax.plot([0, 1], [0, 1], color=style.GREY, lw=1, label="Ideal")
    shares = np.array([np.bincount(output, matched.covered(level)) for level in levels])
    for index in np.unique(output):
        covered = shares[:, index] / (output == index).sum()
        name = str(schema.outputs[index]).lstrip("_")
        ax.plot(levels, covered, ("-", "--", ":", "-.")[index % 4], color=style.INK, label=name)
    ax.set(
        xlabel="Level of the interval", ylabel="Share of targets inside", xlim=(0, 1), ylim=(0, 1)
    )
    for text in ax.legend(loc="upper left", fontsize="small", edgecolor="none").get_texts():
        text.set_parse_math(False)
    return ax
