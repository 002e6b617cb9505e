"""A layer's processes and inducing points, with every shape that they will ever have."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..kernels.coregional import CoregionalKernel
from ..processes.gaussian_processes import GaussianProcesses
from ..processes.options import ProcessOptions
from ..processes.posterior import for_each_output
from ..processes.probing import probe
from ..runtime.arrays import as_float64
from ..runtime.checks import check_count, is_count
from ..runtime.seeding import seeded


def build(
    options: ProcessOptions,
    inducing: Any,
    n_inputs: int,
    n_outputs: int,
    device: Any,
    dtype: torch.dtype | None,
) -> tuple[GaussianProcesses, Tensor]:
    """Return the processes, and the points (r D, d) with any output's index as a last column."""
    check_count("n_inputs", n_inputs)
    check_count("n_outputs", n_outputs)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"`dtype` must be torch.float32 or torch.float64, not {dtype}: half precision cannot "
            "factorise a covariance. Autocast around the layer is fine."
        )
    device = options.device() if device is None else torch.device(device)
    processes = options.build(n_inputs, n_outputs, device, dtype)
    points = _points(inducing, n_inputs, n_outputs).to(device)
    processes.mean.spreads.x = points.new_ones(n_inputs)
    for process in processes:
        if isinstance(process.kernel, CoregionalKernel):
            process.kernel.inputs.centre = points.new_zeros(n_inputs)
    for family, warp in processes.individual.outcomes:
        family.declare(warp.limits)
    if options.modules() and device.type != "meta":
        with seeded(None, device):  # Some modules draw their own tensors at their first call.
            probe(processes, points[[0, len(points) // 2, -1]], n_inputs)
    return processes, points


def _points(inducing: Any, n_inputs: int, n_outputs: int) -> Tensor:
    if is_count(inducing):
        line = torch.linspace(0, 1, inducing, dtype=torch.float64, device="cpu")
        return for_each_output(line[:, None].repeat(1, n_inputs), n_outputs)
    points = as_float64(inducing, "inducing").detach().clone()
    points = points[:, None] if points.ndim == 1 else points
    widths = (n_inputs, n_inputs + (n_outputs > 1))
    is_sound = points.ndim == 2 and len(points) and points.shape[1] in widths
    if not (is_sound and (points.is_meta or points.isfinite().all())):
        raise ValueError(
            f"`inducing` must be a positive count, or finite locations of shape (r, {n_inputs}) "
            f"for n_inputs={n_inputs}, not {inducing!r}."
        )
    return for_each_output(points, n_outputs) if points.shape[1] == n_inputs else points
