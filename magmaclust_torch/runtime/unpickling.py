"""Reading a `torch.save` archive of tensors and plain values without `torch.load`.

Before PyTorch 2.10, a crafted file could run code even under `weights_only=True`. Here the pickle
can name nothing but inert placeholders, and tensors are made afterwards, from checked sizes.
"""

from __future__ import annotations

import io
import pickle
import zipfile
from collections import OrderedDict
from typing import Any, NamedTuple

import numpy as np
import torch

_STORAGES = {
    "DoubleStorage": "f8", "FloatStorage": "f4", "HalfStorage": "f2", "LongStorage": "i8",
    "IntStorage": "i4", "ShortStorage": "i2", "CharStorage": "i1", "ByteStorage": "u1",
    "BoolStorage": "?",
}  # fmt: skip


class _View(NamedTuple):
    storage: Any
    offset: int
    size: tuple[int, ...]
    stride: tuple[int, ...]


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        # Each function is new, so that the file cannot change one that anybody else uses.
        if (module, name) == ("collections", "OrderedDict"):
            return lambda: OrderedDict()
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *arguments: _View(*arguments[:4])
        raise pickle.UnpicklingError(f"{module}.{name} is neither a tensor nor a plain value")

    def persistent_load(self, saved: Any) -> Any:
        return saved


def read(archive: zipfile.ZipFile) -> Any:
    """Return the archive's content, with its tensors on the CPU."""
    (main,) = (name for name in archive.namelist() if name.endswith("/data.pkl"))
    folder = main.removesuffix("data.pkl")
    is_big = (
        folder + "byteorder" in archive.namelist() and archive.read(folder + "byteorder") == b"big"
    )

    def build(value: Any) -> Any:
        if isinstance(value, _View):
            _, code, key, _, count = value.storage
            dtype = np.dtype((">" if is_big else "<") + code)
            if code not in _STORAGES.values():
                raise pickle.UnpicklingError(f"{code!r} is no type of tensor")
            flat = np.frombuffer(archive.read(f"{folder}data/{key}"), dtype).astype(code)
            # The strides are checked against the bytes that are really there.
            return torch.from_numpy(flat.reshape(count)).as_strided(*value[2:], value.offset)
        if isinstance(value, dict):
            return {key: build(entry) for key, entry in dict.items(value)}
        return type(value)(map(build, value)) if type(value) in (list, tuple) else value

    return build(_Unpickler(io.BytesIO(archive.read(main))).load())
