"""One individual's forecast."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import torch
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from ..data.cohort import Data, as_panel
from ..data.panel import Panel
from ..metrics import read_targets
from ..model import MagmaClust
from ..prediction.prediction import Prediction, forecast_of
from ..prediction.slopes import SlopeForecast
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_choice, check_count, check_level
from ..runtime.seeding import seeded
from . import style

_MAX_FRAMES = 60  # About 25 seconds of animation.
_HEATMAP_ROWS = 300  # About one for each pixel.


class _Curve:
    """One individual's mixture (K, a) for one output, along the input."""

    def __init__(self, prediction: Prediction, id: Hashable, output: Hashable) -> None:
        self.prediction, self.forecast = prediction, forecast_of(prediction)
        self.schema = self.forecast.schema
        self.index = style.output_index(self.schema, output)
        position = self.forecast.position(id)
        self.id = prediction.ids[position]
        rows = np.flatnonzero(self.forecast.owner == position)
        x = to_numpy(self.forecast.queries.x)[self.forecast.query[rows]]
        order = np.argsort(x[:, 0], kind="stable")
        self.order = order if self.schema.n_outputs == 1 else order[x[order, -1] == self.index]
        if not len(self.order):
            raise ValueError(
                f"The forecast has no rows for {self.schema.outputs[self.index]!r}. Name another "
                "`output`."
            )
        self.x = style.position(x[self.order, 0], self.schema)
        self.mixture = self.forecast.mixture.rows(rows[self.order]).on_host()
        self.weights = to_numpy(self.mixture.log_weights.exp())
        self.means = to_numpy(self.mixture.cluster_moments[0])

    def finish(self, ax: Axes, targets: Data | None) -> None:
        """Add the observed and the held-out points, and the labels."""
        if isinstance(self.forecast, SlopeForecast):  # The points are not on its scale.
            style.label_input(ax.xaxis, self.schema)
            name = f"{self.schema.outputs[self.index]} per unit of {self.schema.inputs[0]}"
            ax.set_ylabel(name, parse_math=False)
            return
        held_out = None if targets is None else read_targets(self.prediction, targets)
        self._points(
            ax, self.forecast.forecaster.cohort, label="Observed", color=style.INK, zorder=6
        )
        self._points(ax, held_out, label="Held out", color="white", marker="D", zorder=5)
        style.label(ax, self.schema, self.index)

    def _points(self, ax: Axes, cohort: Panel | None, marker: str = "o", **look: Any) -> None:
        if cohort is not None and self.id in cohort.ids:
            rows = (cohort.owner == cohort.ids.get_loc(self.id)) & (
                cohort.output_index() == self.index
            )
            x = style.position(to_numpy(cohort.x)[rows, 0], self.schema)
            ax.plot(x, to_numpy(cohort.y)[rows], marker, ms=4.5, mec=style.INK, **look)


def forecast(
    prediction: Prediction,
    id: Hashable = None,
    kind: Literal["band", "samples", "heatmap"] = "band",
    *,
    targets: Data | None = None,
    level: float = 0.95,
    n_samples: int = 30,
    seed: int = 0,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an individual's forecast, with its observed points.

    Args:
        prediction: A forecast from `predict`.
        id: The individual; it may be left out if there is only one.
        kind: The mixture's "band", joint "samples" in their clusters' colours, or a "heatmap" of
            its density. Samples are smooth curves if the prediction was made with `noise=False`.
        targets: Held-out observations.
        level: The probability of the band.
        n_samples: The number of samples.
        seed: Seeds them.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
        >>> ax = mc.plot.forecast(prediction)
    """
    check_choice("kind", kind, ("band", "samples", "heatmap"))
    check_level(level)
    check_count("n_samples", n_samples)
    curve, ax = _Curve(prediction, id, output), style.axes(ax)
    if kind == "band":
        lower, upper = curve.mixture.interval(level)
        ax.fill_between(
            curve.x,
            lower,
            upper,
            color=style.GREY,
            alpha=0.3,
            lw=0,
            label=f"{100 * level:g}% interval",
        )
    elif kind == "samples":
        _draw_samples(ax, curve, n_samples, seed)
    else:
        _draw_density(ax, curve)
    ax.plot(
        curve.x,
        (curve.weights * curve.means).sum(0),
        color=style.INK,
        lw=1.5,
        label="Mean",
        zorder=4,
    )
    curve.finish(ax, targets)
    ax.set_title(f"{curve.schema.id} {curve.id}", parse_math=False)
    style.legend(ax)
    return ax


def clusters(
    prediction: Prediction,
    id: Hashable = None,
    *,
    targets: Data | None = None,
    level: float = 0.95,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a panel for each cluster, with its forecast of one individual and its probability.

    Args:
        prediction: A forecast from `predict`.
        id: The individual; it may be left out if there is only one.
        targets: Held-out observations.
        level: The probability of the intervals.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
        >>> ax = mc.plot.clusters(prediction)
    """
    check_level(level)
    curve = _Curve(prediction, id, output)
    size = len(curve.means)
    ax, panels = style.panels(ax, size)
    lower, upper = curve.mixture.cluster_intervals(level)
    for cluster, (panel, mean) in enumerate(zip(panels, curve.means, strict=True)):
        colour = style.colour(cluster)
        panel.fill_between(curve.x, lower[cluster], upper[cluster], color=colour, alpha=0.25, lw=0)
        panel.plot(curve.x, mean, color=colour, lw=2)
        curve.finish(panel, targets)
        panel.set_title(
            f"Cluster {cluster}\nprobability {curve.weights[cluster, 0]:.2f}", fontsize="medium"
        )
    style.label_left(panels)
    return ax


def animate(
    model: MagmaClust,
    observed: Data,
    at: Any,
    id: Hashable = None,
    *,
    kind: Literal["band", "samples", "heatmap"] = "band",
    output: Hashable = None,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Show a forecast sharpening as one individual's points arrive.

    Args:
        model: A fitted model.
        observed: The individual's points.
        at: The inputs (a,) at which to forecast.
        id: The individual; it may be left out if there is only one.
        kind: As in `forecast`.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The animation, which plays on `ax`; `.save("forecast.gif")` writes it.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3).fit(data)
        >>> mc.plot.animate(model, data.head(3), range(11)).save("forecast.gif")
    """
    cohort = as_panel(observed, model.state.fitted.schema)
    if (id is None and len(cohort) > 1) or (id is not None and id not in cohort.ids):
        raise ValueError(
            f"Name one observed individual as `id`, such as {cohort.ids[:5].tolist()}."
        )
    shown = cohort if id is None else cohort.individuals(cohort.ids.get_indexer([id]))
    counts = np.unique(np.linspace(1, len(shown.y), _MAX_FRAMES).round().astype(int))
    steps = [model.predict(shown.rows(np.arange(count)), at) for count in counts]
    canvas = style.axes(ax)
    for step in (steps[0], steps[-1]):  # These two frames span the limits that all will keep.
        forecast(step, shown.ids[0], "band", targets=shown, output=output, ax=canvas)
    limits = {"xlim": canvas.get_xlim(), "ylim": canvas.get_ylim()}

    def draw(frame: int) -> list[Any]:
        canvas.clear()
        forecast(steps[frame], shown.ids[0], kind, targets=shown, output=output, ax=canvas)
        canvas.set(**limits)
        canvas.legend(loc="upper right", fontsize="small", edgecolor="none")
        return []

    draw(0)
    return FuncAnimation(canvas.figure, draw, frames=len(steps), interval=400)  # type: ignore[arg-type]


def _draw_samples(ax: Axes, curve: _Curve, count: int, seed: int) -> None:
    joint = curve.prediction.distribution(curve.id).component_distribution
    with seeded(seed, curve.prediction.mean.device):
        samples = to_numpy(joint.sample(torch.Size([count])))
    rng, named = np.random.default_rng(seed), set()
    chosen = np.sort(rng.choice(len(curve.means), count, p=curve.weights[:, 0]))
    for cluster, sample in zip(chosen, samples[np.arange(count), chosen], strict=True):
        name = "_" if cluster in named else f"Cluster {cluster} ({curve.weights[cluster, 0]:.0%})"
        ax.plot(
            curve.x,
            sample[curve.order],
            color=style.colour(cluster),
            lw=0.8,
            alpha=0.55,
            label=name,
        )
        named.add(cluster)


def _draw_density(ax: Axes, curve: _Curve) -> None:
    lower, upper = curve.mixture.interval(0.995)
    outcome = curve.mixture.outcomes[curve.index]
    if is_discrete := outcome.family.is_discrete:
        ends = outcome.encode(torch.from_numpy(np.array([lower.min(), upper.max()])))
        steps = np.unique(np.linspace(float(ends[0]), float(ends[1]), _HEATMAP_ROWS).round())
        y = to_numpy(outcome.decode(torch.from_numpy(steps)))
    else:  # Without the ends, where a limit would show its probability as a density.
        y = np.linspace(lower.min(), upper.max(), _HEATMAP_ROWS)[1:-1]
    values = torch.from_numpy(y[:, None]).expand(-1, len(curve.x))
    density = to_numpy(curve.mixture.log_prob(values).exp())
    # On a root scale, the wide forecasts far from the data stay visible.
    mesh = ax.pcolormesh(
        curve.x,
        y,
        density,
        cmap="Purples",
        norm=PowerNorm(0.5),
        shading="nearest" if is_discrete else "gouraud",
        rasterized=True,
    )
    # As an inset, the bar is cleared with the axes between the frames of an animation.
    ax.figure.colorbar(
        mesh,
        cax=ax.inset_axes((1.02, 0, 0.025, 1)),
        label="Probability" if is_discrete else "Density",
    )
