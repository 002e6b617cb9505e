"""Up to format 5, a hazard was saved among the covariates, whose coding held its causes."""

from __future__ import annotations

from typing import Any

from ..runtime.buffers import from_bytes, to_bytes

FORMER_PREFIX = "regression.event."
"""Within the mean process."""


def take_hazard(state: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Remove such a hazard from the `state` of a mean process, and return its own state."""
    start = prefix + FORMER_PREFIX
    own = {
        name.removeprefix(start): state.pop(name) for name in list(state) if name.startswith(start)
    }
    if own:
        coding = from_bytes(state[f"{prefix}regression._extra_state"])["coding"]
        reading = {"causes": coding["causes"], "is_elapsed": coding.get("is_elapsed", True)}
        own["_extra_state"] = to_bytes(from_bytes(own["_extra_state"]) | reading)
    return own
