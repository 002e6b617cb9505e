"""How much work fits at once, and refusing what cannot fit at all."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import torch

MAX_POINTS = 10_000
"""Observations of one individual."""
MAX_BASIS = 10_000
"""Inducing points, or distinct inputs for the exact method."""

_CPU_CHUNK = 400_000  # Matrix entries whose temporaries stay in the cache.
_CPU_RESIDENT_BYTES = 500 * 2**20  # With the imports, a fit then stays near 1 GB.
_DEVICE_CHUNK = 2**29  # Numbers; a larger chunk keeps no device busier.
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_DIVISOR = ContextVar("divisor", default=1)


def chunk_capacity(device: torch.device) -> int:
    """Return a chunk's size: on a CPU in matrix entries, and elsewhere in all its float64 numbers.

    On a device, it has a third of the free memory, and what is kept between passes another.
    """
    if device.type == "cpu":
        return _CPU_CHUNK
    return min(available_bytes(device) // (3 * 8), _DEVICE_CHUNK) // _DIVISOR.get()


def resident_bytes(device: torch.device) -> int:
    """Return the memory in which factorisations may be kept from one pass to the next."""
    if device.type == "cpu":
        return _CPU_RESIDENT_BYTES
    return available_bytes(device) // (3 * _DIVISOR.get())


@contextmanager
def halved() -> Iterator[None]:
    """Take half as much of a device for a while."""
    token = _DIVISOR.set(2 * _DIVISOR.get())
    try:
        yield
    finally:
        _DIVISOR.reset(token)


def has_run_out(error: RuntimeError) -> bool:
    """Whether it tells of a full device. cuBLAS and cuSOLVER do so by a plain `RuntimeError`."""
    return isinstance(error, torch.cuda.OutOfMemoryError) or "STATUS_ALLOC_FAILED" in str(error)


def available_bytes(device: torch.device) -> int:
    """Return the most memory that this process could still get."""
    if device.type != "cpu":
        backend = getattr(torch, device.type)
        cached = backend.memory_reserved(device) - backend.memory_allocated(device)
        return backend.mem_get_info(device)[0] + cached
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if known else sys.maxsize
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), *_container_limits()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - page * (_read_number(Path("/proc/self/statm")) or 0))
    return min(limit for limit in limits if limit is not None)


def keep_heap_warm() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, page by page.

    Its thresholds follow the largest block freed so far, so freeing one untouched block is enough.
    No setting is changed, and other allocators do not notice.
    """
    torch.empty(30 * 2**20, dtype=torch.uint8, device="cpu")


def check_size(
    size: int, limit: int, copies: int, device: torch.device, what: str, remedy: str
) -> None:
    """Refuse `copies` float64 matrices of `size` x `size`, past the limit or the memory."""
    needed = 8 * copies * size**2
    if size > limit:
        reason = f"the limit is {limit:,}"
    elif needed > 2**27 and needed > (available := available_bytes(device)):
        reason = f"{available / 1e9:.1f} GB are available"
    else:
        return
    raise ValueError(f"{what} would need about {needed / 1e9:,.1f} GB; {reason}. {remedy}")


def _container_limits() -> Iterator[int | None]:
    """Yield the limits of this process's control groups and their parents, in either version."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    groups = {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines}
    for group in {
        Path(),
        *groups,
        *(parent for group_path in groups for parent in group_path.parents),
    }:
        yield _read_number(_CGROUPS / group / "memory.max")
        yield _read_number(_CGROUPS / "memory" / group / "memory.limit_in_bytes")


def _read_number(path: Path) -> int | None:
    try:
        return int(path.read_text().split()[0])
    except (OSError, ValueError):
        return None
