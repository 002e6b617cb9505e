"""The two processes of a model, and the options from which they are built."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, Mean
from torch import Tensor, nn

from ..kernels.constraints import greater_than
from ..kernels.coregional import CoregionalKernel
from ..kernels.dense import dense
from ..kernels.formula import Formula
from ..kernels.varying import VaryingNoiseLikelihood
from ..runtime.checks import check_choice, check_count
from .individual import IndividualProcess
from .mean import MeanProcess

MeanSharing = Literal["shared", "cluster"]
IndividualSharing = Literal["shared", "individual", "integrated", "cluster"]

GPYTORCH_NOISE_FLOOR = 1e-4
_MAX_GUESSED_INPUTS = 16  # A kernel of more inputs is probed only when the data come.


class Processes(NamedTuple):
    mean: MeanProcess
    individual: IndividualProcess

    @property
    def device(self) -> torch.device:
        return self.mean.learnt.device

    @property
    def n_clusters(self) -> int:
        return self.mean.n_clusters

    def trainable(self) -> list[Tensor]:
        """Return the parameters that are not frozen, tied ones once."""
        return [p for p in nn.ModuleList(self).parameters() if p.requires_grad]

    def have_own_parameters(self) -> bool:
        """Whether clusters or individuals are to have parameters of their own."""
        return any(process.offsets is not None and not process.tied for process in self)

    @contextmanager
    def tied(self) -> Iterator[None]:
        """Let everybody use the cohort's parameters for a while."""
        for process in self:
            process.tied = True
        try:
            yield
        finally:
            for process in self:
                process.tied = False

    def give_own_parameters(self, n_individuals: int) -> None:
        """Start each individual at the cohort's parameters, if it is to have its own."""
        process = self.individual
        if process.sharing == "individual" and process.offsets is not None:
            process.set_offsets(process.offsets.new_zeros(n_individuals, process.offsets.shape[1]))

    def frozen_copy(self) -> Processes:
        """Return a copy that keeps today's values, and their gradients, when these change."""
        clones = {id(p): p.clone() for process in self for p in process.parameters()}
        return Processes(*copy.deepcopy(list(self), clones))


@dataclass(frozen=True)
class Recipe:
    """What the user asked for. The number of inputs and outputs is known only from the data."""

    n_clusters: int
    mean_kernel: Kernel | str
    individual_kernel: Kernel | str
    prior_mean: Mean | float | Sequence[float] | None
    likelihood: GaussianLikelihood | None
    mean_params: MeanSharing
    individual_params: IndividualSharing
    n_latent: int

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
        if self.likelihood is None:
            return
        if not isinstance(self.likelihood, GaussianLikelihood):
            raise TypeError(
                f"`likelihood` must be a gpytorch GaussianLikelihood, not "
                f"{type(self.likelihood).__name__}: the E-step is Gaussian. For known errors, "
                "use Cohort.from_frame(..., noise_variance=...)."
            )
        if self.likelihood.raw_noise.ndim > 1:
            raise ValueError(_NO_BATCH.format("likelihood"))
        if _has_varying_noise(self.individual_kernel):
            raise ValueError("varying(noise) and `likelihood` both define the noise. Drop one.")

    def describe(self) -> dict[str, Any]:
        """Return the options as plain values; a module is only described, as {"module": text}."""
        return {name: _plain(value) for name, value in vars(self).items()}

    def device(self) -> torch.device:
        """Return where the user's modules are, so that a network on a GPU is not pulled off it."""
        modules = (value for value in vars(self).values() if isinstance(value, nn.Module))
        return next(
            (p.device for module in modules for p in module.parameters()), torch.device("cpu")
        )

    def build(
        self, n_inputs: int, n_outputs: int, device: torch.device, dtype: torch.dtype
    ) -> Processes:
        """Return the processes. They hold the user's own modules, not copies."""
        with torch.device("cpu"):
            mean = MeanProcess(
                self._kernel(self.mean_kernel, n_inputs, n_outputs),
                _copies(self._mean(), n_outputs),
                self.mean_params,
                int(self.n_clusters),
            )
            individual = IndividualProcess(
                self._kernel(self.individual_kernel, n_inputs, n_outputs),
                _copies(self._likelihood(n_inputs), n_outputs),
                self.individual_params,
                int(self.n_clusters),
            )
        return Processes(mean.to(device, dtype), individual.to(device, dtype))

    def _kernel(self, choice: Kernel | str, n_inputs: int, n_outputs: int) -> Kernel:
        kernel = Formula(choice).build(n_inputs) if isinstance(choice, str) else choice
        if n_outputs == 1:
            return kernel
        return CoregionalKernel(_copies(kernel, self.n_latent), n_outputs)

    def _likelihood(self, n_inputs: int) -> GaussianLikelihood:
        if self.likelihood is not None:
            return self.likelihood
        constraint = greater_than(GPYTORCH_NOISE_FLOOR)
        if _has_varying_noise(self.individual_kernel):
            return VaryingNoiseLikelihood(n_inputs, noise_constraint=constraint)
        return GaussianLikelihood(noise_constraint=constraint)

    def _mean(self) -> Mean:
        if self.prior_mean is None:
            return ConstantMean()
        mean = self.prior_mean if isinstance(self.prior_mean, Mean) else _fixed(self.prior_mean)
        if tuple(getattr(mean, "batch_shape", ())) not in ((), (self.n_clusters,)):
            raise ValueError(
                f"`prior_mean` has shape {tuple(mean.batch_shape)}. Give one for all clusters, or "
                f"one for each of the {self.n_clusters}."
            )
        return mean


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


def _plain(value: Any) -> Any:
    if isinstance(value, nn.Module):
        return {"module": describe_module(value)}
    if isinstance(value, list | tuple):
        return [float(number) for number in value]
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value


def probe_without_data(process: MeanProcess | IndividualProcess) -> None:
    """Probe on made-up inputs, of the first dimension that the modules accept."""
    if process.offsets is None:
        return
    for n_inputs in range(1, _MAX_GUESSED_INPUTS + 1):
        x = torch.linspace(0.1, 1, 3 * n_inputs, device=process.learnt.device).double().view(3, -1)
        try:
            with torch.no_grad():
                process.fingerprint(x)
        except (RuntimeError, IndexError, ValueError):
            continue
        process.probe(x)
        return


def probe(processes: Processes, x: Tensor, n_inputs: int) -> None:
    """Check on real inputs (n, d) that each kernel accepts them, and whether it takes batches."""
    for name, process in zip(("mean_kernel", "individual_kernel"), processes, strict=True):
        try:
            with torch.no_grad():
                shape = dense(process.kernel, x[None], x[None]).shape
        except (RuntimeError, IndexError) as error:
            raise ValueError(
                f"`{name}` cannot be evaluated on a batch of inputs of dimension {n_inputs} "
                f"({error}). Check its `ard_num_dims`, `active_dims` and any network in it."
            ) from error
        if shape != (1, len(x), len(x)):
            raise ValueError(
                f"`{name}` returned shape {tuple(shape)} for inputs (1, {len(x)}, {n_inputs}). It "
                "must give one value for each pair of points; for several outputs, list them in "
                "Cohort.from_frame(..., output=[...])."
            )
        process.probe(x)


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
    return [module, *(copy.deepcopy(module) for _ in range(count - 1))]
