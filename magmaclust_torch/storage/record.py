"""A model's record as a tensor, so that a state dict can hold it."""

from __future__ import annotations

from dataclasses import fields

from torch import Tensor

from ..data.ids import as_index, from_json, to_json
from ..data.schema import Schema
from ..inference.state import Record
from ..runtime.buffers import from_bytes, to_bytes


def encode(record: Record | None) -> Tensor:
    """Return the record as a tensor."""
    content = None
    if record is not None:
        schema = {f.name: to_json(getattr(record.schema, f.name)) for f in fields(Schema)}
        ids = [to_json(label) for label in record.ids.tolist()]
        content = vars(record) | {"schema": schema, "ids": ids}
    return to_bytes(content)


def decode(encoded: Tensor) -> Record | None:
    """Invert `encode`."""
    content = from_bytes(encoded)
    if content is None:
        return None
    schema = Schema(**{name: from_json(value) for name, value in content["schema"].items()})
    ids = as_index([from_json(label) for label in content["ids"]]).rename(schema.id)
    return Record(**content | {"schema": schema, "ids": ids})
