"""Checks of plain arguments."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any


def is_count(value: Any, minimum: int = 1) -> bool:
    """Whether `value` is a whole number of at least `minimum`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if not is_count(value, minimum):
        raise ValueError(f"`{name}` must be a whole number of at least {minimum}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not isinstance(value, str | bool) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_level(level: Any) -> None:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")


def read_seed(seed: Any) -> int:
    """Return a 32-bit seed; for None, a fresh one that leaves global generators alone."""
    if seed is None:
        return secrets.randbits(32)
    check_count("seed", seed, 0)
    return int(seed) % 2**32
