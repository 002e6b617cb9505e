"""The options of the two processes, and how they are built from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor, nn

from ..kernels.constraints import Anchored, Logarithm
from ..kernels.coregional import CoregionalKernel, IndexedKernel, over_outputs
from ..kernels.formula import MAX_OUTPUTS, Formula
from ..kernels.multiscale import multiscale_in
from ..kernels.varying import VaryingNoiseLikelihood
from ..likelihoods.options import Choice, LikelihoodOption, LimitsOption, TransformOption, choices
from ..runtime.checks import check_choice, check_count
from ..runtime.modules import copies
from .gaussian_processes import GaussianProcesses
from .individual import IndividualProcess
from .mean import MeanProcess, Regression
from .reshaping import Modules
from .scale import Scale

MeanSharing = Literal["shared", "cluster"]
IndividualSharing = Literal["shared", "individual", "integrated", "cluster"]

GPYTORCH_NOISE_FLOOR = 1e-4


@dataclass(frozen=True)
class ProcessOptions:
    """What the user asked for. The number of inputs and outputs is known only from the data."""

    n_clusters: int
    mean_kernel: Kernel | str
    individual_kernel: Kernel | str
    prior_mean: Mean | float | Sequence[float] | None
    likelihood: LikelihoodOption
    mean_params: MeanSharing
    individual_params: IndividualSharing
    n_latent: int
    transform: TransformOption = None
    limits: LimitsOption = None
    individual_scale: bool = False

    def __post_init__(self) -> None:
        check_count("n_clusters", self.n_clusters)
        check_count("n_latent", self.n_latent)
        check_choice("mean_params", self.mean_params, get_args(MeanSharing))
        check_choice("individual_params", self.individual_params, get_args(IndividualSharing))
        _check_kernel("mean_kernel", self.mean_kernel)
        _check_kernel("individual_kernel", self.individual_kernel)
        if _has_varying_noise(self.mean_kernel):
            raise ValueError(
                "A mean process has no noise. Put varying(noise) in individual_kernel."
            )
        for choice in self._choices(None):
            likelihood = choice.likelihood
            raw = getattr(getattr(likelihood, "noise_covar", None), "raw_noise", torch.zeros(()))
            if raw.ndim > 1 and choice.family.is_gaussian:
                raise ValueError(_NO_BATCH.format("likelihood"))
        check_choice("individual_scale", self.individual_scale, (True, False))
        if self.individual_scale:
            self._check_scale()
        makes_noise = any(choice.has_noise for choice in self._choices(None))
        if _has_varying_noise(self.individual_kernel) and not makes_noise:
            raise ValueError("varying(noise) and `likelihood` both define the noise. Drop one.")

    def as_dict(self) -> dict[str, Any]:
        """Return the options as they were given."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def device(self) -> torch.device:
        """Return where the user's modules are, so that a network on a GPU is not pulled off it."""
        devices = (p.device for module in self.modules() for p in module.parameters())
        return next(devices, torch.empty(0).device)

    def modules(self) -> list[nn.Module]:
        """Return those that the user gave."""
        values = (*self.as_dict().values(), *(choice.likelihood for choice in self._choices(None)))
        return [value for value in values if isinstance(value, nn.Module)]

    def build(
        self,
        n_inputs: int,
        n_outputs: int | None,
        device: torch.device,
        dtype: torch.dtype,
        existing: GaussianProcesses | None = None,
        regression: Regression | None = None,
    ) -> GaussianProcesses:
        """Return the processes. They hold the user's own modules, not copies.

        Before any data have come, `n_outputs` is None. The modules of `existing` processes are
        taken over, with whatever the user has set or frozen in them.
        """
        check_n_outputs(n_outputs or 1)
        listed = self._choices(n_outputs)
        n_outputs, likelihoods = len(listed), [choice.likelihood for choice in listed]
        with torch.device("cpu"):
            noise = partial(self._noise, n_inputs)
            parts = Modules(
                _kernel(self.mean_kernel, n_inputs),
                _kernel(self.individual_kernel, n_inputs),
                _copies(self._mean(), n_outputs),
                [
                    c.build_likelihood(noise, likelihoods[j] in likelihoods[:j])
                    for j, c in enumerate(listed)
                ],
                [choice.build_warp() for choice in listed],
                Scale() if self.individual_scale else None,
            )
            if existing is not None:
                parts = parts.taken_from(existing)
            is_shrunk = any(multiscale_in(kernel) is not None for kernel in parts[:2])
            for_outputs = partial(self._for_outputs, n_inputs, n_outputs, is_shrunk)
            mean = MeanProcess(
                for_outputs(parts.mean_kernel, self.mean_kernel),
                parts.means,
                self.mean_params,
                int(self.n_clusters),
                regression,
            )
            individual = IndividualProcess(
                for_outputs(parts.individual_kernel, self.individual_kernel),
                parts.likelihoods,
                parts.warps,
                self.individual_params,
                int(self.n_clusters),
                parts.scale,
            )
        return GaussianProcesses(mean.to(device, dtype), individual.to(device, dtype))

    def _check_scale(self) -> None:
        if self.individual_params in ("individual", "integrated"):
            raise ValueError(
                f'With individual_params="{self.individual_params}", each individual has variances '
                "of its own already. Drop it, or `individual_scale`."
            )
        if not all(choice.is_additive for choice in self._choices(None)):
            raise ValueError(
                '`individual_scale` needs likelihood="gaussian" or "student", whose errors it can '
                "scale. Drop it, or model the output under a `transform`."
            )

    def _for_outputs(
        self, n_inputs: int, n_outputs: int, is_shrunk: bool, kernel: Kernel, choice: Kernel | str
    ) -> Kernel:
        if n_outputs == 1:
            return kernel
        if over_outputs(kernel, n_inputs, n_outputs):
            return IndexedKernel([kernel], n_outputs)
        whole = CoregionalKernel(_copies(kernel, self.n_latent), n_outputs, is_shrunk)
        # The user who froze a formula's kernel froze what the model showed as the whole.
        is_frozen = isinstance(choice, str) and not any(
            p.requires_grad for p in kernel.parameters()
        )
        return whole.requires_grad_(False) if is_frozen else whole

    def _choices(self, n_outputs: int | None) -> list[Choice]:
        return choices(self.likelihood, self.transform, self.limits, n_outputs)

    def _noise(self, n_inputs: int) -> GaussianLikelihood:
        constraint = Logarithm(GPYTORCH_NOISE_FLOOR)
        if _has_varying_noise(self.individual_kernel):
            return VaryingNoiseLikelihood(n_inputs, noise_constraint=constraint)
        return GaussianLikelihood(noise_constraint=constraint)

    def _mean(self) -> Mean:
        if self.prior_mean is None:
            return ConstantMean(constant_constraint=Anchored())
        mean = self.prior_mean if isinstance(self.prior_mean, Mean) else _fixed(self.prior_mean)
        if tuple(getattr(mean, "batch_shape", ())) not in ((), (self.n_clusters,)):
            raise ValueError(
                f"`prior_mean` has shape {tuple(mean.batch_shape)}. Give one for all clusters, or "
                f"one for each of the {self.n_clusters}."
            )
        return mean


def check_n_outputs(count: int) -> None:
    if count > MAX_OUTPUTS:
        raise ValueError(
            f"There are {count:,} outputs, and the limit is {MAX_OUTPUTS}. Keep those that are "
            "measured most often, or check the column that names the output."
        )


def describe_module(module: nn.Module) -> str:
    """Describe what a state dict does not hold: the classes, and the settings that matter."""
    parts = [f"{name}={getattr(module, name)}" for name in ("nu", "power") if hasattr(module, name)]
    for child in module.children():
        if isinstance(child, Interval):  # Its bounds are saved, but not what a raw value means.
            transform = getattr(child._transform, "__name__", type(child._transform).__name__)
            parts += [] if transform.lower() == "softplus" else [transform.strip("_")]
        else:
            parts.append(describe_module(child))
    return f"{type(module).__name__}({', '.join(parts)})"


_NO_BATCH = (
    "`{}` has a batch_shape. Leave it out: mean_params and individual_params give clusters or "
    "individuals parameters of their own."
)


def _check_kernel(name: str, kernel: Any) -> None:
    if isinstance(kernel, str):
        return
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f'`{name}` must be a gpytorch Kernel or a formula such as "rbf + matern12", not '
            f"{kernel!r}."
        )
    if kernel.batch_shape:
        raise ValueError(_NO_BATCH.format(name))


def _kernel(choice: Kernel | str, n_inputs: int) -> Kernel:
    return Formula(choice).build(n_inputs) if isinstance(choice, str) else choice


def _has_varying_noise(kernel: Kernel | str) -> bool:
    return isinstance(kernel, str) and Formula(kernel).varying_noise


def _fixed(value: Any) -> ConstantMean:
    values = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
    numbers = values if isinstance(values, list | tuple) else [values]
    if not all(isinstance(number, Real) and math.isfinite(number) for number in numbers):
        raise ValueError(
            f"`prior_mean` must be a gpytorch Mean, a finite number, or one number for each "
            f"cluster, not {value!r}."
        )
    constant = torch.tensor(values, dtype=torch.float64)
    mean = ConstantMean(batch_shape=constant.shape).double().requires_grad_(False)
    mean.raw_constant.copy_(constant)
    return mean


def _copies(module: Any, count: int) -> list[Any]:
    return [module, *(copies([module])[0] for _ in range(count - 1))]
