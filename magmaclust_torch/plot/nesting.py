"""How clusters split as their number grows."""

from __future__ import annotations

import itertools

import numpy as np
from matplotlib.axes import Axes

from ..data.arrays import to_numpy
from ..selection.result import Selection
from . import style

_GAP, _BAR = 0.03, 0.06  # Between clusters, as a share of the cohort; half the width of a bar.


def cluster_tree(result: Selection, *, ax: Axes | None = None) -> Axes:
    """Draw where each cluster's members go in the model with more clusters.

    Clusters that nest split cleanly. Bands that cross show a grouping that depends on the number.
    The descriptive model stands for its size, unless `best` does; empty clusters are left out.

    Args:
        result: From `select_n_clusters`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> selection = mc.select_n_clusters(mc.simulate(30, 2, 10), [1, 2])
        >>> ax = mc.plot.cluster_tree(selection)
    """
    if not result.models:
        raise ValueError("This needs a model of each size. Pass what `select_n_clusters` returns.")
    named = {"descriptive": result.descriptive, "best": result.best}
    models = result.models | {model.n_clusters: model for model in named.values() if model}
    shown = [m for m in models.values() if not m.state.empty_clusters or m is result.best]
    labels = [to_numpy(model.state.memberships).argmax(1) for model in shown]
    ax, height, bottoms = style.axes(ax, (7.5, 4)), np.zeros(len(labels[0])), []
    for column, (model, label) in enumerate(zip(shown, labels, strict=True)):
        sizes = np.bincount(label, minlength=model.n_clusters)
        # Each cluster goes where its members were, so that few bands cross.
        order = np.argsort(np.bincount(label, height, len(sizes)) / sizes.clip(1), kind="stable")
        shares, bottom = sizes / len(label), np.empty(len(sizes))
        bottom[order] = (
            np.cumsum(shares[order] + _GAP) - shares[order] - _GAP * (len(sizes) + 1) / 2
        )
        bottoms.append(bottom)
        height = (bottom + shares / 2)[label]
        ax.bar(column, shares, 2 * _BAR, bottom, color=list(map(style.colour, range(len(sizes)))))
    for column in range(len(shown) - 1):
        _draw_bands(ax, column, labels[column : column + 2], bottoms[column : column + 2])
    names = [
        "\n".join([str(m.n_clusters), *(name for name, other in named.items() if other is m)])
        for m in shown
    ]
    ax.set_xticks(range(len(shown)), names)
    ax.set(xlabel="Number of clusters", ylabel="Individuals", yticks=[])
    ax.spines["left"].set_visible(False)
    return ax


def _draw_bands(ax: Axes, column: int, labels: list[np.ndarray], bottoms: list[np.ndarray]) -> None:
    t = np.linspace(0, 1, 30)
    x, ease = column + _BAR + (1 - 2 * _BAR) * t, t * t * (3 - 2 * t)
    left, right = (bottom.copy() for bottom in bottoms)
    for source, target in itertools.product(left.argsort(), right.argsort()):
        if share := np.mean((labels[0] == source) & (labels[1] == target)):
            lower = left[source] + (right[target] - left[source]) * ease
            ax.fill_between(x, lower, lower + share, color=style.colour(target), alpha=0.3, lw=0)
            left[source] += share
            right[target] += share
