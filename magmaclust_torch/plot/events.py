"""Events: how often they come in each cluster, one individual's risk, and how true risks are."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ..data.cohort import Data, as_panel
from ..data.columns import decode_input
from ..data.lookup import all_rows
from ..data.schema import Schema
from ..diagnostics.survival import (
    Landmark,
    aalen_johansen,
    follow_up_of,
    number_at_risk,
    sampling_weights,
    survival_band,
    usual_window,
)
from ..events.follow_up import FollowUp
from ..events.status import cause_label
from ..inference.state import EMPTY
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.queries import read_queries
from ..prediction.risk import RiskRequest
from ..runtime.arrays import to_numpy
from ..runtime.warn import held_back
from ..selection.result import Selection, as_selection
from ..selection.risk_validation import window_risks
from . import style
from .forecasts import forecast

_POINTS, _AVERAGED = 25, 40  # Of a curve; individuals over whose covariates it is averaged.
_LINES = ("-", "--", ":", "-.")


@torch.no_grad()
def survival(model: MagmaClust, data: Data, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's survival over its members' Kaplan-Meier curve.

    With several causes, each has a panel of cumulative incidence over the Aalen-Johansen curve.
    Individuals count by their probability of the cluster, and by any sampling weight. The shading
    is the 95% band of the steps, and the numbers at risk stand below the axis.

    Args:
        model: A model fitted with an `event`.
        data: The individuals, with the event's columns.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
        >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
        >>> ax = mc.plot.survival(model, data)
    """
    schema, processes = model.state.fitted.schema, processes_of(model)
    style.output_index(schema, None)
    cohort = as_panel(data, schema)
    follow_up, causes = follow_up_of(processes, cohort), processes.event.causes
    shares = model.memberships(cohort).loc[cohort.ids].to_numpy()
    times = np.linspace(processes.hazard.seen.origin, processes.hazard.seen.end, _POINTS)
    people = all_rows(cohort)[0].groupby(level=0, sort=False).first()
    people = people.drop(columns=[schema.inputs[0], processes.event.entry], errors="ignore")
    ax, panels = style.panels(ax, len(causes))
    sampled, clusters = sampling_weights(processes, cohort), np.flatnonzero(shares.sum(0) >= EMPTY)
    for cluster in clusters.tolist():
        weights = shares[:, cluster] * sampled
        drawn = np.searchsorted(
            weights.cumsum(), (np.arange(_AVERAGED) + 0.5) * weights.sum() / _AVERAGED
        )
        at = people.iloc[drawn.repeat(_POINTS)].reset_index(drop=True)
        at[schema.id] = np.arange(_AVERAGED).repeat(_POINTS)
        at[schema.inputs[0]] = decode_input(np.tile(times, _AVERAGED), schema.kinds[0])
        with held_back():
            risks = RiskRequest.read(processes, model.state, None, at, None).risks()
        curves = to_numpy(risks.by_cluster[cluster]).reshape(_AVERAGED, _POINTS, -1).mean(0)
        steps, seen = aalen_johansen(follow_up, len(causes), weights)
        seen = np.stack([seen, *survival_band(follow_up, len(causes), weights)])
        steps, seen = np.r_[times[0], steps], np.pad(seen, ((0, 0), (1, 0), (0, 0)))
        # The steps end with the cluster's members, and not where the last of the others leave.
        is_held = number_at_risk(follow_up, steps, shares[:, cluster])[::-1].cumsum()[::-1] >= 1
        steps, seen = style.position(steps[is_held], schema), seen[:, is_held]
        curves, seen = (1 - curves, 1 - seen) if len(causes) == 1 else (curves, seen)
        for place, panel in enumerate(panels):
            colour = style.colour(cluster)
            panel.step(steps, seen[0, :, place], c=colour, lw=0.9, where="post")
            panel.fill_between(
                steps, seen[1, :, place], seen[2, :, place], step="post", fc=colour, alpha=0.13
            )
            x = style.position(times, schema)
            panel.plot(x, curves[:, place], c=colour, lw=2.4, alpha=0.7, label=f"Cluster {cluster}")
    for cause, panel in zip(causes, panels, strict=True):
        style.label_input(panel.xaxis, schema)
        panel.set(
            ylabel="Free of the event" if len(causes) == 1 else "Cumulative incidence",
            ylim=(0, 1.02),
        )
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        panel.set_title(cause_label(cause) * (len(causes) > 1), parse_math=False)
        _write_at_risk(panel, follow_up, {int(k): shares[:, k] for k in clusters}, times, schema)
    style.legend(panels[0], "Thick: model; steps: data")
    style.label_left(panels)
    return ax


def _write_at_risk(
    ax: Axes, follow_up: FollowUp, shares: dict[int, np.ndarray], times: np.ndarray, schema: Schema
) -> None:
    """Write each cluster's number at risk under the ticks of the axis."""
    offset = style.position(np.zeros(1), schema)[0]
    ticks = ax.get_xticks()
    ticks = ticks[
        (ticks - offset >= times[0] - 0.02 * np.ptp(times)) & (ticks - offset <= times[-1])
    ]
    look: Any = {"textcoords": "offset points", "fontsize": "x-small", "annotation_clip": False}
    ax.annotate("At risk", (0, 0), (0, -36), "axes fraction", color=style.INK, **look)
    for line, (cluster, weights) in enumerate(shares.items()):
        counts = number_at_risk(follow_up, ticks - offset, weights)
        for tick, count in zip(ticks, counts, strict=True):
            place = (tick, 0), (0, -46 - 9 * line), ax.get_xaxis_transform()
            ax.annotate(f"{count:.0f}", *place, color=style.colour(cluster), ha="center", **look)


def risk(
    model: MagmaClust | Selection,
    observed: Data,
    at: Any,
    id: Hashable = None,
    *,
    level: float = 0.95,
    output: Hashable = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw an individual's measurements and forecast, beside the risk from the last one on.

    Args:
        model: A model or a selection, fitted with an `event`.
        observed: What has been measured.
        at: The time up to which to draw.
        id: The individual; it may be left out if there is only one.
        level: The probability of the bands.
        output: The output to draw, if there are several; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the two panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
        >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
        >>> ax = mc.plot.risk(model, data.head(5), at=12)
    """
    best = as_selection(model).best
    schema, processes = best.state.fitted.schema, processes_of(best)
    cohort = as_panel(observed, schema)
    if id not in cohort.ids and (id is not None or len(cohort) > 1):
        raise ValueError(f"Name an individual of `observed` as `id`, such as {cohort.ids[0]!r}.")
    one = cohort.individuals(np.array([0 if id is None else cohort.ids.get_loc(id)]))
    first, last, end = (
        one.grid[0, 0],
        one.grid[-1, 0],
        float(read_queries(at, schema).x[:, 0].max()),
    )
    window = np.linspace(last, max(end, last), _POINTS)
    frame = model.risk(one, decode_input(window, schema.kinds[0]), level=level)
    one = processes.until_last_visit(one)
    ax = style.axes(ax, (9, 3.6))
    ax.set_axis_off()
    left, right = (style.axes(ax.inset_axes((x, 0, 0.43, 1))) for x in (0, 0.57))
    with held_back():
        along = decode_input(np.linspace(first, max(end, last), 2 * _POINTS), schema.kinds[0])
        forecast(model.predict(one, along), level=level, output=output, ax=left)
    for place, (cause, rows) in enumerate(frame.groupby("Cause", sort=False)):
        x = style.position(window, schema)
        right.fill_between(x, rows["Lower"], rows["Upper"], color=style.GREY, alpha=0.25, lw=0)
        right.plot(
            x,
            rows["Risk"],
            _LINES[place % 4],
            color=style.INK,
            label=f"Risk of {cause_label(cause)}",
        )
    style.label_input(right.xaxis, schema)
    right.set(ylabel="Risk since the last measurement", ylim=(0, 1.02))
    right.yaxis.set_major_formatter(PercentFormatter(1))
    for text in right.legend(loc="upper left", fontsize="small", edgecolor="none").get_texts():
        text.set_parse_math(False)
    return ax


def risk_calibration(
    model: MagmaClust | Selection,
    data: Data,
    since: Any = None,
    at: Any = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share who had any event against their risk of it, in up to ten groups by risk.

    Args:
        model: A model or a selection, fitted with an `event`.
        data: Individuals with the event's columns; for an honest picture, new ones.
        since: The time from whose measurements risks are foretold; by default, when 30% of the
            events had happened.
        at: The end of the window; by default, when 80% had.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
        >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
        >>> ax = mc.plot.risk_calibration(model, data)
    """
    best = as_selection(model).best
    cohort = as_panel(data, schema := best.state.fitted.schema)
    follow_up = follow_up_of(processes_of(best), cohort)
    start, end = (
        usual if given is None else float(read_queries(given, schema).x[0, 0])
        for given, usual in zip((since, at), usual_window(follow_up), strict=True)
    )
    weights = sampling_weights(processes_of(best), cohort)
    landmark = Landmark.of(cohort, follow_up, start, end, weights)
    risks = window_risks(model, landmark.observed, landmark).to_numpy()
    return draw_calibration(landmark, risks, style.axes(ax, (5, 5)))


def draw_calibration(landmark: Landmark, risks: np.ndarray, ax: Axes) -> Axes:
    groups = np.array_split(np.argsort(risks, kind="stable"), int(np.clip(len(risks) // 30, 1, 10)))
    shares = [landmark.incidence(np.bincount(group, minlength=len(risks))) for group in groups]
    style.axes(ax).plot([0, 1], [0, 1], color=style.GREY, lw=1, label="Ideal")
    means = [
        np.average(risks[g], weights=(landmark.weights * np.ones(len(risks)))[g]) for g in groups
    ]
    ax.plot(means, shares, "o-", color=style.INK, label="Groups by risk")
    ax.set(xlabel="Risk foretold", ylabel="Share with an event", xlim=(0, 1), ylim=(0, 1))
    ax.legend(loc="upper left", fontsize="small", edgecolor="none")
    return ax
