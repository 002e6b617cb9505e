"""Starting values from the data, for every parameter that the user has not set or frozen."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch import kernels
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from torch import Tensor, nn

from ..kernels.constraints import Anchored, Logarithm
from ..kernels.coregional import CoregionalKernel, IndexedKernel
from ..kernels.dense import dense
from ..kernels.multiscale import LENGTHS, MultiscaleKernel
from ..kernels.shapes import ShapesKernel
from ..kernels.trend import TrendKernel
from ..kernels.varying import Amplitude, VaryingNoiseLikelihood
from ..kernels.warped import WarpedKernel
from ..likelihoods.options import family_of
from ..processes.gaussian_processes import GaussianProcesses
from ..processes.individual import noise_model
from ..processes.options import GPYTORCH_NOISE_FLOOR
from ..processes.sharing import INDIVIDUAL_STD, Process
from ..processes.slots import Slot
from ..runtime.modules import eval_mode, mode_dependent
from .scales import Scales

# Variances are shares of the output's; lengthscales, multiples of the input's standard deviation.
_INDIVIDUAL_VARIANCE = 0.3  # Most of the variance is left for clusters to explain.
_NOISE_VARIANCE = 0.03  # Low, since what has passed for noise is hard to win back.
_NOISE_FLOOR = 1e-8  # Exact data can then still be factorised.
_LENGTHSCALE = 0.5  # Short, since the gradient lengthens more readily than it shortens.
_HIGHER_ORDER = 0.2  # People differ most in level, less in slope, and less again in curvature.


@dataclass(frozen=True)
class _Inputs:
    """What a kernel sees of the inputs."""

    mean: np.ndarray
    std: np.ndarray
    axes: np.ndarray
    period: Callable[[int], float]
    core: Callable[[int], np.ndarray]
    quantiles: Callable[[int], np.ndarray]
    relative_lengthscale: float = _LENGTHSCALE
    opaque: bool = False
    """Behind a network, where the data's scales say nothing."""

    def select(self, dims: Tensor | None) -> _Inputs:
        if dims is None or self.opaque:
            return self
        index = dims.tolist()
        return replace(self, mean=self.mean[index], std=self.std[index], axes=self.axes[index])

    def periods(self) -> np.ndarray:
        return np.array([self.period(int(axis)) for axis in self.axes])


@torch.no_grad()
def start(processes: GaussianProcesses, scales: Scales) -> None:
    """Start every unset parameter; `scales` are those of the latent values."""
    with eval_mode([module for process in processes for module in mode_dependent(process)]):
        _start(processes, scales)
    for process in processes:
        for slot in process.slots:  # Such as one with a prior that no start of ours knows of.
            if slot.name in process.started and not _is_inside(slot, slot.current).all():
                slot.parameter.copy_(slot.raw(_within_range(slot, slot.current)))
        units = process.units()
        for slot in (slot for slot in process.slots if slot.parameter.requires_grad):
            _anchor(process, slot, None, units.get(slot.name, 1.0))
    remember(processes)


def _start(processes: GaussianProcesses, scales: Scales) -> None:
    mean, individual = processes
    axes = np.arange(len(scales.x_mean))
    inputs = _Inputs(
        scales.x_mean,
        scales.x_std,
        axes,
        lambda j: scales.periods(j)[0],
        scales.core,
        scales.quantiles,
    )
    mean.spreads.x = mean.spreads.x.new_tensor(scales.x_std)
    mean.spreads.y = mean.spreads.y.new_tensor(scales.y_std)

    # The mean process must also span the gap between the data and a fixed prior mean.
    gaps = []
    for module, centre in zip(mean.means, scales.y_mean, strict=True):
        if isinstance(module, ConstantMean):
            _offer(module, "raw_constant", centre)
        x = mean.spreads.x.new_tensor(scales.x_mean[None])
        gaps.append(float(module(x.to(individual.dtype)).mean()) - centre)
    _start_top(mean.kernel, inputs, scales.y_std**2 + np.square(gaps))
    _start_top(individual.kernel, inputs, _INDIVIDUAL_VARIANCE * scales.y_std**2)
    if individual.scale is not None:
        _offer(individual.scale, "raw_typical", 1.0)
    for likelihood, std in zip(individual.likelihoods, scales.y_std, strict=True):
        if (model := noise_model(likelihood)) is not None:
            _start_noise(model, inputs, std**2)
        for offer in family_of(likelihood).starting_values(std**2, _NOISE_VARIANCE * std**2):
            _offer(*offer)


def remember(processes: GaussianProcesses) -> None:
    """Note where we leave the parameters that we started, to tell if the user changes them."""
    for process in processes:
        for slot in process.slots:
            if slot.name in process.started:
                process.started[slot.name] = slot.parameter.detach().clone()


@torch.no_grad()
def reset(process: Process) -> None:
    """Undo our earlier starts and training, so that fitting twice gives one result."""
    for slot in process.slots:
        raw, left = slot.parameter, process.started.pop(slot.name, None)
        is_ours = raw.requires_grad and left is not None and torch.equal(raw, left.to(raw))
        _anchor(process, slot, 0.0, 1.0)
        if is_ours:
            raw.zero_()
        if slot.is_hyperparameter and _is_unset(raw):
            process.started[slot.name] = raw
    if process.has_narrow_deltas or process.trainable().all():  # Frozen deltas keep their meaning.
        process.find_ranges()
    process.learnt = process.trainable()
    process.dispersion.fill_(INDIVIDUAL_STD)
    if process.sharing == "cluster" and process.parameter_deltas is not None:
        process.parameter_deltas.mul_(~process.learnt)
    elif process.parameter_deltas is not None:
        process.set_parameter_deltas(process.parameter_deltas[:0])


def _anchor(process: Process, slot: Slot, origin: float | None, unit: float) -> None:
    """Measure a raw value from another `origin`, by default from itself; the value stays."""
    if not isinstance(constraint := slot.constraint, Anchored):
        return
    absolute = constraint.absolute(slot.parameter)
    if process.parameter_deltas is not None:
        for _, deltas in (
            pair for pair in process.split(process.parameter_deltas) if pair[0] == slot
        ):
            deltas.mul_(constraint.unit / unit)
    constraint.origin.copy_(absolute if origin is None else torch.full_like(absolute, origin))
    constraint.unit.fill_(unit)
    slot.parameter.copy_((absolute - constraint.origin) / unit)


def _is_unset(raw: Tensor) -> bool:
    return raw.requires_grad and not raw.any()


def _offer(module: nn.Module, attribute: str, value: Any) -> None:
    """Give an unset parameter this value, unless its prior or its constraint knows better."""
    slot = Slot(attribute, module, attribute)
    raw = slot.parameter
    if not _is_unset(raw):
        return
    target = raw.new_tensor(np.asarray(value))
    if target.numel() > raw.numel():  # One lengthscale for several inputs.
        target = target.square().mean().sqrt()
    target = _prior_centre(slot, target.expand_as(raw))
    if (target := slot.raw(_within_range(slot, target))).isfinite().all():
        raw.copy_(target)


def _is_inside(slot: Slot, value: Tensor) -> Tensor:
    low, high = slot.ends
    return (low < value) & (value < high)


def _within_range(slot: Slot, value: Tensor) -> Tensor:
    """Move a value that is out of range past the nearer end, by its size or a tenth of the way."""
    low, high = slot.ends
    margin = (high - low) / 10
    inset = [
        margin.minimum(end.abs().where(end != 0, margin.nan_to_num(posinf=1)))
        for end in (low, high / 2)
    ]
    return value.where(
        _is_inside(slot, value), (low + inset[0]).where(value <= low, high - inset[1])
    )


def _prior_centre(slot: Slot, default: Tensor) -> Tensor:
    """Return the mean of the parameter's prior if `default` is far less plausible under it."""
    name = "mean_prior" if isinstance(slot.module, ConstantMean) else slot.attribute[4:] + "_prior"
    prior: Any = getattr(slot.module, name, None)
    if prior is None:
        return default
    try:
        centre = prior.mean.to(default).expand_as(default)
    except (NotImplementedError, RuntimeError):
        return default
    if not centre.isfinite().all():
        return default
    if not prior.support.check(default).all():
        return centre
    return centre if (prior.log_prob(centre) - prior.log_prob(default)).sum() > 2 else default


def _start_top(kernel: Kernel, inputs: _Inputs, variances: np.ndarray) -> None:
    if not isinstance(kernel, CoregionalKernel):
        _start_kernel(kernel, inputs, float(variances[0]))
        return
    kernel.scales.copy_(kernel.scales.new_tensor(np.sqrt(variances)))
    kernel.inputs.centre = kernel.inputs.centre.new_tensor(inputs.mean)
    if isinstance(kernel, IndexedKernel):
        middle = (len(variances) - 1) / 2
        mean, std = np.r_[inputs.mean, middle], np.r_[inputs.std, middle]
        inputs = replace(inputs, mean=mean, std=std, axes=np.r_[inputs.axes, 0])
    _start_sum(list(kernel.components), inputs, 1.0)
    for mixing in kernel.mixings:
        # Uncorrelated, but away from zero, where the correlations have no gradient.
        factor = math.sqrt(0.9) * np.eye(*mixing.covar_factor.shape)
        if factor.shape[1] < len(factor):  # No output is to lead.
            factor = np.random.default_rng(0).normal(0, 0.1, factor.shape) / factor.shape[1] ** 0.5
        _offer(mixing, "covar_factor", factor)
        _offer(mixing, "raw_var", 1 - np.square(factor).sum(1))


def _start_sum(terms: list[Kernel], inputs: _Inputs, variance: float) -> None:
    for index, term in enumerate(terms):
        # Equal terms that start equal would stay equal.
        twins = sum(_family(other) == _family(term) for other in terms[:index])
        _start_kernel(
            term,
            replace(inputs, relative_lengthscale=inputs.relative_lengthscale * 3.0**twins),
            variance / len(terms),
        )


def _family(kernel: Kernel) -> list[tuple[type, Any]]:
    return [(type(module), getattr(module, "nu", None)) for module in kernel.modules()]


def _start_kernel(kernel: Kernel, inputs: _Inputs, variance: float, select: bool = True) -> None:
    """Start `kernel` so that, as far as it has a scale, its variance is about `variance`."""
    inputs = inputs.select(kernel.active_dims if select else None)
    if isinstance(kernel, kernels.ScaleKernel):
        _start_kernel(kernel.base_kernel, inputs, 1.0, select=False)
        _offer(kernel, "raw_outputscale", variance / _typical_variance(kernel.base_kernel, inputs))
    elif isinstance(kernel, kernels.AdditiveKernel):
        _start_sum(list(kernel.kernels), inputs, variance)
    elif isinstance(kernel, MultiscaleKernel):
        for term, length in zip(kernel.terms, LENGTHS, strict=True):
            # Even inputs range over the root of 12 standard deviations.
            own = replace(inputs, relative_lengthscale=length * math.sqrt(12))
            _start_kernel(term, own, variance / len(LENGTHS))
    elif isinstance(kernel, kernels.ProductKernel):
        scaled = next((factor for factor in kernel.kernels if not factor.has_lengthscale), None)
        seasonal = any(isinstance(m, kernels.PeriodicKernel) for m in kernel.modules())
        inputs = replace(
            inputs, relative_lengthscale=inputs.relative_lengthscale * (4 if seasonal else 1)
        )
        for factor in kernel.kernels:
            _start_kernel(factor, inputs, variance if factor is scaled else 1.0)
    else:
        if any(not isinstance(m, gpytorch.Module) and _has_weights(m) for m in kernel.modules()):
            inputs = replace(inputs, opaque=True)
        if not inputs.opaque:
            _start_leaf(kernel, inputs, variance)
        _start_children(kernel, inputs, variance)


def _has_weights(module: nn.Module) -> bool:
    return next(module.parameters(recurse=False), None) is not None


def _start_children(module: nn.Module, inputs: _Inputs, variance: float) -> None:
    for child in module.children():
        if isinstance(child, Kernel):
            _start_kernel(child, inputs, variance)
        elif isinstance(child, Amplitude) and _is_unset(child.weights):
            if not inputs.opaque:
                _standardise(child.inputs, inputs)
        else:
            _start_children(child, inputs, variance)


def _standardise(buffers: Any, inputs: _Inputs) -> None:
    width = len(buffers.centre)
    buffers.centre = buffers.centre.new_tensor(inputs.mean[:width])
    buffers.spread = buffers.spread.new_tensor(inputs.std[:width])


def _start_leaf(kernel: Kernel, inputs: _Inputs, variance: float) -> None:
    squares = inputs.mean**2 + inputs.std**2
    if isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):
        if _is_unset(kernel.raw_period_length):  # Its lengthscale is relative to the period.
            halves = 1 if isinstance(kernel, kernels.PeriodicKernel) else 2
            _offer(kernel, "raw_period_length", inputs.periods() / halves)
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        count = kernel.num_mixtures
        harmonics = np.arange(count).clip(0.05)[:, None, None]
        _offer(kernel, "raw_mixture_weights", variance ** (1 / len(squares)) / count)
        _offer(
            kernel, "raw_mixture_scales", 1 / (2 * np.pi * inputs.relative_lengthscale * inputs.std)
        )
        if _is_unset(kernel.raw_mixture_means):
            _offer(kernel, "raw_mixture_means", harmonics / inputs.periods())
    elif isinstance(kernel, kernels.LinearKernel):
        _offer(kernel, "raw_variance", variance / squares / len(squares))
    elif isinstance(kernel, TrendKernel):
        if _is_unset(kernel.raw_variance):
            _standardise(kernel.inputs, inputs)
        orders = np.r_[0, np.arange(kernel.degree).repeat(len(squares)) + 1]
        _offer(kernel, "raw_variance", variance * _HIGHER_ORDER**orders)
    elif isinstance(kernel, ShapesKernel):
        if _is_unset(kernel.loadings) and not kernel.is_placed:
            kernel.place(np.column_stack([inputs.quantiles(int(axis)) for axis in inputs.axes]))
        orders = np.arange(len(kernel.raw_variance))
        _offer(kernel, "raw_variance", variance * _HIGHER_ORDER ** np.sqrt(orders))
    elif isinstance(kernel, WarpedKernel):
        if _is_unset(kernel.shift):
            buffers, core = (
                kernel.inputs,
                np.array([inputs.core(int(axis)) for axis in inputs.axes]),
            )
            buffers.centre, buffers.width, buffers.spread = map(
                buffers.centre.new_tensor, (*core.T, inputs.std)
            )
    elif isinstance(kernel, kernels.PolynomialKernel):
        _offer(kernel, "raw_offset", squares.sum())
    elif isinstance(kernel, kernels.ConstantKernel):
        _offer(kernel, "raw_constant", variance)
    elif kernel.has_lengthscale:
        # Distances grow with the root of the dimension.
        _offer(
            kernel,
            "raw_lengthscale",
            inputs.relative_lengthscale * inputs.std * math.sqrt(len(squares)),
        )


def _typical_variance(kernel: Kernel, inputs: _Inputs) -> float:
    parameter = next(kernel.parameters(), None)
    if inputs.opaque or parameter is None:
        return 1.0
    x = torch.from_numpy(inputs.mean + np.outer([-1, 0, 1], inputs.std)).to(parameter.device)
    return float(dense(kernel, x, x, diag=True, selects=False).mean()) or 1.0


def _start_noise(likelihood: GaussianLikelihood, inputs: _Inputs, variance: float) -> None:
    if isinstance(likelihood, VaryingNoiseLikelihood):
        _start_children(likelihood, inputs, variance)
    if not hasattr(noise := likelihood.noise_covar, "raw_noise_constraint"):
        return
    raw, constraint = noise.raw_noise, noise.raw_noise_constraint
    default = type(constraint) in (GreaterThan, Logarithm) and math.isclose(
        float(constraint.lower_bound), GPYTORCH_NOISE_FLOOR, rel_tol=1e-6
    )
    if raw.requires_grad and (default or getattr(constraint, "is_relative", False)):
        value = None if _is_unset(raw) else constraint.transform(raw)
        floor = min(_NOISE_FLOOR * variance, math.inf if value is None else float(value.min()) / 2)
        constraint.lower_bound.fill_(floor)
        constraint.is_relative = True
        if value is not None:
            raw.copy_(constraint.inverse_transform(value))
    _offer(noise, "raw_noise", _NOISE_VARIANCE * variance)
