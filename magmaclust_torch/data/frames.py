"""Reading the rows of a DataFrame into arrays, with every check on their content."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.warn import warn
from .censoring import read_sides
from .columns import DescribeRow, encode_input, first_true, get_column, to_numbers
from .ids import as_index, factorize
from .schema import OUTPUT_ID, Schema, names

_NAMED = 5  # IDs in a warning.


@dataclass(frozen=True)
class Rows:
    """The usable observations of a frame, one for each measured value."""

    schema: Schema
    ids: pd.Index
    x: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray | None
    censoring: np.ndarray | None
    source: np.ndarray
    """The position of each observation in the frame's (row, value column) cells, flattened."""


def row_describer(frame: pd.DataFrame, ids: pd.Series | None) -> DescribeRow:
    """Return a function that names a row of `frame` and its individual."""

    def describe_row(row: int) -> str:
        place = f"row {frame.index[row]}"
        return place if ids is None else f"individual {ids.iloc[[row]].tolist()[0]!r} ({place})"

    return describe_row


def read_inputs(
    frame: pd.DataFrame,
    inputs: Sequence[Hashable],
    describe_row: DescribeRow,
    needed: np.ndarray | bool,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the inputs (T, d) and their kinds. None may be missing on the `needed` rows."""
    encoded = [encode_input(get_column(frame, name, "inputs"), describe_row) for name in inputs]
    for name, (values, _) in zip(inputs, encoded, strict=True):
        require(~np.isnan(values), needed, name, describe_row)
    return np.column_stack([values for values, _ in encoded]), tuple(kind for _, kind in encoded)


def require(
    present: np.ndarray, needed: np.ndarray | bool, name: Hashable, describe_row: DescribeRow
) -> None:
    """Refuse a column with a gap on a row that is needed."""
    if (row := first_true(needed & ~present)) is not None:
        raise ValueError(
            f"Column {name!r} is missing for {describe_row(row)}. Fill it in or remove that row."
        )


def read_rows(frame: pd.DataFrame, schema: Schema) -> Rows:
    """Read the columns that `schema` names; the kinds and outputs are taken from the frame."""
    _check_names(frame, schema)
    ids = get_column(frame, schema.id, "id")
    describe_row = row_describer(frame, ids)
    read = [_read_output(frame, name, schema, describe_row) for name in schema.values]
    y = np.column_stack([values for values, _ in read])
    levels = tuple(
        (name, named) for name, (_, named) in zip(schema.values, read, strict=True) if named
    )
    measured = ~np.isnan(y)
    needed = measured.any(1)
    require(ids.notna().to_numpy(), needed, schema.id, row_describer(frame, None))
    if ids.dtype.kind == "f" and ids.abs().max() > 2 ** (np.finfo(ids.dtype.type).nmant + 1):
        warn(
            f"Column {schema.id!r} holds floats too long to be exact, so individuals may have "
            'merged. Read it as text, or with dtype="Int64".'
        )
    x, kinds = read_inputs(frame, schema.inputs, describe_row, needed)
    label = " and ".join(map(repr, schema.values))
    if not needed.any():
        raise ValueError(f"There are no rows with a value in {label}. Pass at least one.")

    source = np.flatnonzero(measured)
    row, output = np.divmod(source, y.shape[1])
    outputs = schema.values
    if schema.output_id is not None:
        column = get_column(frame, schema.output_id, "output_id")
        require(column.notna().to_numpy(), needed, schema.output_id, describe_row)
        output, output_names = factorize(column.iloc[row])
        outputs = tuple(output_names.tolist())
    x = np.column_stack([x[row], output]) if len(outputs) > 1 else x[row]
    variance = _read_variances(frame, schema, measured, describe_row)
    flags = [get_column(frame, name, "censored") for name in schema.censored]
    sides = (
        np.column_stack([read_sides(c, describe_row) for c in flags])[measured] if flags else None
    )
    if dropped := int((~needed).sum()):
        note = f"{label} is missing. {unmeasured_note(ids, needed)}".strip()
        warn(f"Dropped {dropped} of {len(frame)} rows whose output {note}")
    schema = replace(schema, kinds=kinds, outputs=outputs, levels=levels)
    return Rows(schema, as_index(ids)[row], x, y[measured], variance, sides, source)


def unmeasured_note(ids: pd.Series, is_measured: np.ndarray) -> str:
    """Return a sentence that names any who have rows, but no measurement on them."""
    idle = ids[~is_measured].dropna()
    if not (lost := idle[~idle.isin(ids[is_measured])].drop_duplicates().tolist()):
        return ""
    more = f" and {len(lost) - _NAMED:,} more" * (len(lost) > _NAMED)
    names = ", ".join(map(repr, lost[:_NAMED]))
    return f"There is no measurement of individual {names}{more}, so no fit includes them."


def has_levels(column: pd.Series) -> bool:
    """Whether a column has declared categories that are words, and not numbers or truths."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    words = pd.Series(column.cat.categories).astype(str)
    return not words.str.contains(r"(?i)^\W*\d[\d\W]*$|^(?:true|false)$").any()


def _read_output(
    frame: pd.DataFrame, name: Hashable, schema: Schema, describe_row: DescribeRow
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return its numbers, and any levels that they stand for: a model's, or else those declared."""
    column, levels = get_column(frame, name, "output"), dict(schema.levels).get(name, ())
    if not levels and has_levels(frame[name]):
        levels = tuple(frame[name].cat.categories)
        if len(levels) > 2 and not frame[name].cat.ordered:
            warn(f"The categories of {name!r} were taken to rise in the order {list(levels)}.")
    if not levels or column.dtype.kind in "iuf":
        return to_numbers(column, describe_row), levels
    codes = pd.Index(levels).get_indexer(column)
    if (row := first_true((codes < 0) & column.notna().to_numpy())) is not None:
        raise ValueError(
            f"Column {name!r} holds {column.iloc[row]!r} for {describe_row(row)}. Use one of "
            f"{list(levels)}."
        )
    return np.where(codes < 0, np.nan, codes), levels


def other_columns(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame | None:
    """Return the columns to which `schema` gives no role, if there are any."""
    roles = (schema.id, *schema.inputs, *schema.values, *schema.noise_variance, *schema.censored)
    spare = [name not in roles for name in frame.columns]
    return frame.loc[:, spare] if any(spare) else None


def names_in(frame: pd.DataFrame, schema: Schema) -> Schema:
    """Return the names under which `frame` holds a model's columns: its own, or the defaults."""

    def pick(name: Hashable, default: str) -> Hashable:
        return default if name not in frame.columns and default in frame.columns else name

    resolved = replace(schema, id=pick(schema.id, "ID"))
    if schema.n_inputs == 1:
        resolved = replace(resolved, inputs=(pick(schema.inputs[0], "Input"),))
    if schema.output_id is not None:
        resolved = replace(resolved, output_id=pick(schema.output_id, OUTPUT_ID))
    if not set(schema.censored) & set(frame.columns):  # Then no value is censored.
        resolved = replace(resolved, censored=())
    if len(schema.values) == 1:
        return replace(resolved, values=(pick(schema.values[0], "Output"),))
    # New individuals need not have every output.
    present = [j for j, name in enumerate(schema.values) if name in frame.columns]
    if not present:
        return resolved
    values, variances, flags = (
        tuple(group[j] for j in present) if group else ()
        for group in (resolved.values, resolved.noise_variance, resolved.censored)
    )
    return replace(resolved, values=values, noise_variance=variances, censored=flags)


def _check_names(frame: Any, schema: Schema) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a table (pandas, Polars or Arrow) or a Cohort, not {type(frame).__name__}. "
            "Use read_cohort for a file and Cohort.from_tensors for arrays."
        )
    if not schema.inputs or not schema.values:
        raise ValueError("`inputs` and `output` must each name at least one column.")
    used = [schema.id, *schema.inputs, *schema.values, *names(schema.output_id)]
    if (twice := next((name for name in used if used.count(name) > 1), None)) is not None:
        raise ValueError(f"Column {twice!r} is named twice. Give each column one role.")
    if schema.output_id is not None and len(schema.values) > 1:
        raise ValueError("With `output_id`, `output` must be the one column that holds the values.")
    for role in ("noise_variance", "censored"):
        if len(getattr(schema, role)) not in (0, len(schema.values)):
            raise ValueError(f"`{role}` must name one column for each column of `output`.")


def _read_variances(
    frame: pd.DataFrame, schema: Schema, measured: np.ndarray, describe_row: DescribeRow
) -> np.ndarray | None:
    columns = []
    for name, needed in zip(schema.noise_variance, measured.T, strict=False):
        values = to_numbers(get_column(frame, name, "noise_variance"), describe_row)
        if (row := first_true(needed & ~(values >= 0))) is not None:
            fault = "missing" if np.isnan(values[row]) else f"negative ({values[row]:g})"
            raise ValueError(
                f"The noise variance in column {name!r} is {fault} for {describe_row(row)}. Give a "
                "variance of 0 or more; 0 leaves the learnt noise alone."
            )
        columns.append(values)
    return np.column_stack(columns)[measured] if columns else None
