"""The model as a PyTorch module: its parts, and how they are built, loaded and given data."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from ..data.cohort import Data, as_panel
from ..data.foreign import as_pandas
from ..data.frames import names_in
from ..data.panel import Panel, read_frame
from ..data.schema import Schema
from ..data.tables import observed_rows, read_log_weights, read_memberships
from ..events.migration import take_hazard
from ..fitting.inducing import Inducing
from ..fitting.model_parts import ModelParts
from ..inference.processes import Processes
from ..inference.state import State
from ..processes.holder import ProcessHolder
from ..processes.probing import materialise, probe, probe_without_data
from ..runtime.ranks import Ranks
from ..runtime.wrappers import note_wrapper
from ..starts import starting_values
from ..storage import legacy, record
from .recipe import Recipe
from .shared_modules import claim


class KeptCohort:
    """Training data that wait for a call of `coefficients`. No copy, pickle or file has them."""

    def __init__(self, cohort: Panel | None = None) -> None:
        self.cohort = cohort

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptCohort, ()


class ModelBase(ProcessHolder):
    """Holds the two processes, and the state of inference."""

    _kept = KeptCohort()

    @torch.inference_mode(False)
    def __init__(self, recipe: Recipe, inducing: Inducing) -> None:
        super().__init__()
        self._recipe, self._inducing = recipe, inducing
        device = recipe.device()
        self._hold(recipe.processes(device, torch.float64))
        self._shape = (1, len(self.individual_process.likelihoods))
        self.state = State().to(device)
        for process in self._processes if recipe.modules() and device.type != "meta" else ():
            probe_without_data(process)

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        note_wrapper(self)
        return super().named_modules(*args, **kwargs)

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
        former = take_hazard(state_dict, f"{prefix}mean_process.")
        state_dict.update({f"{prefix}hazard.{name}": value for name, value in former.items()})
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
                starting_values.reset(process)
            rebuilt = self._recipe.build(
                *shape,
                old_processes.device,
                old_processes.individual.dtype,
                old_processes,
                old_processes.covariates,
            )
            for new, old in zip(rebuilt, old_processes, strict=True):
                new.batchable, new.training, new.owner = old.batchable, old.training, old.owner
                if new.parameter_deltas is not None:
                    old.set_parameter_deltas(new.parameter_deltas)
                    new.register_parameter("offsets", old.parameter_deltas)
            self.mean_process, self.individual_process = rebuilt
            self._shape = shape

    def _hold(self, processes: Processes) -> None:
        self.mean_process = processes.mean
        if processes.hazard is not None:
            self.hazard = processes.hazard
        self.individual_process = processes.individual

    def _build_on_host(self) -> None:
        """Give values to a model that was built on the meta device, which holds none."""
        if any(p.is_meta for module in self._recipe.modules() for p in module.parameters()):
            raise ValueError(
                "The model's kernels or other modules are on the meta device, which holds no "
                "values. Build them on a real device."
            )
        host, dtype = torch.device("cpu"), self.individual_process.dtype
        self._hold(self._recipe.processes(host, dtype))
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


def recipe_of(model: ModelBase) -> Recipe:
    return model._recipe  # noqa: SLF001


def hold(model: ModelBase, processes: Processes, shape: tuple[int, int]) -> None:
    """Give a new model these processes, for this `shape`: the numbers of inputs and outputs."""
    model._hold(processes)  # noqa: SLF001
    model._shape = shape  # noqa: SLF001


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
    hazard = model.hazard if model._recipe.event else None  # noqa: SLF001
    return Processes(model.mean_process, model.individual_process, hazard)
