"""Where, and by how much, the clusters differ: a picture and a few sentences."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.panel import Panel
from ..diagnostics.bands import bands, stands_for_training
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.plain_language import number
from ..runtime.arrays import to_numpy
from . import pictures

_POINTS, _OUTPUTS = 61, 3
_NEAREST = 30  # The fewest measurements from which the spread at an input is taken.


class _Curves(NamedTuple):
    """One output's means, in the data's units, at a inputs."""

    name: Hashable
    x: np.ndarray
    means: np.ndarray
    """(K, a), like their variances."""
    variances: np.ndarray
    spread: np.ndarray
    """(a,) the standard deviation of the measurements around their own cluster's mean."""


def differences_section(model: MagmaClust, cohort: Panel) -> dict[str, Any] | None:
    schema, full = cohort.schema, np.setdiff1d(range(model.n_clusters), model.state.empty_clusters)
    if len(full) < 2 or schema.n_inputs > 1 or not model.state.fitted.ids.equals(cohort.ids):
        return None
    measured = {schema.outputs[j] for j in np.unique(cohort.output_index())}
    names = [name for name in pictures.leading_outputs(model) if name in measured][:_OUTPUTS]
    curves, shares = _curves(model, cohort, names), to_numpy(model.proportions.double())

    def draw(own: _Curves, plot: Any, ax: Any) -> None:
        weights = np.eye(len(shares))[full] - shares
        gaps, stds = weights @ own.means, np.sqrt(weights**2 @ own.variances)
        plot.outputs.differences(
            own.x,
            dict(zip(full, zip(gaps, stds, strict=True), strict=True)),
            own.spread,
            own.name,
            schema,
            ax,
        )

    size = (9, 3.6) if len(curves) == 1 else (4.5, 3.2)
    return {
        "sentences": [_in_words(own, full, cohort) for own in curves],
        "picture": pictures.embedded([partial(draw, own) for own in curves], size),
    }


def _curves(model: MagmaClust, cohort: Panel, names: list[Hashable]) -> list[_Curves]:
    schema, x, y = cohort.schema, to_numpy(cohort.x[:, 0]), to_numpy(cohort.y)
    places = schema.output_indices(names)
    rows = [np.flatnonzero(cohort.output_index() == place) for place in places]
    grids = [np.linspace(x[own].min(), x[own].max(), _POINTS) for own in rows]
    at = np.c_[np.concatenate(grids), places.repeat(_POINTS)][:, : 1 + (schema.n_outputs > 1)]
    training = cohort if stands_for_training(cohort, model.state) else None
    tables = bands(processes_of(model), model.state, training, torch.from_numpy(at), 0.95)[:2]
    means, variances = (np.split(table, len(names), 1) for table in tables)
    labels, result = to_numpy(model.state.memberships).argmax(1)[cohort.owner], []
    for name, own, grid, mean, variance in zip(names, rows, grids, means, variances, strict=True):
        fitted = np.array([np.interp(x[own], grid, curve) for curve in mean])
        errors = np.abs(y[own] - fitted[labels[own], np.arange(len(own))])
        spread = []
        for distance in (np.abs(x[own] - point) for point in grid):
            reach = np.sort(distance)[min(_NEAREST, len(own)) - 1]
            near = errors[distance <= max(reach, (grid[1] - grid[0]) / 2)]
            # A typing error must not decide it.
            spread.append(np.sqrt(np.square(near.clip(max=np.quantile(near, 0.99))).mean()))
        result.append(_Curves(name, grid, mean, variance, np.array(spread).clip(1e-300)))
    return result


def _in_words(curves: _Curves, full: np.ndarray, cohort: Panel) -> str:
    means, columns = curves.means[full], np.arange(len(curves.x))
    high, low = full[means.argmax(0)], full[means.argmin(0)]
    gaps, errors = np.ptp(means, axis=0), np.sqrt(curves.variances[[high, low], columns].sum(0))
    # Where a cluster has no members, its curve is a guess.
    most, least = ((gaps - 2 * errors) / curves.spread).argmax(), (gaps / curves.spread).argmin()

    def there(place: int) -> str:
        schema = cohort.schema
        value = schema.decode(np.array([[curves.x[place], 0]])).iloc[0, 0]
        value = value.round("D") if hasattr(value, "day") else value
        return f"{schema.inputs[0]} {number(value, 3)}"

    def size(place: int) -> str:
        return f"{number(gaps[place], 2)}, or {gaps[place] / curves.spread[place]:.1f} times"

    return (
        f"In {curves.name}, the clusters differ most at {there(most)}: cluster {high[most]} lies "
        f"above cluster {low[most]} by {size(most)} the spread of individuals within a cluster. "
        f"They differ least at {there(least)}, by {size(least)} that spread. The typical "
        f"difference is {np.median(gaps / curves.spread):.1f} times the spread."
    )
