"""A cohort as the package works with it: checked observations in one canonical order."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..runtime.arrays import take, to_numpy
from ..runtime.warn import recorded
from .added_rows import AddedRows
from .censoring import WORDS
from .frames import other_columns, read_rows
from .grid import pool
from .ids import as_index, factorize
from .schema import Schema
from .screening import screen


class Panel:
    """T observations of M individuals, sorted by individual and then by input.

    Attributes:
        ids: The M distinct IDs: sorted, or in the order of the `roster`.
        roster: If the user's order is kept, their IDs in it, with any who have no observations.
        is_anonymous: Whether the IDs are only row numbers, which other batches have too.
        x: (T, d) inputs; with several outputs, the last column is the output's index.
        y: (T,) outputs.
        noise_variance: (T,) known error variances, or None.
        censoring: (T,) -1 for "this or below", 1 for "this or above"; None if all are 0.
        labels: (T,) the rows of the user's frame, if they are known.
        grid: (N, d) the distinct inputs, and `grid_index` (T,) each row's position in them.
        owner: (T,) each row's individual, whose rows are `lengths` (M,) from `starts` (M,).
        columns: (T, ...) whatever else the user's table held, for formulas; or None.
        unmeasured: Likewise for its rows without an output, indexed by ID.
        arrival: With a `roster`, (T,) numbers that put each individual's rows in the user's order.
        notes: What was left out, or doubtful, when it was read.
        codings: What was learnt of the covariates from the cohort that this is a sample of.
        nested_in: The column of the centres, whose members any sample keeps together.
        design, traits, weights, known: What a model's `Covariates` have read from those.
        added: Any rows that are no measurements, and `measured` the positions of the others.
    """

    censoring: Tensor | None = None
    labels: pd.Index | None = None
    roster: pd.Index | None = None
    is_anonymous = False
    arrival: np.ndarray | None = None
    columns: pd.DataFrame | None = None
    unmeasured: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()
    codings: tuple[Any, ...] = ()
    nested_in: str | None = None
    design: Tensor | None = None
    traits: Tensor | None = None
    weights: Tensor | None = None
    known: Tensor | None = None
    added: AddedRows | None = None
    measured: np.ndarray | slice = slice(None)

    def __init__(
        self,
        schema: Schema,
        ids: Any,
        x: Tensor,
        y: Tensor,
        noise_variance: Tensor | None,
        censoring: Tensor | None = None,
        labels: pd.Index | None = None,
        roster: pd.Index | None = None,
        columns: pd.DataFrame | None = None,
        arrival: np.ndarray | None = None,
    ) -> None:
        if roster is None:
            owner, distinct = factorize(ids)
        else:
            present, owner = np.unique(roster.get_indexer(ids), return_inverse=True)
            distinct, self.roster = roster[present], roster.rename(schema.id)
        self.grid, index = pool(to_numpy(x))
        key = owner * len(self.grid) + index
        order = np.argsort(key, kind="stable")
        if (np.diff(key[order]) == 0).any():
            order = np.lexsort((to_numpy(y), key))
        self.ids = distinct.rename(schema.id)
        self.x, self.y = take(x, order), take(y, order)
        self.noise_variance = None if noise_variance is None else take(noise_variance, order)
        self.censoring = (
            take(censoring, order) if censoring is not None and censoring.any() else None
        )
        self.labels = None if labels is None else labels[order]
        self.columns = None if columns is None else columns.iloc[order].reset_index(drop=True)
        self.schema, self.arrival = schema, None if arrival is None else arrival[order]
        self.owner, self.grid_index = owner[order], index[order]
        self.lengths = np.bincount(owner)
        self.starts = self.lengths.cumsum() - self.lengths

    def to_frame(self) -> pd.DataFrame:
        """Return the observations in long form, under their own column names."""
        schema = self.schema
        frame = schema.decode(to_numpy(self.x))
        frame.insert(0, schema.id, self.ids[self.owner])
        wide = len(schema.values) > 1
        frame["Output" if wide else schema.values[0]] = to_numpy(self.y)
        if self.noise_variance is not None:
            frame["Variance" if wide else schema.noise_variance[0]] = to_numpy(self.noise_variance)
        if self.censoring is not None:
            name = "Censored" if wide or not schema.censored else schema.censored[0]
            frame[name] = WORDS[to_numpy(self.censoring) + 1]
        return frame

    def as_given(self) -> np.ndarray:
        """Return (T,) the positions of the rows as the user sees them."""
        if self.arrival is None:
            return np.arange(len(self.y))
        return np.lexsort((self.arrival, self.owner))

    def describe_row(self, row: int) -> str:
        """Name a row and its individual, for an error message."""
        who = f"individual {self.ids[[self.owner[row]]].tolist()[0]!r}"
        if self.labels is not None:
            return f"{who} (row {self.labels[row]})"
        return f"{who} (observation {row - self.starts[self.owner[row]] + 1} in order of input)"

    def __len__(self) -> int:
        """Return the number of individuals."""
        return len(self.ids)

    @property
    def everybody(self) -> pd.Index:
        """The IDs that results and weights have a row for."""
        return self.ids if self.roster is None else self.roster

    @property
    def has_graph(self) -> bool:
        return any(
            isinstance(value, Tensor) and value.requires_grad for value in vars(self).values()
        )

    def detached(self) -> Panel:
        """Return the same observations without their autograd graph."""
        cohort = copy.copy(self)
        for name, value in vars(self).items():
            setattr(cohort, name, value.detach() if isinstance(value, Tensor) else value)
        return cohort

    def rows(self, rows: np.ndarray, ids: Any = None) -> Panel:
        """Return the cohort of the rows at these positions, under their own IDs or `ids`."""
        x, y = take(self.x, rows), take(self.y, rows)
        known, sides = (
            None if t is None else take(t, rows) for t in (self.noise_variance, self.censoring)
        )
        labels = None if self.labels is None else self.labels[rows]
        columns = None if self.columns is None else self.columns.iloc[rows]
        if ids is not None:
            sample = Panel(self.schema, ids, x, y, known, sides, labels, None, columns)
            sample.codings = self.codings
            return sample
        owner = self.owner[rows]
        roster = None if self.roster is None else self.ids[np.unique(owner)]
        rest = labels, roster, columns, None if self.arrival is None else self.arrival[rows]
        return self._named_alike(Panel(self.schema, self.ids[owner], x, y, known, sides, *rest))

    def _named_alike(self, other: Panel) -> Panel:
        other.is_anonymous, other.unmeasured = self.is_anonymous, self.unmeasured
        other.notes, other.codings, other.nested_in = self.notes, self.codings, self.nested_in
        return other

    def individuals(self, positions: np.ndarray) -> Panel:
        """Return the cohort of the individuals at these positions."""
        return self.rows(self.rows_of(positions))

    def resampled(self, positions: np.ndarray) -> Panel:
        """Do likewise with repeats, numbering the individuals in the order of `positions`."""
        ids = pd.Index(np.repeat(np.arange(len(positions)), self.lengths[positions]))
        return self.rows(self.rows_of(positions), ids)

    def rows_of(self, positions: np.ndarray) -> np.ndarray:
        lengths = self.lengths[positions]
        shifts = self.starts[positions] - (lengths.cumsum() - lengths)
        return np.arange(lengths.sum()) + np.repeat(shifts, lengths)

    def only(self, rows: np.ndarray) -> Panel:
        """Return what chunks are made of, at sorted `rows`; everybody keeps its place."""
        other = copy.copy(self)
        for name in ("x", "y", "noise_variance", "censoring", "design"):
            setattr(other, name, None if (v := getattr(self, name)) is None else take(v, rows))
        other.owner, other.grid_index = self.owner[rows], self.grid_index[rows]
        other.lengths = np.bincount(other.owner, minlength=len(self))
        other.starts = other.lengths.cumsum() - other.lengths
        return other

    def places(self) -> np.ndarray:
        """Return (T,) each row's place among its individual's, from 0."""
        return np.arange(len(self.y)) - self.starts[self.owner]

    def output_index(self) -> np.ndarray:
        """Return (T,) the output that each observation measures."""
        if self.schema.n_outputs == 1:
            return np.zeros(len(self.y), dtype=int)
        return self.grid[self.grid_index, -1].astype(int)

    def with_outputs(self, outputs: Any) -> Panel:
        """Return this cohort under declared `outputs`, which may hold more than it has."""
        if outputs is None:
            return self
        names = tuple(pd.Index(outputs).tolist()) if pd.api.types.is_list_like(outputs) else ()
        if self.schema.output_id is None or not names or len(set(names)) < len(names):
            raise ValueError(
                f"`outputs` must list distinct names that the column `output_id` may hold, not "
                f"{outputs!r}. For a column of each output, list them all as `output`."
            )
        if unknown := [name for name in self.schema.outputs if name not in names]:
            raise ValueError(
                f"Column {self.schema.output_id!r} holds {unknown[0]!r}, which `outputs` does not "
                "list. Add it there, or drop its rows."
            )
        return self.conform(replace(self.schema, outputs=names))

    def conform(self, schema: Schema) -> Panel:
        """Return this cohort with inputs and outputs in the order of a model's `schema`."""
        described, x = self.schema, self.x[:, : self.schema.n_inputs]
        for name, levels in described.levels:
            if (known := dict(schema.levels).get(name, levels)) != levels:
                raise ValueError(
                    f"The categories of {name!r} are {list(levels)}, but the model was fitted on "
                    f"{list(known)}. Declare those, or pass the table itself."
                )
        kinds = described.kinds
        if described.inputs != schema.inputs and set(described.inputs) == set(schema.inputs):
            order = [described.inputs.index(name) for name in schema.inputs]
            x, kinds = take(x.T, np.array(order)).T, tuple(kinds[j] for j in order)
        elif described.outputs == schema.outputs or described.n_outputs == schema.n_outputs == 1:
            if described.output_id is not None and schema.output_id is not None:
                schema.output_indices(described.outputs)
            schema.check_inputs(kinds)
            return self
        schema.check_inputs(kinds)
        if max(described.n_outputs, schema.n_outputs) > 1:
            index = schema.output_indices(described.outputs)[self.output_index()]
            x = torch.cat([x, torch.from_numpy(index[:, None]).to(x)], dim=1)
        if self.noise_variance is not None and not schema.noise_variance:
            schema = replace(schema, noise_variance=described.noise_variance)
        rest = self.noise_variance, self.censoring, self.labels, self.roster, self.columns
        return self._named_alike(
            Panel(schema, self.ids[self.owner], x, self.y, *rest, self.arrival)
        )


def read_frame(frame: pd.DataFrame, names: Schema) -> Panel:
    """Read the columns that `names` lists."""
    with recorded() as notes:
        screen(panel := _read_frame(frame, names))
    panel.notes = tuple(notes)
    return panel


def _read_frame(frame: pd.DataFrame, names: Schema) -> Panel:
    rows = read_rows(frame, names)
    x, y = torch.from_numpy(rows.x), torch.from_numpy(rows.y)
    known, sides = (
        None if a is None else torch.from_numpy(a) for a in (rows.noise_variance, rows.censoring)
    )
    source, columns = rows.source // len(names.values), other_columns(frame, names)
    covariates = None if columns is None else columns.iloc[source]
    panel = Panel(rows.schema, rows.ids, x, y, known, sides, frame.index[source], None, covariates)
    if columns is not None and len(
        idle := np.flatnonzero(np.bincount(source, None, len(frame)) == 0)
    ):
        panel.unmeasured = columns.iloc[idle].set_axis(as_index(frame[names.id].iloc[idle]))
    return panel
