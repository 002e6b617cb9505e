"""What covariates add to the rows of a forecast."""

from __future__ import annotations

import numpy as np
import pandas as pd
from torch import Tensor

from ..data.columns import first_true
from ..data.lookup import by_individual, column_of, whose, with_inputs
from ..runtime.arrays import take, to_numpy
from .forecaster import Forecaster
from .queries import Queries


def shifts(
    forecaster: Forecaster, queries: Queries, owner: np.ndarray, query: np.ndarray
) -> Tensor | float:
    """Return (1 or K, R) for the rows of these individuals (R,) and points (R,)."""
    covariates, schema = forecaster.processes.covariates, forecaster.state.fitted.schema
    if covariates is None or not covariates.coding.shift_columns:
        return 0.0
    x = take(queries.x, query)
    rows = with_inputs(queries.columns_at(query), to_numpy(x), schema, forecaster.ids[owner])
    for name, part in covariates.coding.shift_columns.items():
        column = column_of([rows], name, part) if name in rows else pd.Series([None] * len(rows))
        if not (gaps := column.isna().to_numpy()).any():
            continue
        values, varies = np.array(column, dtype=object), np.ones(len(forecaster.ids), dtype=bool)
        if name in covariates.coding.baseline:
            known, varies = by_individual(column_of(forecaster.tables, name, part), forecaster.ids)
            values[gaps] = known.to_numpy(dtype=object)[owner[gaps]]
        if (row := first_true(gaps & varies[owner])) is not None:
            raise ValueError(
                f"Column {name!r} varies in time, and `at` lacks its value for "
                f"{whose(rows.index, row)}. Pass `at` as a table with {name!r} at each input."
            )
        rows[name] = values
    return covariates.shift(covariates.design(rows, x, schema))
