"""From the arguments of `predict` and `smooth` to a forecast."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from ..data.cohort import Data, as_panel
from ..data.panel import Panel
from ..data.tables import read_log_weights
from ..prediction.forecast import Forecast
from ..prediction.forecaster import Forecaster
from ..prediction.queries import Queries, individuals, read_queries
from ..prediction.slopes import SlopeForecast, check_derivative
from .base import ModelBase, processes_of


class Request(NamedTuple):
    """Who is to be forecast, where and from what. It serves all the members of an average."""

    cohort: Panel | None
    queries: Queries
    ids: pd.Index
    log_weights: Any

    @classmethod
    def read(
        cls, model: ModelBase, observed: Data | None, at: Any, log_weights: Any = None
    ) -> Request:
        schema = model.state.fitted.schema
        cohort = None if observed is None else as_panel(observed, schema, may_be_empty=True)
        queries = read_queries(at, schema)
        return cls(
            cohort,
            queries,
            individuals(observed, cohort, queries, log_weights, schema),
            log_weights,
        )


def forecast(
    model: ModelBase,
    request: Request,
    noise: bool,
    update_memberships: bool = True,
    scale: float | None = None,
    derivative: int = 0,
    kind: type[Forecaster] = Forecaster,
) -> Forecast:
    """Return what is behind `model.predict`, with any `scale` in place of its `variance_scale`."""
    check_derivative(derivative)
    (cohort, queries, ids, log_weights), processes = request, processes_of(model)
    # So that joint distributions that are asked for later belong to this same forecast.
    processes = (processes.in_float64() if derivative else processes).frozen()
    weights = read_log_weights(log_weights, ids, model.n_clusters, processes.device)
    others, scale = None, scale or model.state.fitted.variance_scale
    if processes.covariates is not None:  # Even an empty table, so that what it lacks is named.
        others = pd.DataFrame() if (table := queries.covariates(ids)) is None else table
    forecaster = kind(processes, model.state, cohort, ids, weights, update_memberships, others)
    if derivative:
        return SlopeForecast(forecaster, queries, scale, model.individual_process.dtype)
    return Forecast.make(forecaster, queries, noise, scale)
