"""The model as a PyTorch module: its parts, and how they are built, loaded and rolled back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from . import _record
from ._record import Record
from ._snapshot import Snapshot
from .data.cohort import Cohort
from .data.schema import Schema
from .inference.inducing import Inducing
from .inference.state import State
from .processes.pair import Processes, Recipe, probe, probe_without_data

_PARTS = ("mean_kernel", "individual_kernel", "prior_mean", "likelihood")


class ModelBase(gpytorch.Module):
    """Holds the two processes, the state of inference and the record of the cohort."""

    # GPyTorch's own call admits only tensors and distributions as results, and skips hooks.
    __call__ = nn.Module.__call__

    @torch.inference_mode(False)
    def __init__(self, recipe: Recipe, inducing: Inducing) -> None:
        super().__init__()
        self._recipe, self._inducing = recipe, inducing
        self._record: Record | None = None
        self._shape = (1, 1)
        device = recipe.device()
        self.mean_process, self.individual_process = recipe.build(1, 1, device, torch.float64)
        self.state = State().to(device)
        for process in self._processes:
            probe_without_data(process)

    @property
    def n_clusters(self) -> int:
        """The number of clusters, K."""
        return self.mean_process.n_clusters

    @property
    def mean_kernel(self) -> gpytorch.kernels.Kernel:
        """The kernel of the mean processes."""
        return self.mean_process.kernel

    @property
    def individual_kernel(self) -> gpytorch.kernels.Kernel:
        """The kernel of the individual processes."""
        return self.individual_process.kernel

    @property
    def prior_mean(self) -> nn.Module:
        """The prior mean; with several outputs, a list of one for each."""
        return _one_or_all(self.mean_process.means)

    @property
    def likelihood(self) -> nn.Module:
        """The noise model; with several outputs, a list of one for each."""
        return _one_or_all(self.individual_process.likelihoods)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS:  # nn.Module would register it, and nothing would use it.
            raise AttributeError(f"`{name}` cannot be replaced. Pass it to a new MagmaClust.")
        super().__setattr__(name, value)

    def get_extra_state(self) -> Tensor:
        """Return the record for `state_dict`."""
        return _record.encode(self._record)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the record, and the shape that it implies, before the parts are loaded."""
        self._record = _record.decode(state)
        if self._record is not None:
            self._shape_for(self._record.schema)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        size = len(state_dict.get(prefix + "state.counts", ()))
        if size not in (0, self.n_clusters):
            raise RuntimeError(
                f"The state has {size} clusters, but the model has {self.n_clusters}."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def _processes(self) -> Processes:
        return Processes(self.mean_process, self.individual_process)

    @property
    def _fitted(self) -> Record:
        if self._record is None:
            raise ValueError(
                "The model is not fitted. Call `fit(data)` first, or `prepare(cohort)` for a "
                "training loop of your own."
            )
        return self._record

    def _n_parameters(self) -> int:
        """Count what is learnt: the parameters and the proportions."""
        size = round(float(self.state.sums.counts.sum()))
        return sum(process.n_learnt(size) for process in self._processes) + self.n_clusters - 1

    @torch.inference_mode(False)
    def _shape_for(self, schema: Schema) -> None:
        """Rebuild the processes if the number of inputs or outputs has changed."""
        shape = (schema.n_inputs, schema.n_outputs)
        if shape != self._shape:
            former = self._processes
            rebuilt = self._recipe.build(*shape, former.device, former.individual.dtype)
            for new, old in zip(rebuilt, former, strict=True):
                new.batchable = old.batchable
                new.train(old.training)
            self.mean_process, self.individual_process = rebuilt
            self._shape = shape

    def _adopt(self, cohort: Cohort) -> None:
        """Make the processes fit the cohort's shape, and check that they can take its inputs."""
        self._shape_for(cohort._schema)
        rows = torch.linspace(0, len(cohort._grid) - 1, 3, device="cpu").long()
        sample = torch.from_numpy(cohort._grid[rows.numpy()]).to(self._processes.device)
        probe(self._processes, sample, cohort._schema.n_inputs)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the model as it was if the block fails."""
        before = Snapshot(self)
        try:
            yield
        except BaseException:
            before.restore()
            raise


def _one_or_all(modules: nn.ModuleList) -> nn.Module:
    return modules[0] if len(modules) == 1 else modules
