"""A second device, backed by the host's memory, that is as strict as CUDA about mixing with it.

It also counts the bytes that are alive on it, and runs out of them. PyTorch cannot unregister a
device, so only a process of its own imports this.
"""

import weakref
from functools import partial

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten


class Backend:
    """What PyTorch, and the package, ask of `torch.cuda`."""

    size, used, peak, refusals = 2**32, 0, 0, 0
    hidden = 0
    """Bytes that are reported as free, but that another program takes."""

    def is_available(self):
        return True

    is_initialized = is_available

    def current_device(self):
        return 0

    def device_count(self):
        return 1

    def _is_in_bad_fork(self):
        return False

    def manual_seed_all(self, seed):
        pass

    def memory_allocated(self, device=None):
        return self.used

    memory_reserved = memory_allocated

    def mem_get_info(self, device=None):
        return self.size - self.used, self.size


BACKEND = Backend()
_setup_privateuseone_for_python_backend("emulated", BACKEND)
DEVICE = torch.device("emulated", 0)
_LIVE = {}
# CUDA takes indices from the host, and copies in either direction.
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


def _hold(owner, host):
    """Count the storage of `host` for as long as any tensor of the device holds it."""
    storage = host.untyped_storage()
    key, size = storage._cdata, storage.nbytes()
    if key not in _LIVE:
        if BACKEND.used + size > BACKEND.size - BACKEND.hidden:
            BACKEND.refusals += 1
            raise torch.OutOfMemoryError("The emulated device is out of memory.")
        BACKEND.used += size
        BACKEND.peak = max(BACKEND.peak, BACKEND.used)
    _LIVE[key] = _LIVE.get(key, 0) + 1
    weakref.finalize(owner, _release, key, size)


def _release(key, size):
    _LIVE[key] -= 1
    if not _LIVE[key]:
        del _LIVE[key]
        BACKEND.used -= size


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = host.shape, host.stride(), host.storage_offset()
        tensor = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=host.dtype, device=DEVICE)
        tensor.host = host
        _hold(tensor, host)
        return tensor

    def __repr__(self):
        return f"OnDevice({self.host})"

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host
        _hold(self, other.host)

    def tolist(self):
        return self.host.tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, *args, **(kwargs or {}))


def _on_host(value, owners, strays):
    if isinstance(value, OnDevice):
        owners[id(value.host)] = value
        return value.host
    if isinstance(value, list | tuple):
        return [_on_host(part, owners, strays) for part in value]
    if isinstance(value, torch.Tensor) and value.ndim:
        strays.append(value)
    return value


def _run(function, *args, **kwargs):
    packet, owners, strays = function.overloadpacket, {}, []
    plain = [
        _on_host(value, owners, [] if place == 1 and packet in _INDEXING else strays)
        for place, value in enumerate(args)
    ]
    options = {name: _on_host(value, owners, strays) for name, value in kwargs.items()}
    if strays and packet is not aten.copy_:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}.")
    result = function(*plain, **options | ({"device": "cpu"} if "device" in kwargs else {}))
    if packet is aten.copy_:
        return args[0]
    if torch.device(kwargs.get("device") or DEVICE).type != DEVICE.type:
        return result

    return _wrapped(result, function, owners)


def _wrapped(value, function, owners):
    """As a closure this would be a cycle, and hold memory until the collector happened to run."""
    if isinstance(value, list | tuple):
        return type(value)(_wrapped(part, function, owners) for part in value)
    if not isinstance(value, torch.Tensor):
        return value
    if not (function._schema.is_mutable and id(value) in owners):
        return OnDevice(value)
    owner = owners[id(value)]
    if (owner.shape, owner.stride()) != (value.shape, value.stride()):  # Reshaped in place.
        owner.data = OnDevice(value)
    return owner


# Factories have no tensor by which to be dispatched, and `torch.tensor` bypasses subclasses.
_LIBRARY = torch.library.Library("aten", "IMPL")
for _function in (aten.empty.memory_format, aten.empty_strided.default, aten.copy_.default):
    _LIBRARY.impl(_function, partial(_run, _function), "PrivateUse1")
_FALLBACK = torch.library.Library("_", "IMPL")
_FALLBACK.fallback(_run, "PrivateUse1")
