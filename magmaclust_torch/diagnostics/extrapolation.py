"""Forecasts that go beyond what the training cohort can support."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ..covariates.categories import as_numbers
from ..data.columns import NUMBER, decode_input
from ..data.lookup import column_of, whose
from ..events.follow_up import first_and_last_inputs
from ..events.training import FAR_FOLLOW_UP
from ..prediction.forecast import Forecast
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.warn import warn
from .outliers import warn_of_out_of_distribution

_FAR = 0.5  # Of a training range: past that, a forecast is mostly the prior's.


def warn_of_unreliable(forecast: Forecast) -> None:
    """Warn of individuals whom no cluster fits, and of whatever is far from the training."""
    forecaster, queries = forecast.forecaster, forecast.queries
    warn_of_out_of_distribution(forecaster, forecaster.state)
    warn_of_far_data(forecaster)
    warn_of_far_queries(forecast)
    if queries.ids is not None and queries.roster is None:
        unobserved = forecaster.ids.delete(forecaster.observed)
        if known := unobserved[unobserved.isin(forecaster.state.fitted.ids)].tolist():
            warn(
                f"`at` has IDs of training individuals without rows in `observed` ({len(known):,}, "
                f"such as {known[0]!r}), so they are forecast as strangers. For their own curves, "
                "use `smooth(data, at)`; if they are new, give them new IDs."
            )


def warn_of_far_queries(forecast: Forecast) -> None:
    """Warn of inputs and outputs of which the training says little."""
    forecaster, schema = forecast.forecaster, forecast.schema
    x = to_numpy(forecast.queries.x)
    for name, kind, span, values in zip(
        schema.inputs, schema.kinds, forecaster.state.fitted.span, x.T, strict=False
    ):
        if (row := _furthest(values, span)) is not None:
            warn(
                f"The forecast reaches {_outside(name, values[row], span, kind)}. No data support "
                "it there; check the units of `at`."
            )
            break
    outputs = np.unique(x[:, -1].astype(int) if schema.n_outputs > 1 else 0)
    for output in (j for j in outputs if forecaster.state.fitted.widening[j] > 1):
        warn(
            f"{schema.outputs[output]!r} was measured in only "
            f"{forecaster.state.fitted.n_measured[output]} of the training individuals, which says "  # type: ignore[index]
            "little about how they differ. Its intervals were widened, and are still rough. Fit "
            "with more, or leave that output out."
        )


def warn_of_far_data(forecaster: Forecaster) -> None:
    """Warn of new individuals' inputs, covariates and follow-up that are far from the training."""
    record, cohort, covariates = (
        forecaster.state.fitted,
        forecaster.cohort,
        forecaster.processes.covariates,
    )
    schema = record.schema
    if cohort is not None:
        for name, kind, span, values in zip(
            schema.inputs, schema.kinds, record.span, to_numpy(cohort.x).T, strict=False
        ):
            if (row := _furthest(values, span)) is not None:
                warn(
                    f"An observation of {cohort.describe_row(row)} is at "
                    f"{_outside(name, values[row], span, kind)}. The clusters are unknown there, "
                    "so it says little. Check its units."
                )
    for name, (*span, kind) in ((covariates and covariates.coding.ranges) or {}).items():
        if any(name in table for table in forecaster.tables):
            column = column_of(forecaster.tables, name, "")
            if kind == NUMBER and column.dtype.kind not in "mM":  # Unused rows may hold anything.
                column = pd.to_numeric(column.astype(object), errors="coerce")
            if (row := _furthest(values := as_numbers(column)[0], span)) is not None:
                warn(
                    f"For {whose(column.index, row)}, {_outside(name, values[row], span, kind)}. "
                    "Its effect is extrapolated, and intervals do not allow for that. Check its "
                    "units."
                )
    if cohort is not None and (ends := forecaster.follow_up_ends) is not None:
        seen = forecaster.processes.hazard.seen
        latest = np.maximum(first_and_last_inputs(cohort)[1], seen.end)
        if (excess := ends - latest - FAR_FOLLOW_UP * (seen.end - seen.origin)).max() > 0:
            row, span = int(excess.argmax()), [seen.origin, seen.end]
            text = _outside(forecaster.processes.event.time, ends[row], span, schema.kinds[0])
            warn(f"For {whose(cohort.ids, row)}, {text}. Check its units.")


def _furthest(values: np.ndarray, span: Any) -> int | None:
    """Return the row that is furthest outside the `span`, if that is far."""
    low, high = span
    excess = np.maximum(low - values, values - high) - _FAR * (high - low) - 1e-9 * abs(high)
    return int(np.nanargmax(excess)) if (excess > 0).any() else None


def _outside(name: Hashable, value: float, span: Any, kind: str) -> str:
    text = "{:.6g}".format if kind == NUMBER else str
    first, last, found = map(text, decode_input(np.array([*span, value]), kind))
    return f"{name} = {found}, far outside the training range of {first} to {last}"
