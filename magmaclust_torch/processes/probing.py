"""Checks that a user's modules are what the model takes them for, each refusing by name."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import GridInterpolationKernel
from gpytorch.utils.grid import ScaleToBounds
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Tensor, nn
from torch.distributions import Normal

from ..kernels.dense import dense
from ..kernels.values import Values
from ..kernels.varying import is_stock_noise
from ..runtime.modules import copies, eval_mode, mode_dependent
from .gaussian_processes import GaussianProcesses
from .individual import IndividualProcess, noise_model
from .mean import MeanProcess
from .penalties import find_added_losses
from .sharing import Process

_MAX_GUESSED_INPUTS = 16  # A kernel of more inputs is probed only when the data come.
_FAILURES = (RuntimeError, IndexError, ValueError, NanError, NotPSDError)


def probe_without_data(process: MeanProcess | IndividualProcess) -> None:
    """Probe on made-up inputs, of the first dimension that the modules accept."""
    if process.parameter_deltas is None:
        return
    for n_inputs in range(1, _MAX_GUESSED_INPUTS + 1):
        x = torch.linspace(0.1, 1, 3 * n_inputs, device=process.learnt.device).double().view(3, -1)
        (other,) = copies([process])  # Some modules take their shape from their first inputs.
        try:
            with _evaluating(other), torch.random.fork_rng(devices=[]):
                _fingerprint(other, x)
        except _FAILURES:
            continue
        _probe_batches(other, x)
        process.batchable = other.batchable
        return


def materialise(processes: GaussianProcesses, x: Tensor) -> None:
    """Let modules make what they make at their first call, so that a state can be loaded."""
    for process in processes:
        with suppress(*_FAILURES), _evaluating(process), torch.random.fork_rng(devices=[]):
            _fingerprint(process, x.to(processes.device))
            find_added_losses(process, x.to(processes.device))


def probe(processes: GaussianProcesses, x: Tensor, n_inputs: int) -> None:
    """Check the modules on real inputs (n, d), and find out whether they take batches."""
    for name, process in zip(("mean_kernel", "individual_kernel"), processes, strict=True):
        _refuse_stateful(name, process)
        with _evaluating(process):
            _check_kernel(name, process.kernel, x, n_inputs)
    with _evaluating(processes.mean):
        for mean in processes.mean.means:
            _check_mean(mean, x[:, :n_inputs].to(processes.individual.dtype))
    with _evaluating(processes.individual):
        for model in filter(None, map(noise_model, processes.individual.likelihoods)):
            if not is_stock_noise(model):
                _check_noise(model, x[:, :n_inputs].to(processes.individual.dtype))
    for process in processes:
        _probe_batches(process, x)
        find_added_losses(process, x)


@torch.no_grad()
def _probe_batches(process: Process, x: Tensor) -> None:
    """Find out on inputs (n, d) whether the modules can take a batch of parameters."""
    slots = process.varying if process.sharing == "individual" else process.perturbable
    if process.is_stock or not (width := sum(slot.parameter.numel() for slot in slots)):
        return
    deltas = torch.arange(2.0 * width, device=x.device).sin().view(2, width) / 10
    deltas, x = deltas.to(process.dispersion), torch.stack([x, x.flip(0)])

    def under(inputs: Tensor, deltas: Tensor) -> Tensor:
        return _fingerprint(process, inputs, process.values(deltas, slots))

    singly = torch.stack(list(map(under, x, deltas)))
    try:
        batches = under(x, deltas), under(x[:, None], deltas[:, None])[:, 0]
        process.batchable = process.may_be_batched() and all(
            torch.allclose(batch, singly, rtol=1e-3, equal_nan=True) for batch in batches
        )
    except (RuntimeError, IndexError, ValueError):
        process.batchable = False
    if process.sharing == "individual" and not process.batchable:
        name = type(process.kernel).__name__ if process.may_be_batched() else "`likelihood`"
        raise ValueError(
            f"Per-individual parameters give {name} a batch of parameters, with leading axes of "
            "`batch_shape`, and its `forward` does not broadcast over them. Make it do so, or set "
            '`individual_params` to "shared" or "cluster".'
        )


def _fingerprint(process: Process, x: Tensor, values: Values | None = None) -> Tensor:
    """Return something of everything that the process computes at x (..., n, d)."""
    kernel, pointwise = process.row(values or process.values(None))
    columns = [kernel(x, x, True)] + [pointwise(x)] * (
        not getattr(process, "names_clusters", False)
    )
    return torch.cat([kernel(x, x[..., 1:, :], False), torch.stack(columns, -1)], dim=-1)


@contextmanager
def _evaluating(process: Process) -> Iterator[None]:
    with torch.no_grad(), eval_mode(mode_dependent(process)):
        yield


def _refuse_stateful(name: str, process: Process) -> None:
    for module in process.modules():
        if isinstance(module, ScaleToBounds) and float(module.min_val) == module.lower_bound:
            raise ValueError(
                f"`{name}` or its process holds a ScaleToBounds, which rescales each call's inputs "
                "anew, so that a forecast would depend on what else is asked. Use torch.nn.Tanh()."
            )
        if isinstance(module, GridInterpolationKernel) and module.grid_is_dynamic:
            raise ValueError(
                f"`{name}` holds a GridInterpolationKernel whose grid moves with each call's "
                "inputs. Give it `grid_bounds` that hold all of them, those of forecasts too."
            )


def _check_kernel(name: str, kernel: nn.Module, x: Tensor, n_inputs: int) -> None:
    classes = (type(m).__name__ for m in kernel.modules() if hasattr(m, "active_dims"))
    made_of = ", ".join(dict.fromkeys(classes))
    try:
        whole = dense(kernel, x[None], x[None])
        if whole.shape == (1, len(x), len(x)):
            part, diagonal = dense(kernel, x[None, 1:], x[None, :2]), dense(kernel, x, x, diag=True)
    except _FAILURES as error:
        raise ValueError(
            f"`{name}` cannot be evaluated on a batch of inputs of dimension {n_inputs} "
            f"({made_of}): {error}. Check its `ard_num_dims`, `active_dims` and any network."
        ) from error
    if whole.shape != (1, len(x), len(x)):
        raise ValueError(
            f"`{name}` ({made_of}) returned shape {tuple(whole.shape)} for inputs (1, {len(x)}, "
            f"{n_inputs}). It must give one value for each pair of points; for several outputs, "
            "list them in Cohort.from_frame(..., output=[...])."
        )
    if "IndexKernel" in made_of and whole.isnan().any():
        raise ValueError(
            f"`{name}` ({made_of}) is not finite at the inputs {x.tolist()}. An IndexKernel needs "
            f"whole numbers below its `num_tasks`; over the outputs, active_dims=[{n_inputs}]."
        )
    if not (_agree(part[0], whole[0, 1:, :2], whole) and _agree(diagonal, whole[0].diag(), whole)):
        raise ValueError(
            f"`{name}` ({made_of}) gives a pair of points a covariance that depends on the "
            "other points in the call, or on `diag`. Make it one function of two points."
        )


def _check_mean(mean: nn.Module, x: Tensor) -> None:
    name, shape = (
        f"`prior_mean` ({type(mean).__name__})",
        (*getattr(mean, "batch_shape", ()), len(x)),
    )
    try:
        whole, part = mean(x), mean(x[1:])
    except _FAILURES as error:
        raise ValueError(
            f"{name} cannot be evaluated on inputs of dimension {x.shape[1]}: {error}. Check its "
            "input size."
        ) from error
    if whole.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"{name} returned shape {tuple(whole.shape)} for inputs {tuple(x.shape)}. It must give "
            "one value for each point."
        )
    if not _agree(part.flatten(), whole.reshape(shape)[..., 1:].flatten(), whole):
        raise ValueError(f"{name} depends on the other points in the call. Make it one function.")


def _check_noise(likelihood: nn.Module, x: Tensor) -> None:
    """Its two public calls must both add independent noise that the inputs alone decide."""
    g, name = (
        torch.arange(len(x), device=x.device).to(x),
        f"`likelihood` ({type(likelihood).__name__})",
    )
    try:
        laws = [likelihood.forward(values, x) for values in (g, -g)]
        added = likelihood(MultivariateNormal(g, torch.ones_like(g).diag()), x).covariance_matrix
        rest = likelihood.forward(g[1:], x[1:]).variance
    except (*_FAILURES, TypeError, AttributeError) as error:
        raise ValueError(f"{name} cannot be called as likelihood(f, x): {error}.") from error
    noise = laws[0].variance
    is_plain = (
        isinstance(laws[0], Normal) and noise.shape == g.shape and torch.equal(laws[0].mean, g)
    )
    pairs = (laws[1].variance, noise), (rest, noise[1:]), (added, (1 + noise).diag_embed())
    if not (is_plain and (noise > 0).all() and all(_agree(a, b, b) for a, b in pairs)):
        raise ValueError(
            f"{name} is a GaussianLikelihood, but does not add independent Gaussian noise that "
            "each input decides. Put correlated noise in `individual_kernel`, give known variances "
            "as `noise_variance`, and derive any other law from _OneDimensionalLikelihood."
        )


def _agree(first: Tensor, second: Tensor, scale: Tensor) -> bool:
    tolerance = 1e-3 * float(scale.abs().nan_to_num().max())
    return first.shape == second.shape and torch.allclose(first, second, 0, tolerance, True)
