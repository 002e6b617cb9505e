"""How much work fits at once, and refusing what cannot fit at all."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import torch

MAX_POINTS = 10_000
"""Observations of one individual."""
MAX_BASIS = 10_000
"""Inducing points, or distinct inputs for the exact method."""

_CPU_CHUNK = 400_000  # Matrix entries whose temporaries stay in the cache.
_CPU_RESIDENT_BYTES = 500 * 2**20  # With the imports, a fit then stays under 1 GB.


def chunk_capacity(device: torch.device) -> int:
    """Return the number of matrix entries in a chunk: cache-sized on a CPU, large on a GPU."""
    if device.type != "cuda":
        return _CPU_CHUNK
    # A chunk's temporaries take some 200 bytes an entry; they get a quarter of the device.
    return min(available_bytes(device) // 800, 2**25)


def resident_bytes(device: torch.device) -> int:
    """Return the memory in which factorisations may be kept from one pass to the next."""
    return available_bytes(device) // 3 if device.type == "cuda" else _CPU_RESIDENT_BYTES


def available_bytes(device: torch.device) -> int:
    """Return the most memory that this process could still get."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES"), _read_number("/sys/fs/cgroup/memory.max")]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space - page * (_read_number("/proc/self/statm") or 0))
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


def _read_number(path: str) -> int | None:
    try:
        return int(Path(path).read_text().split()[0])
    except (OSError, ValueError):
        return None
