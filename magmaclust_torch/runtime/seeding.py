"""Draws that repeat, from functions that take no generator."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_BORROWED = threading.RLock()  # The default generators must be given back in order.


@contextmanager
def seeded(seed: int | None, device: torch.device) -> Iterator[None]:
    """Seed the default generators of the host and of `device`, and then put them back."""
    others = [] if device.type != "cuda" else [device.index or 0]
    with _BORROWED, torch.random.fork_rng(devices=others):
        for generator in (
            torch.default_generator,
            *(torch.cuda.default_generators[j] for j in others),
        ):
            generator.seed() if seed is None else generator.manual_seed(seed)
        yield
