"""The names that pickles of earlier releases ask for, and where those classes are now.

Pickles also name the classes in `model`, `processes`, `kernels`, `data.schema` and
`inference.state`; one that moves needs a line here.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
_MOVED = {
    "_buffers": {"Float64Buffers": "runtime.buffers"},
    "_record": {"Record": "inference.state"},
    "data.design": {"Design": "storage.legacy:Attributes"},
    "data.terms": {"Terms": "storage.legacy:Attributes"},
    "likelihoods.given": {"Given": "likelihoods.gpytorch_family:GPyTorchFamily"},
    "processes.covariates": {
        "Covariates": "processes.regression",
        "Learnt": "storage.legacy:Attributes",
    },
    "processes.pair": {"Recipe": "processes.recipe"},
}


class Attributes:
    """Stands for a class that is gone, until its owner has taken what it held."""

    def __new__(cls, *fields: Any) -> Attributes:
        return super().__new__(cls)


class _Alias(ModuleType):
    """Imports nothing until it is asked, so that `magmaclust --help` does not wait for torch."""

    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.partition(".")[2]]
        if name not in homes:
            raise AttributeError(name)
        home, _, renamed = homes[name].partition(":")
        return getattr(importlib.import_module(f"{_PACKAGE}.{home}"), renamed or name)


def register() -> None:
    """Make the former modules importable."""
    sys.modules.update({f"{_PACKAGE}.{name}": _Alias(f"{_PACKAGE}.{name}") for name in _MOVED})


def upgrade(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled model as this release holds them."""
    if "_record" in attributes:
        attributes["_modules"]["state"].record = attributes.pop("_record")
    return attributes
