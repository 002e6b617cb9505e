"""The cohort: every individual's observations, checked and in one canonical order."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .frames import names_in, read_rows
from .grid import pool
from .ids import as_index, factorize
from .schema import OUTPUT_ID, Names, Schema


class Cohort:
    """The observations of M individuals, T in all. Build one with `from_frame` or `from_tensors`.

    Attributes:
        ids: The M distinct IDs, sorted. Arrays with a row per individual follow this order.
        x: (T, d) float64 inputs, sorted by individual and then by input. Dates and durations
            are in days. With several outputs, a further column holds the output's index.
        y: (T,) float64 outputs.
    """

    def __init__(
        self, schema: Schema, ids: Any, x: Tensor, y: Tensor, noise_variance: Tensor | None
    ) -> None:
        owner, distinct = factorize(ids)
        self._grid, index = pool(to_numpy(x))
        key = owner * len(self._grid) + index
        order = np.argsort(key, kind="stable")
        if (np.diff(key[order]) == 0).any():
            order = np.lexsort((to_numpy(y), key))
        self.ids = distinct.rename(schema.id)
        self.x, self.y = take(x, order), take(y, order)
        self._noise_variance = None if noise_variance is None else take(noise_variance, order)
        self._schema = schema
        self._owner, self._grid_index = owner[order], index[order]
        self._lengths = np.bincount(owner)
        self._starts = self._lengths.cumsum() - self._lengths

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        id: Hashable = "ID",
        inputs: Names = "Input",
        output: Names = "Output",
        *,
        output_id: Hashable | None = None,
        noise_variance: Names | None = None,
    ) -> Cohort:
        """Read a frame in long form. Rows without an output are dropped, with a warning.

        Args:
            frame: The data, with rows in any order. It is left unchanged.
            id: The column that identifies the individual.
            inputs: One column or a list: numbers, dates or durations.
            output: The measured column, or a list of several outputs with gaps anywhere.
            output_id: The column that names the output, if several share one `output` column.
            noise_variance: For each column of `output`, a column of known error variances that
                add to the learnt noise.
        """
        return read_frame(frame, Schema.asked(id, inputs, output, output_id, noise_variance))

    @classmethod
    def from_tensors(
        cls, x: Any, y: Any, ids: Any, *, output_id: Any = None, noise_variance: Any = None
    ) -> Cohort:
        """Build a cohort from tensors or arrays, keeping their autograd graph.

        Args:
            x: (T,) or (T, d) inputs.
            y: (T,) outputs, or (T, O) for several outputs with NaN in the gaps.
            ids: (T,) IDs.
            output_id: (T,) names of the outputs, if several share a `y` of shape (T,).
            noise_variance: Known error variances, in the shape of `y`.
        """
        x, y = _as_columns(x, "x"), _as_columns(y, "y")
        labels = {"ID": ids} if output_id is None else {"ID": ids, OUTPUT_ID: output_id}
        blocks = {"Input": x, "Output": y}
        if noise_variance is not None:
            blocks["Variance"] = _as_columns(noise_variance, "noise_variance")
        sizes = {name: len(values) for name, values in (labels | blocks).items()}
        if len(set(sizes.values())) > 1 or any(getattr(v, "ndim", 1) != 1 for v in labels.values()):
            raise ValueError(
                f"Every argument needs one entry for each observation, and `ids` one dimension, "
                f"but the lengths are {sizes}."
            )
        # The checks are those of a frame; the tensors are then indexed, which keeps the graph.
        columns: dict[str, Any] = {name: as_index(values) for name, values in labels.items()}
        headers = {stem: _headers(stem, block.shape[1]) for stem, block in blocks.items()}
        for stem, block in blocks.items():
            columns.update(zip(headers[stem], to_numpy(block).T, strict=True))
        schema = Schema(
            inputs=headers["Input"],
            values=headers["Output"],
            output_id=None if output_id is None else OUTPUT_ID,
            noise_variance=headers.get("Variance", ()),
        )
        rows = read_rows(pd.DataFrame(columns), schema)
        x = take(x, rows.source // y.shape[1])
        if rows.schema.n_outputs > 1:
            x = torch.cat([x, torch.from_numpy(rows.x[:, -1:]).to(x)], dim=1)
        variance = blocks.get("Variance")
        variance = None if variance is None else take(variance.flatten(), rows.source)
        return cls(rows.schema, rows.ids, x, take(y.flatten(), rows.source), variance)

    def to_frame(self) -> pd.DataFrame:
        """Return the observations in long form, under their own column names."""
        schema = self._schema
        frame = schema.decode(to_numpy(self.x))
        frame.insert(0, schema.id, self.ids[self._owner])
        wide = len(schema.values) > 1
        frame["Output" if wide else schema.values[0]] = to_numpy(self.y)
        if self._noise_variance is not None:
            frame["Variance" if wide else schema.noise_variance[0]] = to_numpy(self._noise_variance)
        return frame

    def __len__(self) -> int:
        """Return the number of individuals."""
        return len(self.ids)

    def __repr__(self) -> str:
        return (
            f"Cohort({len(self)} individuals, {len(self.y)} observations, "
            f"inputs={list(self._schema.inputs)}, outputs={list(self._schema.outputs)})"
        )

    @property
    def _has_graph(self) -> bool:
        return any(
            isinstance(value, Tensor) and value.requires_grad for value in vars(self).values()
        )

    def _detached(self) -> Cohort:
        """Return the same observations without their autograd graph."""
        cohort = copy.copy(self)
        for name, value in vars(self).items():
            setattr(cohort, name, value.detach() if isinstance(value, Tensor) else value)
        return cohort

    def _rows(self, rows: np.ndarray) -> Cohort:
        """Return the cohort of the rows at these positions."""
        variance = None if self._noise_variance is None else take(self._noise_variance, rows)
        ids = self.ids[self._owner[rows]]
        return Cohort(self._schema, ids, take(self.x, rows), take(self.y, rows), variance)

    def _individuals(self, positions: np.ndarray) -> Cohort:
        """Return the cohort of the individuals at these positions."""
        lengths = self._lengths[positions]
        shifts = self._starts[positions] - (lengths.cumsum() - lengths)
        return self._rows(np.arange(lengths.sum()) + np.repeat(shifts, lengths))

    def _output_index(self) -> np.ndarray:
        """Return (T,) the output that each observation measures."""
        if self._schema.n_outputs == 1:
            return np.zeros(len(self.y), dtype=int)
        return self._grid[self._grid_index, -1].astype(int)

    def _conform(self, schema: Schema) -> Cohort:
        """Return this cohort with inputs and outputs in the order of a model's `schema`."""
        own, x = self._schema, self.x[:, : self._schema.n_inputs]
        kinds = own.kinds
        if own.inputs != schema.inputs and set(own.inputs) == set(schema.inputs):
            order = [own.inputs.index(name) for name in schema.inputs]
            x, kinds = take(x.T, np.array(order)).T, tuple(kinds[j] for j in order)
        elif own.outputs == schema.outputs or own.n_outputs == schema.n_outputs == 1:
            if own.output_id is not None and schema.output_id is not None:
                schema.output_indices(own.outputs)
            schema.check_inputs(kinds)
            return self
        schema.check_inputs(kinds)
        if max(own.n_outputs, schema.n_outputs) > 1:
            index = schema.output_indices(own.outputs)[self._output_index()]
            x = torch.cat([x, torch.from_numpy(index[:, None]).to(x)], dim=1)
        if self._noise_variance is not None and not schema.noise_variance:
            schema = replace(schema, noise_variance=own.noise_variance)
        return Cohort(schema, self.ids[self._owner], x, self.y, self._noise_variance)


Data: TypeAlias = Cohort | pd.DataFrame


def as_cohort(data: Data, schema: Schema | None = None) -> Cohort:
    """Return `data` as a cohort; given a model's `schema`, one that the model can read."""
    if not isinstance(data, Cohort):
        known = schema is not None and isinstance(data, pd.DataFrame)
        found = names_in(data, schema) if schema is not None and known else Schema()
        data = read_frame(data, found)
    return data if schema is None else data._conform(schema)


def read_frame(frame: pd.DataFrame, names: Schema) -> Cohort:
    """Read the columns that `names` lists."""
    rows = read_rows(frame, names)
    variance = None if rows.noise_variance is None else torch.from_numpy(rows.noise_variance)
    return Cohort(
        rows.schema, rows.ids, torch.from_numpy(rows.x), torch.from_numpy(rows.y), variance
    )


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the values of `tensor` on the host."""
    return tensor.detach().cpu().numpy()


def take(tensor: Tensor, positions: np.ndarray) -> Tensor:
    """Index the first axis with an array of any shape, keeping the graph."""
    index = torch.from_numpy(np.ascontiguousarray(positions).ravel()).to(tensor.device)
    return tensor.index_select(0, index).view(*positions.shape, *tensor.shape[1:])


def as_float64(values: Any, argument: str) -> Tensor:
    """Return a tensor or array of real numbers as a float64 tensor."""
    if isinstance(values, Tensor) and not values.is_complex():
        return values.double()
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError(f"it holds {array.dtype}")
        return torch.from_numpy(array.astype(np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{argument}` must be an array of real numbers: {error}.") from None


def _as_columns(values: Any, argument: str) -> Tensor:
    tensor = as_float64(values, argument)
    if tensor.ndim not in (1, 2):
        raise ValueError(f"`{argument}` must have shape (T,) or (T, n), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[:, None]


def _headers(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}_{j + 1}" for j in range(count))
