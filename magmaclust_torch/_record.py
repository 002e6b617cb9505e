"""What a model remembers that is not a number: names, IDs and the course of its fit."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, fields

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .data.cohort import Cohort, to_numpy
from .data.ids import as_index, from_json, to_json
from .data.schema import Schema


@dataclass(frozen=True)
class Record:
    schema: Schema
    ids: pd.Index
    n_seen: int
    """Individuals met so far, counting repeats; it sets the step size of `partial_fit`."""
    span: list[list[float]]
    """The least and the greatest value of each input."""
    history: list[dict[str, float]] = field(default_factory=list)
    converged: bool = False
    variance_scale: float = 1.0
    """Absent from format 1, whose models take this default."""


def encode(record: Record | None) -> Tensor:
    """Return the record as JSON in a byte tensor, so that a state dict holds tensors alone."""
    content = None
    if record is not None:
        schema = {f.name: to_json(getattr(record.schema, f.name)) for f in fields(Schema)}
        ids = [to_json(label) for label in record.ids.tolist()]
        content = vars(record) | {"schema": schema, "ids": ids}
    return torch.from_numpy(np.frombuffer(json.dumps(content).encode(), dtype=np.uint8).copy())


def decode(encoded: Tensor) -> Record | None:
    """Invert `encode`."""
    content = json.loads(to_numpy(encoded).astype(np.uint8).tobytes())
    if content is None:
        return None
    schema = Schema(**{name: from_json(value) for name, value in content["schema"].items()})
    ids = as_index([from_json(label) for label in content["ids"]]).rename(schema.id)
    return Record(**content | {"schema": schema, "ids": ids})


def span_of(cohort: Cohort, former: list[list[float]] | None = None) -> list[list[float]]:
    """Return the range of each of the cohort's inputs, joined with a `former` one."""
    x = cohort._grid[:, : cohort._schema.n_inputs]
    x = x if former is None else np.concatenate([x, np.transpose(former)])
    return np.column_stack([x.min(0), x.max(0)]).tolist()
