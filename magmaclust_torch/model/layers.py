"""From a fitted model to a layer, and back."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, TypeVar

import torch

from ..core.sums import Sums
from ..data.cohort import Data, as_panel
from ..inference.em import EM
from ..inference.processes import Processes
from ..layer.layer import MagmaClustLayer, layer_around, options_of_layer
from ..prediction.forecaster import Forecaster
from ..processes.options import ProcessOptions
from ..processes.posterior import Basis
from ..runtime.modules import copies
from ..runtime.ranks import Ranks
from .base import ModelBase, hold, options_of, processes_of, recipe_of

Model = TypeVar("Model", bound=ModelBase)

_SHARED = [field.name for field in fields(ProcessOptions) if field.name != "individual_scale"]


@torch.no_grad()
def as_layer(model: ModelBase) -> MagmaClustLayer:
    """Return a layer on copies of the model's modules, with its posterior."""
    record, options = model.state.fitted, options_of(model)
    lacking = [name for name in options if name not in (*_SHARED, "inducing")]
    lacking += ["individual_params"] * (model.individual_process.sharing == "individual")
    if lacking:
        raise ValueError(
            f"A layer has no {', '.join(f'{name}={options[name]!r}' for name in lacking)}. Fit the "
            "model without that. A layer takes covariates from a network, as `offset` and "
            "`log_weights`."
        )
    (twin,) = copies([model])
    shared = ProcessOptions(**{name: getattr(recipe_of(twin), name) for name in _SHARED})
    layer = layer_around(shared, processes_of(twin), twin.state.inducing)
    basis = Basis(layer.mean_process, layer.state.inducing)
    precision, shift, _, _, counts = twin.state.sums_in(basis)
    layer.state.take((precision, shift, counts), basis, counts.new_tensor(record.n_seen))
    layer.state.variance_scale.copy_(torch.from_numpy(record.variance_scale * record.widening))
    return layer.train(model.training)


@torch.no_grad()
def from_layer(cls: type[Model], layer: MagmaClustLayer, data: Data) -> Model:
    """Return a model on copies of the layer's modules, which lists the individuals of `data`."""
    if not isinstance(layer, MagmaClustLayer):
        raise TypeError(f"`layer` must be a MagmaClustLayer, not {type(layer).__name__}.")
    (twin,), cohort = copies([layer]), as_panel(data).detached()
    processes, kept = Processes(twin.mean_process, twin.individual_process), twin.state
    n_outputs, dtype = len(kept.variance_scale), processes.individual.dtype
    shape = kept.inducing.shape[1] - (n_outputs > 1), n_outputs
    if shape != (found := (cohort.schema.n_inputs, cohort.schema.n_outputs)):
        raise ValueError(
            f"The layer has {shape[0]} inputs and {shape[1]} outputs, but the data have {found[0]} "
            f"and {found[1]}. Pass a cohort like its batches."
        )
    build: Any = cls
    model = build(**{name: getattr(options_of_layer(twin), name) for name in _SHARED})
    hold(model, processes, shape)
    state = model.to(kept.inducing.device, dtype).state
    em = EM(cohort, processes, kept.inducing, None, Ranks())
    state.keep(em)
    basis, zeros = em.cohort_pass.basis, torch.zeros_like(kept.counts)
    state.store(basis, sums := Sums(*kept.natural_parameters(basis), zeros, zeros, kept.counts))
    em.set_memberships(
        Forecaster(processes, state, cohort, cohort.ids).classify().log_memberships.exp()
    )
    # A layer keeps no constant. With this one, its sums have the cohort's bound at their posterior.
    em.settle_factors()
    q, scale = sums.hyper_posterior, kept.counts.sum() / len(cohort)
    constant = (scale * em.sums.expected(q) - sums.expected(q)) * sums.proportions
    state.store(basis, replace(sums, constant=constant), em.memberships)
    known = {
        "variance_scale": float(kept.variance_scale.min()),
        "n_seen": round(float(kept.n_seen)),
    }
    state.record = replace(state.fitted, is_blended=True, n_measured=None, **known)
    return model
