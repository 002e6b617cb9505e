"""Changing the lengthscales and variances of any kernel, as far as they may be changed."""

from __future__ import annotations

import numpy as np
import torch
from gpytorch.kernels import Kernel, PeriodicKernel
from torch import Tensor

from ..processes.individual import IndividualProcess
from ..processes.sharing import Process
from ..processes.slots import Slot

_NOTICEABLE = 0.35  # A smaller change of a logarithm is one that the gradient would have made.
_LONG_ENOUGH = 0.4  # Of the wanted length: from there the gradient finds the rest of the way.
_TO_NOISE = 0.5  # Of a kernel's variance: how much of it is level is unknown, so half is.


def lengthscales(process: Process) -> list[Slot]:
    """Return the lengthscales that may move, shortest first."""
    slots = _free(process, "raw_lengthscale")
    slots = [slot for slot in slots if not isinstance(slot.module, PeriodicKernel)]
    return sorted(slots, key=lambda slot: float(slot.current.log().mean()))


def shorten(process: Process, limits: np.ndarray | None = None, factor: float = 1.0) -> bool:
    """Divide the shortest lengthscale by `factor`, and cap it at each input's `limits` (d,)."""
    for slot in lengthscales(process)[:1]:
        value = slot.current / factor
        return _set(slot, value if limits is None else value.minimum(_for_kernel(slot, limits)))
    return False


def lengthen(process: Process, lengths: np.ndarray) -> bool:
    """Raise the longest lengthscale to `lengths` (d,), and return whether it was far shorter."""
    for slot in lengthscales(process)[-1:]:
        wanted = _for_kernel(slot, lengths)
        was_short = bool((slot.current < _LONG_ENOUGH * wanted).any())
        return _set(slot, slot.current.maximum(wanted)) and was_short
    return False


def started_cycles(process: Process) -> list[Slot]:
    """Return the periods and frequencies that may move, and that the user has not set."""
    slots = (
        slot for name in ("raw_period_length", "raw_mixture_means") for slot in _free(process, name)
    )
    return [slot for slot in slots if slot.name in process.started]


def slow_down(slot: Slot, factors: np.ndarray) -> None:
    """Make one of those cycles longer by each input's factor (d,)."""
    factor = _for_kernel(slot, factors)
    _set(slot, slot.current * (factor if slot.attribute == "raw_period_length" else 1 / factor))


@torch.no_grad()
def raise_noise(process: IndividualProcess, x: Tensor) -> None:
    """Add to the noise part of the kernel's variance at the inputs `x`."""
    ratio = (process.variance(x) / process.noise(x)).median()
    for slot in _free(process, "raw_noise"):
        _set(slot, slot.current * (1 + _TO_NOISE * ratio))


def scale(process: Process, factor: float) -> None:
    """Multiply the kernel's variances by `factor`."""
    for slot in _variances(process):
        _set(slot, factor * slot.current)


def widen(process: Process, factor: float, values: dict[Slot, Tensor]) -> None:
    """Raise the kernel's variances to `factor` times those that the raw `values` stand for."""
    for slot in _variances(process):
        _set(slot, slot.current.maximum(factor * slot.value(values[slot])))


@torch.no_grad()
def restore(process: Process, values: dict[Slot, Tensor]) -> None:
    """Go back to these raw `values`."""
    for slot in _free(process):
        slot.parameter.copy_(values[slot])


def _free(process: Process, attribute: str = "") -> list[Slot]:
    """Return the hyper-parameters that are not frozen and that everybody shares at present."""
    if process.per_cluster or process.per_individual:
        return []
    slots = (slot for slot in process.slots if slot.attribute.startswith(attribute))
    return [slot for slot in slots if slot.is_hyperparameter and slot.parameter.requires_grad]


def _variances(process: Process) -> list[Slot]:
    return [slot for slot in _free(process) if slot.is_variance and isinstance(slot.module, Kernel)]


def _for_kernel(slot: Slot, lengths: np.ndarray) -> Tensor:
    """Turn a length for each input (d,) into one for each of a kernel's lengthscales."""
    if slot.module.active_dims is not None:
        lengths = lengths[slot.module.active_dims.tolist()]
    value = slot.current
    return value.new_tensor(lengths if len(lengths) == value.numel() else lengths.min())


@torch.no_grad()
def _set(slot: Slot, value: Tensor) -> bool:
    """Set a positive parameter, unless that changes little or its constraint forbids it."""
    raw = slot.raw(value)
    noticeable = ((value / slot.current).log().abs() > _NOTICEABLE).any()
    if allowed := bool(noticeable and slot.to_free(raw).isfinite().all()):
        slot.parameter.copy_(raw)
    return allowed
