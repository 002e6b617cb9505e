"""The files that hold models and checkpoints: tagged, versioned, and free of code."""

from __future__ import annotations

import hashlib
import io
import zipfile
from enum import Enum
from typing import Any

import numpy as np
import torch

from . import unpickling
from .writing import PathLike, atomic_write

FORMAT_VERSION = 6


def write_archive(path: PathLike, kind: str, content: dict[str, Any]) -> None:
    """Write tensors and plain values, atomically."""
    # In memory first, since `torch.save` turns a full disk into a RuntimeError.
    whole = {"format": _tag(kind), "version": FORMAT_VERSION, **_plain(content)}
    torch.save(whole, buffer := io.BytesIO())
    with atomic_write(path) as file:
        file.write(buffer.getbuffer())


def read_archive(path: PathLike, kind: str) -> dict[str, Any]:
    """Read a file of this `kind` onto the CPU, without running any code from it."""
    foreign = f"{path} is not a {kind} saved by magmaclust_torch. Check the path."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(foreign if file.tell() == 2 else _damaged(path))
        try:
            intact = zipfile.ZipFile(file).testzip() is None  # torch.load ignores the checksums.
        except Exception:
            intact = False
        if not intact:
            raise ValueError(_damaged(path))
        try:
            content = unpickling.read(zipfile.ZipFile(file))
        except Exception:  # A foreign pickle may fail in any way.
            raise ValueError(foreign) from None
    if not isinstance(content, dict) or content.get("format") != _tag(kind):
        raise ValueError(foreign)
    version = content.get("version")
    if not isinstance(version, int) or version < 1:
        raise ValueError(_damaged(path))
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "release reads. Upgrade magmaclust_torch."
        )
    return content


def digest(*parts: Any) -> str:
    """Return a fingerprint of tensors, arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        array = part.detach().cpu().numpy() if isinstance(part, torch.Tensor) else part
        total.update(array.tobytes() if isinstance(array, np.ndarray) else repr(part).encode())
    return total.hexdigest()


def _plain(value: Any) -> Any:
    """Replace enums and NumPy's scalars, which pass for plain values but cannot be read back."""
    if type(value) is dict:
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value


def _tag(kind: str) -> str:
    return f"magmaclust_torch {kind}"


def _damaged(path: PathLike) -> str:
    return f"{path} is truncated or damaged. Copy it again, or save it anew."
