"""The processes that share a fit. Working alone is a group of one, so inference has one path."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .archive import digest

# Gloo's errors are all of one class, and NCCL's too.
_LOST = re.compile("connection|timed out|timeout|socket|broken pipe|remote process", re.IGNORECASE)


class Ranks:
    """A single process."""

    size = 1
    rank = 0

    def gather(self, values: Any) -> np.ndarray:
        """Stack every rank's numbers or array, all of one shape, along a new first axis."""
        slots = np.zeros((self.size, *np.shape(values)))
        slots[self.rank] = values
        return self.add(slots)

    def total(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Sum each tensor over the ranks. Gradients flow to this rank's share alone."""
        return tensors

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an error on any rank an error on all."""
        yield

    def add(self, values: Any) -> np.ndarray:
        """Sum numbers or an array over the ranks."""
        return np.asarray(values, dtype=np.float64)

    def first(self, values: Any) -> np.ndarray:
        """Return the first rank's numbers or array."""
        return self.add(np.zeros(np.shape(values)) if self.rank else values)

    def agree(self, *values: Any) -> bool:
        """Return whether all ranks have the same plain `values`."""
        return len(np.unique(self.gather(int(digest(*values)[:12], 16)))) == 1

    def share(self, value: Any) -> list[Any]:
        """Return every rank's value, which must be one that JSON holds."""
        if self.size == 1:
            return [value]
        encoded = np.frombuffer(f"{json.dumps(value)},".encode(), dtype=np.uint8)
        return json.loads(
            b"[" + self.concatenate(encoded[:, None]).astype(np.uint8).tobytes()[:-1] + b"]"
        )

    def concatenate(self, rows: np.ndarray, capacity: int | None = None) -> np.ndarray:
        """Join every rank's rows (n, d), sent padded to `capacity` or to the longest."""
        if self.size == 1:
            return rows
        counts = self.gather(len(rows)).astype(int)
        padded = np.zeros((capacity or counts.max(), rows.shape[1]))
        padded[: len(rows)] = rows
        parts = zip(self.gather(padded), counts, strict=True)
        return np.concatenate([part[:count] for part, count in parts])


class RankError(RuntimeError):
    """Another rank failed or vanished."""


class DistributedRanks(Ranks):
    """The ranks of a `torch.distributed` process group."""

    def __init__(self, group: dist.ProcessGroup, device: torch.device) -> None:
        self.group, self.device = group, device
        self.size, self.rank = dist.get_world_size(group), dist.get_rank(group)

    def add(self, values: Any) -> np.ndarray:
        local = torch.from_numpy(np.array(values, dtype=np.float64)).to(self.device)
        return self.total(local)[0].cpu().numpy()

    def total(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        self._share_failure(failed=False)
        flat = torch.cat([tensor.detach().flatten() for tensor in tensors])
        self._all_reduce(flat)
        totals = flat.split([tensor.numel() for tensor in tensors])
        return tuple(
            total.view_as(local) + (local - local.detach())
            for local, total in zip(tensors, totals, strict=True)
        )

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except RankError:
            raise
        except BaseException:
            with suppress(RuntimeError):  # It must not hide the error that is the cause.
                self._share_failure(failed=True)
            raise
        self._share_failure(failed=False)

    def _share_failure(self, failed: bool) -> None:
        # One small message of fixed size precedes every other, so a rank that has failed can
        # answer whichever exchange the others have reached.
        flags = torch.zeros(self.size, device=self.device)
        flags[self.rank] = float(failed)
        self._all_reduce(flags)
        # Reading the flags waits for the exchange, which an exit would otherwise cut short.
        if bool(flags.any()) and not failed:
            ranks = ", ".join(map(str, flags.nonzero().flatten().tolist()))
            raise RankError(f"The fit failed on rank {ranks}; its own error gives the cause.")

    def _all_reduce(self, tensor: Tensor) -> None:
        try:
            dist.all_reduce(tensor, group=self.group)
        except RuntimeError as error:
            if not (isinstance(error, dist.DistNetworkError) or _LOST.search(str(error))):
                raise
            raise RankError(
                "Lost contact with another rank. Start all ranks again; with `checkpoint=` the "
                "fit resumes where it was."
            ) from error


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()
