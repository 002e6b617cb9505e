"""MagmaClust in PyTorch: cluster short, irregular series and forecast new ones.

The names in `__all__` are the public interface; the modules beneath are private.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .storage import legacy as _legacy

if TYPE_CHECKING:
    from . import plot
    from .data.cohort import Cohort
    from .data.files.reader import read_cohort
    from .data.loading import CohortDataset, collate
    from .data.simulation import simulate
    from .estimator import MagmaClustEstimator
    from .events.event import Event
    from .kernels.shapes import ShapesKernel
    from .kernels.varying import VaryingNoiseLikelihood, VaryingScaleKernel
    from .layer.batch import Batch
    from .layer.layer import MagmaClustLayer
    from .metrics import evaluate
    from .model import MagmaClust, load
    from .prediction.prediction import Prediction
    from .report.page import write_report
    from .selection.clusters import select_n_clusters
    from .selection.result import Selection
    from .selection.search import select_model

__version__ = "0.1.0"

_legacy.register()

__all__ = [
    "Batch",
    "Cohort",
    "CohortDataset",
    "Event",
    "MagmaClust",
    "MagmaClustEstimator",
    "MagmaClustLayer",
    "Prediction",
    "Selection",
    "ShapesKernel",
    "VaryingNoiseLikelihood",
    "VaryingScaleKernel",
    "collate",
    "evaluate",
    "load",
    "plot",
    "read_cohort",
    "select_model",
    "select_n_clusters",
    "simulate",
    "write_report",
]

# Names are imported on first use, so that `magmaclust --help` does not wait for torch.
_MODULES = {
    "Batch": "layer.batch",
    "Cohort": "data.cohort",
    "CohortDataset": "data.loading",
    "Event": "events.event",
    "MagmaClust": "model",
    "MagmaClustEstimator": "estimator",
    "MagmaClustLayer": "layer.layer",
    "Prediction": "prediction.prediction",
    "Selection": "selection.result",
    "ShapesKernel": "kernels.shapes",
    "VaryingNoiseLikelihood": "kernels.varying",
    "VaryingScaleKernel": "kernels.varying",
    "collate": "data.loading",
    "evaluate": "metrics",
    "load": "model",
    "read_cohort": "data.files.reader",
    "select_model": "selection.search",
    "select_n_clusters": "selection.clusters",
    "simulate": "data.simulation",
    "write_report": "report.page",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
