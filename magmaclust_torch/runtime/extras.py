"""Optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.replace("_", "-")
        raise ImportError(
            f"{purpose} needs {name}. Run `pip install {name}`, or install magmaclust_torch with "
            f"its extra [{extra}]."
        ) from error
