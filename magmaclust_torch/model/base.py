"""The model as a PyTorch module: its parts, and how they are built, loaded and given data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import gpytorch
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.cohort import Data, as_panel
from ..data.foreign import as_pandas
from ..data.frames import names_in
from ..data.panel import Panel, read_frame
from ..data.schema import Schema
from ..data.tables import observed_rows, read_log_weights, read_memberships
from ..fitting.inducing import Inducing
from ..fitting.model_parts import ModelParts
from ..inference.state import State
from ..processes import initial
from ..processes.probing import materialise, probe, probe_without_data
from ..processes.processes import Processes
from ..processes.recipe import Recipe
from ..runtime.ranks import Ranks
from ..runtime.wrappers import note_wrapper
from ..storage import legacy, record
from .shared_modules import claim

_PARTS = ("mean_kernel", "individual_kernel", "prior_mean", "likelihood")


class KeptCohort:
    """Training data that wait for a call of `coefficients`. No copy, pickle or file has them."""

    def __init__(self, cohort: Panel | None = None) -> None:
        self.cohort = cohort

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptCohort, ()


class ModelBase(gpytorch.Module):
    """Holds the two processes, and the state of inference."""

    _kept = KeptCohort()

    # GPyTorch's own call admits only tensors and distributions as results, and skips hooks.
    __call__ = nn.Module.__call__

    @torch.inference_mode(False)
    def __init__(self, recipe: Recipe, inducing: Inducing) -> None:
        super().__init__()
        self._recipe, self._inducing = recipe, inducing
        device = recipe.device()
        self.mean_process, self.individual_process = recipe.build(1, None, device, torch.float64)
        self._shape = (1, len(self.individual_process.likelihoods))
        self.state = State().to(device)
        for process in self._processes if recipe.modules() and device.type != "meta" else ():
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
        """The law of an observation given its latent value; with several outputs, a list."""
        modules = self.individual_process.likelihoods
        return _one_or_all(nn.ModuleList(getattr(m, "public_module", m) for m in modules))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS:  # nn.Module would register it, and nothing would use it.
            raise AttributeError(f"`{name}` cannot be replaced. Pass it to a new MagmaClust.")
        super().__setattr__(name, value)

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        note_wrapper(self)
        return super().named_modules(*args, **kwargs)

    def register_prior(self, *args: Any, **kwargs: Any) -> None:
        """Add a prior to the bound, as for any GPyTorch module."""
        self._count_own_terms()
        super().register_prior(*args, **kwargs)

    def register_added_loss_term(self, name: str) -> None:
        """Add a loss term to the bound, as for any GPyTorch module."""
        self._count_own_terms()
        super().register_added_loss_term(name)

    def _count_own_terms(self) -> None:
        if any(process.parameter_deltas is not None for process in self._processes):
            raise ValueError(
                "Clusters or individuals have parameters of their own, which a prior or a loss "
                "term of the whole model cannot see. Register it on the kernel, mean or likelihood."
            )
        self.mean_process.owner = (self,)

    def get_extra_state(self) -> Tensor:
        """Return the record for `state_dict`."""
        return record.encode(self.state.record)

    def set_extra_state(self, state: Tensor) -> None:
        """Take the record, and the shape that it implies, before the parts are loaded."""
        self.state.record = record.decode(state)
        if self.state.record is not None:
            self._claim()
            self._shape_for(schema := self.state.record.schema)
            for process in self._processes:
                process.has_narrow_deltas = self.state.record.has_narrow_deltas
            if self._recipe.modules():
                x = torch.tensor(self.state.record.span, dtype=torch.float64, device="cpu").T
                materialise(self._processes, nn.functional.pad(x, (0, int(schema.n_outputs > 1))))

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(legacy.upgrade(attributes))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        size = len(state_dict.get(prefix + "state.counts", ()))
        if size not in (0, self.n_clusters):
            raise RuntimeError(
                f"The state has {size} clusters, but the model has {self.n_clusters}."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def _processes(self) -> Processes:
        return processes_of(self)

    @property
    def _parts(self) -> ModelParts:
        return ModelParts(self._processes, self.state, self._inducing)

    @torch.inference_mode(False)
    def _shape_for(self, schema: Schema) -> None:
        """Reshape the processes if the number of inputs or outputs has changed."""
        shape = (schema.n_inputs, schema.n_outputs)
        if self._processes.device.type == "meta":
            self._build_on_host()
        if shape != self._shape:
            old_processes = self._processes
            for process in old_processes:
                initial.reset(process)
            rebuilt = self._recipe.build(
                *shape, old_processes.device, old_processes.individual.dtype, old_processes
            )
            for new, old in zip(rebuilt, old_processes, strict=True):
                new.batchable, new.training, new.owner = old.batchable, old.training, old.owner
                if new.parameter_deltas is not None:
                    old.set_parameter_deltas(new.parameter_deltas)
                    new.register_parameter("offsets", old.parameter_deltas)
            self.mean_process, self.individual_process = rebuilt
            self._shape = shape

    def _build_on_host(self) -> None:
        """Give values to a model that was built on the meta device, which holds none."""
        if any(p.is_meta for module in self._recipe.modules() for p in module.parameters()):
            raise ValueError(
                "The model's kernels or other modules are on the meta device, which holds no "
                "values. Build them on a real device."
            )
        host, dtype = torch.device("cpu"), self.individual_process.dtype
        self.mean_process, self.individual_process = self._recipe.build(1, None, host, dtype)
        record, self.state = self.state.record, State()
        self.state.record = record

    def _claim(self) -> None:
        if self._recipe.modules():
            claim(self)

    def _read(self, data: Data, log_weights: Any) -> tuple[Panel, Tensor | None]:
        """Read individuals under the names of the fit, with their weights."""
        cohort = as_panel(data, self.state.fitted.schema)
        return cohort, self._weights(observed_rows(log_weights, cohort, "log_weights"), cohort.ids)

    def _weights(self, log_weights: Any, ids: pd.Index) -> Tensor | None:
        return read_log_weights(log_weights, ids, self.n_clusters, self._processes.device)

    def _adopt(
        self, data: Data, init: Any, ranks: Ranks, fewest: int | None = None
    ) -> tuple[Panel, Tensor | None]:
        """Read a cohort to fit and its `init`, and shape the processes for it."""
        if self.state.record is not None and isinstance(frame := as_pandas(data), pd.DataFrame):
            schema = names_in(frame, self.state.record.schema)
            known = {*schema.inputs, *schema.values} <= set(frame.columns)
            data = read_frame(frame, schema) if known else data
        cohort = as_panel(data).detached()
        if init is not None:
            init = read_memberships(
                observed_rows(init, cohort, "init"), cohort.ids, self.n_clusters, "init"
            )
        if (size := int(ranks.add(len(cohort)))) < (fewest or self.n_clusters):
            raise ValueError(
                f"There are more clusters ({self.n_clusters}) than individuals ({size}) in column "
                f"{cohort.schema.id!r}. Lower `n_clusters`."
            )
        self._claim()
        self._shape_for(cohort.schema)
        if self._recipe.modules():  # What a formula builds takes any inputs, and batches.
            sample = torch.from_numpy(cohort.grid[[0, (len(cohort.grid) - 1) // 2, -1]])
            probe(self._processes, sample.to(self._processes.device), cohort.schema.n_inputs)
        return cohort, init


def options_of(model: ModelBase) -> dict[str, Any]:
    """Return the constructor's arguments as plain values."""
    return model._recipe.describe() | {"inducing": model._inducing}  # noqa: SLF001


def adopt(model: ModelBase, cohort: Panel) -> Panel:
    """Shape a model for a cohort, as `fit` does first."""
    return model._adopt(cohort, None, Ranks())[0]  # noqa: SLF001


def has_objects(model: ModelBase) -> bool:
    """Whether the user gave any module."""
    return bool(model._recipe.modules())  # noqa: SLF001


def keep_cohort(model: ModelBase, cohort: Panel) -> None:
    model._kept = KeptCohort(cohort)  # noqa: SLF001


def parts_of(model: ModelBase) -> ModelParts:
    return model._parts  # noqa: SLF001


def processes_of(model: ModelBase) -> Processes:
    return Processes(model.mean_process, model.individual_process)


def _one_or_all(modules: nn.ModuleList) -> nn.Module:
    return modules[0] if len(modules) == 1 else modules
