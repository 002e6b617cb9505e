"""The two processes of a model or a layer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .individual import IndividualProcess
from .mean import MeanProcess


@dataclass(frozen=True)
class GaussianProcesses:
    mean: MeanProcess
    individual: IndividualProcess

    def __iter__(self) -> Iterator[Any]:
        return iter((self.mean, self.individual))

    @property
    def device(self) -> torch.device:
        return self.mean.learnt.device

    @property
    def n_clusters(self) -> int:
        return self.mean.n_clusters
