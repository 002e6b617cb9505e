"""Forecasts that go beyond what the training cohort can support."""

from __future__ import annotations

import numpy as np

from ..data.arrays import to_numpy
from ..prediction.forecast import Forecast
from ..runtime.warn import warn
from .outliers import warn_of_out_of_distribution

_FAR = 0.5  # Of an input's training range: past that, a forecast is mostly the prior's.


def warn_of_unreliable(forecast: Forecast) -> None:
    """Warn of individuals whom no cluster fits, and of inputs far from those of the training."""
    state, schema = forecast.forecaster.state, forecast.schema
    warn_of_out_of_distribution(forecast.forecaster, state)
    low, high = span = np.transpose(state.fitted.span)
    x = to_numpy(forecast.queries.x)[:, : schema.n_inputs]
    excess = np.maximum(low - x, x - high) - _FAR * (high - low) - 1e-9 * np.abs(high)
    if (excess > 0).any():
        axis = int((excess > 0).any(0).argmax())
        points = np.vstack([span, x[excess[:, axis].argmax()]])
        first, last, asked = schema.decode(np.c_[points, np.zeros(3)])[schema.inputs[axis]]
        text = "{:.6g}".format if isinstance(asked, float) else str
        warn(
            f"The forecast reaches {schema.inputs[axis]} = {text(asked)}, far outside the training "
            f"range of {text(first)} to {text(last)}. No data support it there; check the units "
            "of `at`."
        )
