"""What was fitted, as a table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch import kernels
from torch import Tensor, nn

from ..data.schema import Schema
from ..inference.processes import Processes
from ..inference.state import Record
from ..kernels.coregional import CoregionalKernel
from ..kernels.varying import VaryingScaleKernel
from ..likelihoods.options import family_of
from ..processes.sharing import Process
from ..processes.slots import Slot
from ..runtime.arrays import to_numpy

_PER_INPUT = ("lengthscale", "period_length", "variance")


@torch.no_grad()
def hyperparameters(processes: Processes, record: Record) -> pd.DataFrame:
    """Return a row for each value."""
    frames = []
    for role, process in zip(("mean", "individual"), processes, strict=True):
        deltas = process.parameter_deltas if process.per_cluster or process.per_individual else None
        for name, values in named_values(process, deltas, record.schema):
            owners: dict[str, Any] = {"cluster": pd.NA, "id": None}
            if process.per_individual and values.ndim:
                owners["id"] = record.ids.to_numpy(dtype=object)
            elif values.ndim:
                owners["cluster"] = np.arange(len(values))
            value = to_numpy(values.double()).reshape(-1)
            frames.append(
                pd.DataFrame({"process": role, "parameter": name, **owners, "value": value})
            )
    table = pd.concat(
        [frame.astype({"cluster": "Int64", "id": object}) for frame in frames], ignore_index=True
    )
    return table.assign(scale="latent") if processes.individual.outcomes.are_latent else table


def named_values(
    process: Process, deltas: Tensor | None, schema: Schema
) -> Iterator[tuple[str, Tensor]]:
    """Yield each scalar parameter's name with its value, or its values for all owners."""
    raw_values = process.values(deltas).raw
    labels = _labels(process, schema)
    for slot in process.slots:
        if not slot.is_hyperparameter or slot.name.startswith("kernel.mixings."):
            continue
        if (shown := family_of(slot.module).named_values()) is not None:
            yield from ((labels[slot.module] + name, value) for name, value in shown)
            continue
        value = slot.value(raw_values.get(slot.parameter, slot.parameter))
        owned = slot.parameter in raw_values or bool(getattr(slot.module, "batch_shape", ()))
        columns = value.reshape(len(value), -1).T if owned else value.flatten()
        for suffix, column in zip(_suffixes(slot, len(columns), schema), columns, strict=True):
            yield f"{labels[slot.module]}{slot.attribute.removeprefix('raw_')}{suffix}", column
    if isinstance(process.kernel, CoregionalKernel):
        yield from _between_outputs(process, deltas, schema)


def _between_outputs(
    process: Process, deltas: Tensor | None, schema: Schema
) -> Iterator[tuple[str, Tensor]]:
    """Yield the outputs' variances and correlations at the centre of the inputs."""
    centre, size = process.kernel.inputs.centre, schema.n_outputs
    x = torch.column_stack([centre.expand(size, -1), torch.arange(size, device=centre.device)])
    covariance = process.functions(deltas if process.per_individual else None).covariance(x, x)
    if (scale := getattr(process, "scale", None)) is not None:
        covariance = covariance / scale.typical
    covariance = covariance if process.per_cluster else covariance[0]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    for a, first in enumerate(schema.outputs):
        yield f"variance[{first}]", variance[..., a]
        for b, second in enumerate(schema.outputs[:a]):
            scale = (variance[..., a] * variance[..., b]).sqrt()
            yield f"correlation[{second}, {first}]", covariance[..., a, b] / scale


def _suffixes(slot: Slot, count: int, schema: Schema) -> list[str]:
    if count == 1:
        return [""]
    named = slot.attribute.removeprefix("raw_") in _PER_INPUT and count == schema.n_inputs
    return [
        f"[{name}]"
        for name in (schema.inputs if named and slot.module.active_dims is None else range(count))
    ]


def _labels(process: Process, schema: Schema) -> dict[nn.Module, str]:
    """Return a short, distinct prefix for the parameters of each module."""
    labels: dict[nn.Module, str] = {}
    seen: Counter[tuple[type, str]] = Counter()
    for module in process.kernel.modules():
        if isinstance(module, kernels.Kernel):
            name = _kernel_name(module)
            key = (type(module), name)
            seen[key] += 1
            prefix = f"{name}{f'#{seen[key]}' if seen[key] > 1 else ''}."
            labels.update(dict.fromkeys(module.modules(), prefix))
    for group, prefix in (
        ("means", "prior_mean"),
        ("likelihoods", "likelihood"),
        ("warps", "transform"),
    ):
        for output, part in zip(schema.outputs, getattr(process, group, ()), strict=False):
            label = f"{prefix}[{output}]." if schema.n_outputs > 1 else f"{prefix}."
            labels.update(dict.fromkeys(part.modules(), label))
    if (scale := getattr(process, "scale", None)) is not None:
        labels[scale] = "scale."
    return labels


def _kernel_name(kernel: kernels.Kernel) -> str:
    if isinstance(kernel, kernels.ScaleKernel):
        return _kernel_name(kernel.base_kernel)
    if isinstance(kernel, kernels.ProductKernel):
        return "*".join(map(_kernel_name, kernel.kernels))
    if isinstance(kernel, kernels.MaternKernel):
        return f"matern{round(2 * kernel.nu)}2"
    if isinstance(kernel, VaryingScaleKernel):
        return "varying"
    return type(kernel).__name__.removesuffix("Kernel").lower()
