"""Where, and for whom, a forecast is asked."""

from __future__ import annotations

from collections.abc import Callable, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.cohort import Cohort, as_panel
from ..data.columns import NUMBER, get_column
from ..data.foreign import with_default_names
from ..data.frames import names_in, other_columns, read_inputs, require, row_describer
from ..data.ids import as_index, factorize, with_id
from ..data.panel import Panel
from ..data.schema import Schema
from ..runtime.arrays import take, to_numpy
from ..runtime.warn import warn


@dataclass(frozen=True)
class Queries:
    """R points at which to forecast."""

    x: Tensor
    """(R, d), as the kernels see them."""
    labels: Callable[[], pd.DataFrame]
    """Returns the same points as the user gave them. A table costs a third of a small forecast."""
    ids: pd.Index | None
    """(R,) whose each point is; None if all are everybody's."""
    roster: pd.Index | None = None
    """The individuals in the user's order, if that is kept."""
    columns: pd.DataFrame | None = None
    """(R, ...) any covariates."""

    def rows(self, ids: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        """Return for each row of a forecast its individual among `ids`, and its point."""
        if self.ids is None:
            return np.divmod(np.arange(len(ids) * len(self.x)), len(self.x))
        return ids.get_indexer(self.ids), np.arange(len(self.x))

    def columns_at(self, points: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(index=points) if self.columns is None else self.columns.iloc[points]

    def covariates(self, ids: pd.Index) -> pd.DataFrame | None:
        """Return those by ID; rows without one speak of each of `ids`."""
        if self.columns is None or self.ids is not None:
            return None if self.columns is None else self.columns.set_axis(self.ids)
        distinct = self.columns.drop_duplicates()
        return distinct.iloc[np.tile(np.arange(len(distinct)), len(ids))].set_axis(
            ids.repeat(len(distinct))
        )


def read_queries(at: Any, schema: Schema) -> Queries:
    """Read inputs common to all, or a frame or cohort of individuals' own inputs."""
    if isinstance(at, Cohort | Panel):
        cohort = as_panel(at, schema)
        x, ids = take(cohort.x, rows := cohort.as_given()), cohort.ids[cohort.owner]
        columns = None if cohort.columns is None else cohort.columns.iloc[rows]
        return Queries(x, partial(schema.decode, to_numpy(x)), ids, cohort.roster, columns)
    if (values := _plain_numbers(at, schema)) is not None:
        x = at.double() if isinstance(at, Tensor) else torch.from_numpy(values.astype(np.float64))
        return Queries(x[:, None], partial(_as_frame, values, schema), None)
    if isinstance(at, pd.Series) and at.index.names in ([schema.id], ["ID"]):
        at = at.to_frame(schema.inputs[0])
    if isinstance(at, pd.MultiIndex) and at.names == [None] * (1 + schema.n_inputs):
        at = at.set_names([schema.id, *schema.inputs])
    at = with_id(with_default_names(at)[0], schema.id)
    frame = at if isinstance(at, pd.DataFrame) else _as_frame(at, schema)
    if frame.empty:
        raise ValueError("`at` has no rows. Give at least one input to forecast at.")
    resolved = names_in(frame, schema)
    ids = get_column(frame, resolved.id, "id") if resolved.id in frame.columns else None
    if ids is not None:
        require(ids.notna().to_numpy(), True, resolved.id, row_describer(frame, None))
    values, kinds = read_inputs(frame, resolved.inputs, row_describer(frame, ids), True)
    schema.check_inputs(kinds)
    x = at.double().reshape(values.shape) if isinstance(at, Tensor) else torch.from_numpy(values)
    labels = frame[list(resolved.inputs)].set_axis(list(schema.inputs), axis=1)

    rows = np.arange(len(frame))
    if schema.n_outputs > 1:
        if resolved.output_label in frame.columns:
            output = schema.output_indices(get_column(frame, resolved.output_label, "output_id"))
        else:
            output, rows = np.divmod(np.arange(schema.n_outputs * len(rows)), len(rows))
        x = torch.cat([take(x, rows), torch.from_numpy(output[:, None]).to(x)], dim=1)
        labels = labels.iloc[rows].copy()
        labels[schema.output_label] = pd.Index(schema.outputs)[output]
    owners, others = None if ids is None else as_index(ids)[rows], other_columns(frame, resolved)
    columns = None if others is None else others.iloc[rows]
    return Queries(x, partial(labels.reset_index, drop=True), owners, None, columns)


def _plain_numbers(at: Any, schema: Schema) -> np.ndarray | None:
    """Return a copy of `at` if it lists finite numbers, for one input and one output."""
    if (
        schema.kinds != (NUMBER,)
        or schema.n_outputs > 1
        or not isinstance(at, list | np.ndarray | Tensor)
    ):
        return None
    if isinstance(at, list) and not all(type(value) in (int, float) for value in at):
        return None
    values = np.array(to_numpy(at) if isinstance(at, Tensor) else at)
    is_plain = values.ndim == 1 and len(values) and values.dtype.kind in "iuf"
    return values if is_plain and np.isfinite(values).all() else None


def _as_frame(at: Any, schema: Schema) -> pd.DataFrame:
    if at is None or isinstance(at, str | dict):
        raise ValueError(
            f"`at` must be inputs to forecast at, or a DataFrame of {schema.id!r} and "
            f"{list(schema.inputs)}, not {at!r}."
        )
    values = to_numpy(at) if isinstance(at, Tensor) else at
    if np.ndim(values) == 0:
        values = [values.item() if isinstance(values, np.ndarray) else values]
    shape = np.shape(values)
    if len(shape) > 2 or (shape[1] if len(shape) == 2 else 1) != schema.n_inputs:
        raise ValueError(
            f"`at` has shape {shape}, but the model's inputs have dimension {schema.n_inputs}: "
            f"{list(schema.inputs)}. Pass an array of shape (n, {schema.n_inputs}) or a DataFrame."
        )
    frame = pd.DataFrame(values) if len(shape) == 2 else pd.Series(values).to_frame()
    return frame.set_axis(list(schema.inputs), axis=1)


def individuals(
    observed: Any, cohort: Panel | None, queries: Queries, log_weights: Any, schema: Schema
) -> pd.Index:
    """Return the IDs of everybody observed or asked about: sorted, unless their order is kept."""
    if cohort is None and queries.ids is not None:
        return factorize(queries.ids)[1] if queries.roster is None else queries.roster
    if cohort is None:  # Only the weights, if anything, tell people apart.
        if isinstance(log_weights, pd.DataFrame):
            return factorize(log_weights.index)[1]
        return (
            pd.RangeIndex(len(log_weights)) if isinstance(log_weights, Sized) else pd.Index(["new"])
        )
    known, observed = cohort.everybody, with_id(with_default_names(observed)[0], schema.id)
    if isinstance(observed, pd.DataFrame) and len(observed) != len(cohort.y):
        # Someone whose outputs are all missing still gets a forecast.
        known = factorize(observed[names_in(observed, schema).id])[1]
    if queries.ids is None or not len(unknown := queries.ids[~queries.ids.isin(known)].unique()):
        return known
    warn(
        f"{len(unknown)} individuals in `at`, such as {unknown[:1].tolist()[0]!r}, are not in "
        f"`observed`, whose IDs look like {known[:1].tolist()[0]!r}. They are forecast as not yet "
        "measured."
    )
    return factorize(known.append(unknown), sort=cohort.roster is None)[1]
