"""Optional dependencies."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}. Run `pip install {module.replace('_', '-')}`, or install magmaclust_torch "
            f"with its extra [{extra}]."
        ) from error
