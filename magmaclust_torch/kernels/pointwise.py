"""Prior means and noise variances as functions, from inputs (..., n, d) to values (..., n)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from torch import Tensor

from .dense import with_batch
from .functions import OfInputs, indicators
from .values import Call, Values
from .varying import VaryingNoiseLikelihood


@dataclass(eq=False)
class Level:
    """One `value` (..., 1) everywhere."""

    value: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        if self.value.ndim == 1 and self.value.shape[0] == 1:
            return self.value.expand(x.shape[:-1])
        return torch.broadcast_tensors(self.value, x[..., 0])[0]


def mean_function(mean: Mean, is_constant: bool, values: Values) -> OfInputs:
    """Return that of a module, which `is_constant` if it is exactly a `ConstantMean`."""
    if is_constant:
        return Level(values.of(mean, "raw_constant")[..., None])
    return partial(_called_mean, values.caller(mean), mean, values.batch_shape)


def noise_function(likelihood: GaussianLikelihood, is_stock: bool, values: Values) -> OfInputs:
    """Return that of a module's noise; see `is_stock_noise`."""
    if not is_stock:
        return partial(values.caller(likelihood), _called_noise, likelihood)
    noise = values.of(likelihood.noise_covar, "raw_noise")
    if isinstance(likelihood, VaryingNoiseLikelihood):
        return partial(_varying_noise, noise, likelihood.amplitude.function(values))
    return Level(noise)


def by_output(functions: list[OfInputs]) -> OfInputs:
    """Return the function that applies to each point the one of its output, the last input."""
    if len(functions) == 1:
        return functions[0]
    levels = [function.value for function in functions if isinstance(function, Level)]
    if len(levels) == len(functions):
        return partial(pick, torch.stack(torch.broadcast_tensors(*levels), -1))
    return partial(_each_output, functions)


def pick(table: Tensor, x: Tensor) -> Tensor:
    """Return the entries of a `table` (..., D) for the outputs of x (..., n, d)."""
    return table.where(indicators(x, table.shape[-1]), 0.0).sum(-1)


def _each_output(functions: list[OfInputs], x: Tensor) -> Tensor:
    columns = torch.broadcast_tensors(*(function(x[..., :-1]) for function in functions))
    return pick(torch.stack(columns, -1), x)


def _called_mean(call: Call, mean: Mean, batch_shape: tuple[int, ...], x: Tensor) -> Tensor:
    values = call(mean, x := with_batch(x, batch_shape))
    return (
        values[..., 0] if values.shape == (*x.shape[:-1], 1) else values
    )  # A layer gives a column.


def _called_noise(likelihood: GaussianLikelihood, x: Tensor) -> Tensor:
    rows = x.flatten(0, -2).to(next((p.dtype for p in likelihood.parameters()), x.dtype))
    return likelihood.forward(torch.zeros_like(rows[:, 0]), rows).variance.reshape(x.shape[:-1])


def _varying_noise(noise: Tensor, amplitude: OfInputs, x: Tensor) -> Tensor:
    return noise * amplitude(x).square()
