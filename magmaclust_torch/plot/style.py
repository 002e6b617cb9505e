"""What all pictures share: colours, labels and axes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from ..data.columns import DATE, DURATION
from ..data.schema import Schema

# The palette of Okabe and Ito, then part of Paul Tol's muted one; both suit colour-blind readers.
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00",
    "#332288", "#999933", "#882255", "#44AA99", "#DDCC77", "#117733",
)  # fmt: skip
INK, GREY = "#222222", "#8C8C8C"


def colour(cluster: int) -> str:
    return _COLOURS[cluster % len(_COLOURS)]


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.5)) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # Only now, so that servers need no backend.

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(ax: Axes | None, count: int) -> tuple[Axes, list[Axes]]:
    """Divide `ax`, or a new figure, into `count` panels with the same limits."""
    columns = min(count, 3 if count < 7 else 4)
    rows = -(-count // columns)
    ax = axes(ax, (max(3.4 * columns + 0.5, 5), 3.2 * rows))
    ax.set_axis_off()
    made: list[Axes] = []
    for row, column in (divmod(place, columns) for place in range(count)):
        height = (0.62 if rows > 1 else 1) / rows
        box = (column / columns, 1 - (row + 1) / rows, 0.93 / columns, height)
        first = made[0] if made else None
        made.append(axes(ax.inset_axes(box, sharex=first, sharey=first)))
        made[-1].tick_params(labelleft=not column)
    return ax, made


def label_left(panels: list[Axes]) -> None:
    """Keep the name of the vertical axis only where its numbers are."""
    for panel in panels:
        if not panel.yaxis.get_tick_params()["labelleft"]:
            panel.set_ylabel("")


def output_index(schema: Schema, output: Hashable, n_inputs: int = 1) -> int:
    """Return the position of the output to draw, checking that the picture suits the inputs."""
    if schema.n_inputs != n_inputs:
        raise ValueError(
            f"This picture is for {n_inputs} input, but there are {schema.n_inputs}: "
            f"{list(schema.inputs)}. Use `surface` for two inputs, and the others for one."
        )
    return 0 if output is None else int(schema.output_indices([output])[0])


def check_cluster(cluster: int, count: int) -> None:
    if cluster not in range(count):
        raise ValueError(f"There is no cluster {cluster!r}. Choose from 0 to {count - 1}.")


def position(x: np.ndarray, schema: Schema, column: int = 0) -> np.ndarray:
    """Return inputs as matplotlib's coordinates, whose dates are days too."""
    is_date = schema.kinds[column].startswith(DATE)
    return x + dates.date2num(np.datetime64("1970-01-01")) if is_date else x


def label_input(axis: Any, schema: Schema, column: int = 0) -> None:
    """Name an axis after an input, and show dates as dates."""
    kind, name = schema.kinds[column], schema.inputs[column]
    # A user's text stays text, whatever dollar signs it has.
    axis.set_label_text(f"{name} (days)" if kind == DURATION else str(name), parse_math=False)
    if kind.startswith(DATE):
        zone = kind.partition(" ")[2] or None
        axis.axis_date(zone)
        locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))


def label(ax: Axes, schema: Schema, output: int) -> None:
    label_input(ax.xaxis, schema)
    ax.set_ylabel(str(schema.outputs[output]), parse_math=False)


def legend(ax: Axes, title: str | None = None) -> None:
    count = len(ax.get_legend_handles_labels()[0])
    ax.autoscale_view()
    # "best" would test every point of the data, so judge the corners by the lines alone.
    points = [ax.transLimits.transform(np.reshape(line.get_xydata(), (-1, 2))) for line in ax.lines]
    x, y = np.concatenate([*points, np.zeros((0, 2))]).T
    corners = {
        "upper right": (1, 1),
        "upper left": (0, 1),
        "lower right": (1, 0),
        "lower left": (0, 0),
    }
    corner: Any = min(
        corners,
        key=lambda c: ((abs(x - corners[c][0]) < 0.35) & (abs(y - corners[c][1]) < 0.35)).sum(),
    )
    ax.legend(
        loc=corner,
        title=title,
        title_fontsize="x-small",
        fontsize="small",
        framealpha=0.85,
        edgecolor="none",
        ncols=1 + (count > 8),
    )


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))


def set_limits(ax: Axes, *values: np.ndarray) -> None:
    """Fit the vertical range to `values`, and not to bands that flare where there are no data."""
    joined = np.concatenate([np.ravel(part) for part in values])
    low, high = joined.min(), joined.max()
    if high > low:
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))
