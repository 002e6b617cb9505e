"""What covariates do."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from ..data.cohort import Data, as_panel
from ..data.ids import from_json
from ..data.lookup import all_rows
from ..data.sampling import evenly
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.coefficients import with_causes
from ..runtime.arrays import to_numpy
from . import style

_TITLES = {
    "membership": "Log odds of a cluster, against cluster {}",
    "effects": "Shift of the output",
    "cluster_effects": "Shift of the output",
    "event": "Log hazard ratio",
}
_AVERAGED = 300  # Individuals over whose other covariates a probability is averaged.
_STEPS = 60


def coefficients(
    model: MagmaClust,
    data: Data | None = None,
    *,
    parts: Sequence[str] | None = None,
    reference: Any = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot: each coefficient with its 95% interval.

    Log odds and shifts of the output have a panel each. What is unknown is marked so.

    Args:
        model: A model fitted with covariates.
        data: As in `MagmaClust.coefficients`.
        parts: Which of "membership", "effects", "cluster_effects" and "event" to draw.
        reference: Likewise.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes, whose `child_axes` are the panels.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate().eval("age = 40 + ID")
        >>> ax = mc.plot.coefficients(mc.MagmaClust(3, effects="age").fit(data))
    """
    _covariates(model, None)
    table = model.coefficients(data, reference=reference)
    table = table[
        table["part"].isin(set(_TITLES) & set(parts or _TITLES)) & (table["term"] != "Intercept")
    ]
    table = with_causes(table)
    if table.empty:
        raise ValueError(f"There are no coefficients of {parts or list(_TITLES)} to draw.")
    groups = [group for _, group in table.groupby(table["part"].map(_TITLES), sort=False)]
    ax, top = style.axes(ax, (7.5, 0.3 * len(table) + 1.1 * len(groups))), 1.0
    ax.set_axis_off()
    row = 1 / (len(table) + 3.5 * len(groups) - 2.5)
    for group in groups:
        height = row * (len(group) + 1)
        _forest(style.axes(ax.inset_axes((0, top - height, 1, height))), group, reference)
        top -= height + 2.5 * row
    return ax


def membership(model: MagmaClust, data: Data, covariate: str, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's probability against a covariate, before any measurement.

    Args:
        model: A model fitted with `membership`.
        data: The individuals over whose other covariates it is averaged.
        covariate: A column of the formula.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate().eval("age = 40 + ID")
        >>> ax = mc.plot.membership(mc.MagmaClust(3, membership="age").fit(data), data, "age")
    """
    covariates, cohort = _covariates(model, covariate), as_panel(data, model.state.fitted.schema)
    people = covariates.coding.people(tables := all_rows(cohort), cohort.ids)
    covariates.traits(tables, cohort.ids)  # For its checks.
    levels = covariates.coding.designs["membership"].levels.get(covariate)
    seen = people[covariate].dropna()
    if levels is None and seen.nunique() > 2:
        values = [
            seen.min() + (seen.max() - seen.min()) * share for share in np.linspace(0, 1, _STEPS)
        ]
    else:
        values = sorted(seen.unique()) if levels is None else list(map(from_json, levels))
    sample = people.iloc[evenly(np.arange(len(people)), _AVERAGED)]
    grid = pd.concat([sample.assign(**{covariate: value}) for value in values], ignore_index=True)
    with torch.no_grad():
        shares = covariates.log_odds(covariates.traits([grid], grid.index)).softmax(1)
    shares, ax = to_numpy(shares).reshape(len(values), len(sample), -1).mean(1), style.axes(ax)
    is_curve, width = len(values) == _STEPS and levels is None, 0.8 / model.n_clusters
    for cluster, probabilities in enumerate(shares.T):
        look: dict[str, Any] = {"color": style.colour(cluster), "label": f"Cluster {cluster}"}
        if is_curve:
            ax.plot(values, probabilities, lw=2.2, **look)
        else:
            ax.bar(
                np.arange(len(values)) - 0.4 + (cluster + 0.5) * width, probabilities, width, **look
            )
    if is_curve:
        ax.plot(sample[covariate], np.full(len(sample), 0.015), "|", color=style.GREY, alpha=0.5)
    else:
        ax.set_xticks(range(len(values)), list(map(str, values)), parse_math=False)
    ax.set(ylim=(0, 1), ylabel="Probability of the cluster")
    ax.set_xlabel(covariate, parse_math=False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", frameon=False)
    return ax


def _covariates(model: MagmaClust, name: str | None) -> Any:
    _ = model.state.fitted
    covariates = processes_of(model).covariates
    formulas = {} if covariates is None else covariates.coding.formulas
    if not formulas and processes_of(model).hazard is None:
        raise ValueError("The model has no covariates. Fit it with `membership` or `effects`.")
    known = formulas["membership"].columns if "membership" in formulas else ()
    if name is not None and name not in known:
        raise ValueError(f"{name!r} is not in the model's `membership`. Choose from {list(known)}.")
    return covariates


def _forest(ax: Axes, table: pd.DataFrame, reference: Any) -> None:
    table = table.iloc[np.argsort(pd.factorize(table["term"])[0], kind="stable")]
    names = []
    for place, row in enumerate(table.itertuples()):
        is_shared = pd.isna(row.cluster)
        colour = style.INK if is_shared else style.colour(int(row.cluster))
        if np.isnan(row.estimate):
            ax.text(
                0.02,
                place,
                "unknown",
                transform=ax.get_yaxis_transform(),
                va="center",
                color=colour,
            )
        else:
            ax.plot([row.lower, row.upper], [place, place], color=colour, lw=2)
            ax.plot(row.estimate, place, "o", color=colour)
        names.append(row.term if is_shared else f"{row.term}, cluster {row.cluster}")
    ax.axvline(0, color=style.GREY, lw=1, ls="--", zorder=0)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    title = _TITLES[table["part"].iloc[0]].format(reference)
    is_latent = "scale" in table and table["scale"].iloc[0] == "latent"
    scale = ", on the latent scale" * is_latent
    ax.set(ylim=(len(names), -1), xlabel=f"{title}{scale} (95% interval)")
