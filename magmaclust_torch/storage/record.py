"""A model's record as a tensor, so that a state dict can hold it."""

from __future__ import annotations

import json
from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from ..data.arrays import to_numpy
from ..data.ids import as_index, from_json, to_json
from ..data.schema import Schema
from ..inference.state import Record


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
