"""The report's pictures that compare clusters, and many outputs at once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from ..data.schema import Schema
from ..diagnostics.differences import Differences
from . import style

_COLOURS = "RdBu_r"


def differences(
    x: np.ndarray,
    clusters: Mapping[int, tuple[np.ndarray, np.ndarray]],
    spread: np.ndarray,
    output: Hashable,
    schema: Schema,
    ax: Axes,
) -> Axes:
    """Draw clusters' differences from the cohort's mean with their standard errors, (a,) each."""
    ax, x = style.axes(ax), style.position(x, schema)
    ax.fill_between(x, -spread, spread, color=style.GREY, alpha=0.15, lw=0, label="Individuals")
    ax.axhline(0, color=style.INK, lw=0.8)
    for cluster, (gap, std) in clusters.items():
        colour = style.colour(cluster)
        ax.fill_between(x, gap - 1.96 * std, gap + 1.96 * std, color=colour, alpha=0.25, lw=0)
        ax.plot(x, gap, color=colour, lw=2, label=f"Cluster {cluster}")
    style.set_limits(ax, spread, -spread, *(gap for gap, _ in clusters.values()))
    style.label_input(ax.xaxis, schema)
    ax.set_ylabel(f"{output}, less the cohort's mean", parse_math=False)
    style.legend(ax)
    return ax


def heat_map(differences: Differences, outputs: Sequence[Hashable], ax: Axes) -> Axes:
    """Draw each cluster's average difference in each output, the most separating first."""
    table = differences.standardised.mean(-1)[:, (order := differences.order)]
    limit = np.abs(table).max() or 1.0
    image = ax.imshow(table, cmap=_COLOURS, vmin=-limit, vmax=limit, aspect="auto")
    _name(ax.xaxis, [outputs[j] for j in order], 90, 420)
    names = [f"Cluster {k} ({share:.0%})" for k, share in enumerate(differences.proportions)]
    ax.set_yticks(range(len(table)), names)
    ax.figure.colorbar(image, ax=ax, pad=0.01).set_label("Standard deviations")
    return ax


def correlations(table: np.ndarray, outputs: Sequence[Hashable], title: str, ax: Axes) -> Axes:
    """Draw correlations (O, O) between these outputs."""
    image = ax.imshow(table, cmap=_COLOURS, vmin=-1, vmax=1)
    _name(ax.xaxis, outputs, 90, 230)
    _name(ax.yaxis, outputs, 0, 230)
    ax.set_title(title, fontsize="medium", parse_math=False)
    ax.figure.colorbar(image, ax=ax, shrink=0.5, pad=0.01)
    return ax


def by_output(
    values: np.ndarray, outputs: Sequence[Hashable], label: str, reference: float, ax: Axes
) -> Axes:
    """Draw a percentage (O,) for each output, as a stem from a `reference`."""
    ax, places = style.axes(ax), np.arange(len(values))
    ax.axhline(100 * reference, color=style.INK, lw=0.8, ls="--")
    ax.vlines(places, 100 * reference, 100 * values, color=style.GREY, lw=1)
    ax.plot(places, 100 * values, "o", color=style.colour(0), ms=4)
    _name(ax.xaxis, outputs, 90, 520)
    ax.set_ylabel(label, fontsize="small")
    return ax


def _name(axis: object, outputs: Sequence[Hashable], rotation: int, room: float) -> None:
    """Label an axis that has `room` for so many points of text."""
    axis.set_ticks(  # type: ignore[attr-defined]
        range(len(outputs)),
        list(map(str, outputs)),
        rotation=rotation,
        fontsize=min(9, room / len(outputs)),
        parse_math=False,
    )
