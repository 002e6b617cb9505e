"""Reading tensors, long or padded, without losing their autograd graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..layer.batch import Batch
from ..runtime.arrays import as_float64, take, to_numpy
from ..runtime.warn import warn
from .columns import NUMBER
from .frames import read_rows
from .ids import as_index, factorize
from .panel import Panel
from .schema import OUTPUT_ID, Schema
from .screening import screen

_PADDED = "For a padded batch, with a row for each individual, use Cohort.from_padded(x, y, mask)."


def read_tensors(
    x: Any,
    y: Any,
    ids: Any,
    output_id: Any,
    noise_variance: Any,
    censored: Any,
    roster: pd.Index | None,
    covariates: Mapping[str, Any] | None = None,
) -> Panel:
    """Read the arguments of `Cohort.from_tensors`."""
    x, y = _as_columns(x, "x"), _as_columns(y, "y")
    labels = {"ID": ids} if output_id is None else {"ID": ids, OUTPUT_ID: output_id}
    blocks = {"Input": x, "Output": y}
    if noise_variance is not None:
        blocks["Variance"] = _as_columns(noise_variance, "noise_variance")
    others = {name: _plain(values) for name, values in _named(covariates).items()}
    sizes = {name: len(values) for name, values in (others | labels | blocks).items()}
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
    if roster is not None and len(roster) and not len(y):  # Nobody has been measured yet.
        schema = replace(schema, kinds=(NUMBER,) * x.shape[1], outputs=schema.values)
        x = torch.nn.functional.pad(x, (0, int(schema.n_outputs > 1)))
        table = pd.DataFrame(others) if others else None
        return Panel(schema, roster[:0], x, y.flatten(), None, roster=roster, columns=table)
    rows = read_rows(pd.DataFrame(columns), schema)
    x = take(x, rows.source // y.shape[1])
    if rows.schema.n_outputs > 1:
        x = torch.cat([x, torch.from_numpy(rows.x[:, -1:]).to(x)], dim=1)
    variance = blocks.get("Variance")
    variance = None if variance is None else take(variance.flatten(), rows.source)
    sides = None if censored is None else take(_as_sides(censored, y).flatten(), rows.source)
    places, y = pd.Index(rows.source // y.shape[1]), take(y.flatten(), rows.source)
    table = pd.DataFrame(others).iloc[places] if others else None
    rest = variance, sides, places, roster, table, None if roster is None else rows.source
    screen(panel := Panel(rows.schema, rows.ids, x, y, *rest))
    return panel


def read_padded(
    x: Any,
    y: Any,
    mask: Any,
    ids: Any,
    noise_variance: Any,
    censored: Any,
    covariates: Mapping[str, Any] | None,
) -> Panel:
    """Read the arguments of `Cohort.from_padded`."""
    present = to_numpy(as_float64(mask, "mask"))
    if present.ndim != 2 or not np.isin(present, (0, 1)).all():
        raise ValueError(
            f"`mask` must have shape (B, T), and be true where there is an observation; it has "
            f"shape {present.shape}. From lengths, it is `torch.arange(T) < lengths[:, None]`."
        )
    cells, (size, length) = np.flatnonzero(present), present.shape
    codes, roster = factorize(np.arange(size) if ids is None else ids, sort=False)
    if len(codes) != size or len(roster) != size:
        raise ValueError(f"`ids` must give each of the {size} rows an ID of its own.")

    def real(values: Any, argument: str) -> Tensor | None:
        if values is None:
            return None
        tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
        if tensor.shape[:2] != present.shape or tensor.ndim > 3:
            raise ValueError(
                f"`{argument}` has shape {tuple(tensor.shape)}, but `mask` has {present.shape}. "
                "Give it a row for each individual and a column for each step."
            )
        return take(tensor.flatten(0, 1), cells)

    arguments = {"x": x, "y": y, "noise_variance": noise_variance, "censored": censored}
    x, y, *rest = map(real, arguments.values(), arguments)
    others = {name: _plain(values, present.shape) for name, values in _named(covariates).items()}
    rows = {
        name: values[cells // length if len(values) == size else cells]
        for name, values in others.items()
    }
    panel = read_tensors(x, y, roster[cells // length], None, rest[0], rest[1], roster, rows)
    if fixed := {name: values for name, values in others.items() if len(values) == size}:
        panel.unmeasured = pd.DataFrame(fixed, index=roster)[~present.any(1)]
    panel.labels, panel.is_anonymous = None, ids is None
    return panel


def as_batch(cohort: Panel) -> Batch:
    """Return a cohort's observations, padded with zeros."""
    if cohort.censoring is not None:
        raise ValueError(
            "A Batch cannot say which values are censored. If they lie on a floor or a ceiling, "
            "leave out `censored` and give the layer those as `limits`."
        )
    index = np.full((len(cohort.everybody), cohort.lengths.max(initial=1)), len(cohort.y))
    index[cohort.everybody.get_indexer(cohort.ids)[cohort.owner], cohort.places()] = (
        cohort.as_given()
    )

    def padded(values: Tensor) -> Tensor:
        return take(torch.cat([values, values.new_zeros(1, *values.shape[1:])]), index)

    x, schema, known = padded(cohort.x), cohort.schema, cohort.noise_variance
    return Batch(
        x[..., 0] if schema.n_inputs == 1 else x[..., : schema.n_inputs],
        padded(cohort.y),
        torch.from_numpy(index < len(cohort.y)).to(x.device),
        x[..., -1].long() if schema.n_outputs > 1 else None,
        None if known is None else padded(known),
    )


def refuse_padded(x: Any, y: Any, ids: Any) -> None:
    """Catch a batch (B, T), which would pass for B observations of T inputs and T outputs."""
    shape, other, names = tuple(np.shape(x)), tuple(np.shape(y)), getattr(ids, "shape", (0,))
    is_alike = len(shape) >= 2 and shape[:2] == other[:2] and shape[1] > 1
    if not is_alike or (len(names) == 1 and len(shape) == 2 and not as_index(ids).is_unique):
        return
    if len(shape) == 2 and len(names) == 1 and (shape[0] == 1 or shape[1] == 2):
        warn(f"`x` and `y` are read as {shape[1]} inputs and {shape[1]} outputs. {_PADDED}")
    else:
        raise ValueError(
            f"`x` and `y` have shapes {shape} and {other}, but from_tensors takes a row for each "
            f"observation. {_PADDED} For one visit each with so many inputs and outputs, use "
            "Cohort.from_frame."
        )


def _named(covariates: Any) -> dict[str, Any]:
    if covariates is not None and not hasattr(covariates, "keys"):
        raise TypeError('`covariates` must give each column a name, as in {"age": ages}.')
    return {} if covariates is None else dict(covariates)


def _plain(values: Any, padded: tuple[int, ...] | None = None) -> Any:
    """Return a covariate as a flat array. That of a `padded` batch may have a value a row."""
    if isinstance(values, Tensor) and values.requires_grad:
        raise ValueError(
            "No gradient reaches `covariates`. Detach them; for a network that predicts the "
            "cluster, pass its output as `log_weights`."
        )
    is_pandas = isinstance(values, pd.Series | pd.Categorical)
    array = (
        pd.Series(values).array
        if is_pandas
        else np.asarray(to_numpy(values) if isinstance(values, Tensor) else values)
    )
    if array.shape not in ((padded, padded[:1]) if padded else (array.shape[:1] or None,)):
        wanted = f"{padded[:1]} or {padded}" if padded else "(T,)"
        raise ValueError(f"Each of the `covariates` needs the shape {wanted}, not {array.shape}.")
    return array if is_pandas else array.ravel()


def _as_columns(values: Any, argument: str) -> Tensor:
    tensor = as_float64(values, argument)
    if tensor.ndim not in (1, 2):
        raise ValueError(
            f"`{argument}` must have shape (T,) or (T, n), not {tuple(tensor.shape)}. {_PADDED}"
        )
    return tensor if tensor.ndim == 2 else tensor[:, None]


def _as_sides(values: Any, y: Tensor) -> Tensor:
    is_flag = str(getattr(values, "dtype", "")).endswith("bool")  # It would not say which side.
    sides = _as_columns(values, "censored").detach().cpu()
    if is_flag or sides.shape != y.shape or not (sides == sides.sign()).all():
        raise ValueError(
            '`censored` needs a number for each value of `y`: -1 for "this or below", 1 for "this '
            'or above", and 0 for an exact value.'
        )
    return sides.to(torch.int8)


def _headers(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}_{j + 1}" for j in range(count))
