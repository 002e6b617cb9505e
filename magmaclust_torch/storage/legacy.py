"""What saved models of earlier releases hold, and where that is now.

Pickles also name the classes in `model`, `processes`, `kernels`, `likelihoods`, `covariates`,
`events`, `data.schema` and `inference.state`; one that moves needs a line here.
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
    "data.covariates.coding": {"Coding": "covariates.coding"},
    "data.covariates.design": {"Column": "covariates.design", "Design": "covariates.design"},
    "data.covariates.follow_up": {"FollowUp": "events.follow_up"},
    "data.design": {"Design": "storage.legacy:Attributes"},
    "data.event": {"Event": "events.event"},
    "data.terms": {"Terms": "storage.legacy:Attributes"},
    "likelihoods.given": {"Given": "likelihoods.gpytorch_family:GPyTorchFamily"},
    "processes.covariates": {
        "Covariates": "covariates.regression",
        "Learnt": "storage.legacy:Attributes",
    },
    "processes.hazard": {"Hazard": "events.hazard", "Seen": "events.hazard"},
    "processes.pair": {"Recipe": "model.recipe"},
    "processes.recipe": {"Recipe": "model.recipe"},
    "processes.regression": {"Covariates": "covariates.regression"},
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
    modules = attributes["_modules"]
    if "_record" in attributes:
        modules["state"].record = attributes.pop("_record")
    mean = modules["mean_process"]
    if (hazard := getattr(mean.regression_or_none, "event", None)) is not None:
        del mean.regression.event  # Up to format 5, the covariates held it and its causes.
        hazard.take_over(attributes["_recipe"].event, mean.regression.coding)
        mean.slots = [slot for slot in mean.slots if slot.module is not hazard]
        attributes["_modules"] = {"mean_process": mean, "hazard": hazard} | modules
    return attributes
