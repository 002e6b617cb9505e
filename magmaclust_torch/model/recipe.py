"""All the options of a model, and the parts that are built from them."""

from __future__ import annotations

from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Transform

from ..covariates.regression import Covariates
from ..events.event import Event, covariate_options
from ..events.hazard import Hazard
from ..inference.processes import Processes
from ..processes.options import ProcessOptions, describe_module


@dataclass(frozen=True)
class Recipe(ProcessOptions):
    """What the user asked of a `MagmaClust`."""

    membership: str | None = None
    effects: str | None = None
    cluster_effects: str | None = None
    weights: str | None = None
    labels: str | None = None
    nested_in: str | None = None
    event: Event | None = None

    def describe(self) -> dict[str, Any]:
        """Return the options as plain values; a module is only described, as {"module": text}."""
        options = {name: _plain(value) for name, value in self.as_dict().items()}
        # Checkpoints are tied to this, and those of models without these options stay valid.
        unset = {f.name for f in fields(self) if options.get(f.name, f.default) is f.default}
        return {name: value for name, value in options.items() if name not in unset}

    def processes(self, device: torch.device, dtype: torch.dtype) -> Processes:
        """Return all the parts, for one input and as many outputs as the options list."""
        options, size = covariate_options(self.as_dict()), int(self.n_clusters)
        with torch.device("cpu"):
            covariates = None if options is None else Covariates(options, size)
            hazard = None if self.event is None else Hazard(size, self.event).to(device, dtype)
        mean, individual = self.build(1, None, device, dtype, None, covariates)
        return Processes(mean, individual, hazard)


def _plain(value: Any) -> Any:
    if isinstance(value, nn.Module):
        return {"module": describe_module(value)}
    if isinstance(value, Event):  # Without the default, older checkpoints stay valid.
        return {k: v for k, v in asdict(value).items() if k != "no_event" or v is not None}
    if isinstance(value, Transform):
        return {"module": repr(value)}
    if isinstance(value, list | tuple):
        return [float(entry) if isinstance(entry, Real) else _plain(entry) for entry in value]
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value
