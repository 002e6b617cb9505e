"""One set of modules, evaluated with shared, per-cluster or per-individual parameters.

The user's modules hold the cohort's values and are never copied or reshaped. A cluster or an
individual differs from them by a row of `deltas` in free coordinates, which are swapped in for
the length of a call.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.mlls import InducingPointKernelAddedLossTerm
from torch import Tensor, nn

from ..kernels.constraints import Anchored
from ..kernels.dense import dense
from ..kernels.varying import Amplitude
from ..runtime.buffers import Unlisted, overwrite
from ..runtime.modules import (
    MODULE_LOCK,
    copies,
    eval_mode,
    has_spectral_norm,
    mode_dependent,
    move_priors,
    power_iterating,
    train_mode,
)
from .penalties import added_loss, log_density, users_modules
from .slots import Slot, find_slots, narrow_ranges

# The standard deviation of an individual's log parameters around the cohort's. Without it, a few
# points send them to zero or infinity.
INDIVIDUAL_STD = 1.0
_POWER_ITERATIONS = 10  # For each pass, so that the bound is nearly one function of the weights.


class Process(Unlisted, gpytorch.Module):
    """A Gaussian process whose results have a first axis of K with `sharing="cluster"`, else 1.

    With `sharing="individual"`, inputs are (P, n, d) and calls take those individuals' deltas
    (P, p); without deltas, they use the cohort's values.
    """

    _unlisted = ("learnt",)
    learnt: Tensor
    has_narrow_deltas = False
    """Whether deltas are within any `Slot.narrower` range. Up to format 5 they were not."""
    has_added_losses = False
    """Whether a call in train mode adds a loss term."""
    owner: tuple[Any, ...] = ()
    """The whole model, if priors or loss terms were registered on that."""

    def __init__(
        self, kernel: Kernel, sharing: str, n_clusters: int, modules: dict[str, nn.Module]
    ) -> None:
        """`modules` are registered beside the kernel."""
        super().__init__()
        self.kernel, self.sharing, self.n_clusters = kernel, sharing, n_clusters
        for name, module in modules.items():
            self.add_module(name, module)
        self.slots = find_slots(self)
        for slot in self.slots:
            if isinstance(slot.constraint, Anchored):  # So that its shape never changes.
                slot.constraint.origin = slot.constraint.origin + torch.zeros_like(slot.parameter)
        self.varying = [
            slot
            for slot in self.perturbable
            if sharing != "shared"
            # One individual's few points cannot shape an amplitude.
            and not (sharing == "individual" and isinstance(slot.module, Amplitude))
        ]
        self.batchable = self._may_be_batched()
        self.find_ranges()
        self.tied = False
        """While a start is sought, clusters use the cohort's values."""
        self.started: dict[str, Tensor] = {}
        self._batch_shape: tuple[int, ...] = ()
        width = sum(slot.parameter.numel() for slot in self.varying)
        rows = n_clusters if sharing == "cluster" else 0
        deltas = nn.Parameter(torch.zeros(rows, width, dtype=torch.float64))
        self.register_parameter("offsets", deltas if width else None)
        # Recorded at the start, so that freezing a fitted model does not change its forecasts.
        self.register_buffer("learnt", torch.ones(width, dtype=torch.bool))
        self._unlist()
        # How far the training individuals' deltas range, which is the prior of a new one's.
        self.register_buffer("dispersion", torch.full((width,), INDIVIDUAL_STD))

    @cached_property
    def perturbable(self) -> list[Slot]:
        """The parameters that may differ between clusters, and so can be evaluated as a batch.

        Networks stay tied, and a mean with a batch shape has per-cluster values of its own.
        """
        modules = {module for root in self._owned() for module in root.modules()}
        return [
            slot
            for slot in self.slots
            if slot.is_hyperparameter
            and slot.module in modules
            and not getattr(slot.module, "batch_shape", ())
        ]

    @property
    def parameter_deltas(self) -> Any:
        """A parameter (K or M, p), or None if everything is shared. State dicts say "offsets"."""
        return self._parameters["offsets"]

    @property
    def per_cluster(self) -> bool:
        return self.sharing == "cluster" and self.parameter_deltas is not None and not self.tied

    @property
    def per_individual(self) -> bool:
        """Whether individuals have parameters of their own at present."""
        return (
            self.sharing == "individual"
            and self.parameter_deltas is not None
            and len(self.parameter_deltas) > 0
        )

    @property
    def is_reentrant(self) -> bool:
        """Whether a call leaves the modules alone, so that threads may make theirs at once."""
        is_swapped = self.per_cluster or self.per_individual or bool(self._mode_dependent)
        return not is_swapped and self.dispersion.dtype == torch.float64

    def covariance(self, x1: Tensor, x2: Tensor, deltas: Tensor | None = None) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (1 or K, ..., n, m)."""
        return self._evaluate(lambda a, b: dense(self.kernel, a, b), x1, x2, deltas=deltas)

    def variance(self, x: Tensor, deltas: Tensor | None = None) -> Tensor:
        """Map (..., n, d) to (1 or K, ..., n)."""
        return self._evaluate(lambda a: dense(self.kernel, a, a, diag=True), x, deltas=deltas)

    def find_ranges(self) -> None:
        """Bring the parameters' free coordinates in line with the present priors."""
        narrow_ranges(self.slots, self._all_priors())
        self.has_narrow_deltas = True

    @property
    def has_priors(self) -> bool:
        return bool(self._all_priors() or self.has_added_losses or self._loss_terms())

    def log_prior(self) -> Tensor | float:
        """Return the log density of the priors, but for those on individuals' own parameters."""
        total: Tensor | float = 0.0
        shared, varying = self._priors_by_sharing()
        if shared:
            total = self._call(partial(self._log_density, shared), ()).double()
        if varying and not self.per_individual:
            total = total + self.each(partial(self._log_density, varying)).double().sum()
        return total

    def added_loss(self, x: Tensor) -> Tensor | float:
        """Return the modules' added loss terms after a call in train mode on inputs (T, d)."""
        if not (self.has_added_losses or self._loss_terms()):
            return 0.0
        rows = self.trainable_deltas() if self.per_cluster else [None]
        return sum(self._call(self._added_loss, (x.to(self.learnt.device),), row) for row in rows)

    @torch.no_grad()
    def find_added_losses(self, x: Tensor) -> None:
        """Find out on inputs (n, d) whether the modules add a loss when they train."""
        if users_modules(self):
            (other,) = copies([self])
            other._call(other._added_loss, (x,))  # noqa: SLF001
            self.has_added_losses = bool(other._loss_terms())  # noqa: SLF001
        if self.sharing == "individual" and (self.has_added_losses or self._loss_terms()):
            raise ValueError(
                "An added loss term cannot follow each individual's own parameters. Make it a "
                'prior, or set `individual_params` to "shared" or "cluster".'
            )

    def individual_log_prior(
        self, deltas: Tensor, prior_std: Tensor | float = INDIVIDUAL_STD
    ) -> Tensor:
        """Return (P,) the log priors of individuals' `deltas` (P, p), with their shrinkage."""
        total = -0.5 * (deltas.double() / prior_std).square().sum(-1)
        if priors := self._priors_by_sharing()[1]:
            total = total + self.each(partial(self._log_density, priors), deltas=deltas)[0]
        return total

    def each(
        self, function: Callable[..., Tensor], *inputs: Tensor, deltas: Tensor | None = None
    ) -> Tensor:
        """Call `function(*inputs)` under each cluster's parameters, or these individuals'."""
        if deltas is not None:
            return self._batched(function, inputs, deltas)[None]
        if not self.per_cluster:
            return self._call(function, inputs)[None]
        with MODULE_LOCK:
            rows = self.trainable_deltas()
        if not self.batchable:
            return torch.stack([self._call(function, inputs, row) for row in rows])
        spare_axes = (1,) * (inputs[0].ndim - 2 if inputs else 0)
        inputs = tuple(x.expand(self.n_clusters, *x.shape) for x in inputs)
        return self._batched(function, inputs, rows.view(self.n_clusters, *spare_axes, -1))

    def derivatives(self, function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
        """Return `function(x)` (1 or K, ...) and its slopes (1 or K, q, ...), by differences.

        They are in the free coordinates of the q `perturbable` numbers.
        """
        view = self._with_all_varying()
        size = sum(slot.parameter.numel() for slot in view.varying)
        step = torch.finfo(self.dispersion.dtype).eps ** (1 / 3)
        deltas = (
            step * torch.eye(size + 1, dtype=self.dispersion.dtype, device=x.device)[None, :, 1:]
        )
        deltas = deltas + self.parameter_deltas[:, None] if self.per_cluster else deltas
        batch = deltas.shape[:2]
        deltas = deltas.view(*batch, *[1] * (x.ndim - 2), size)
        values = view._batched(function, (x.expand(*batch, *x.shape),), deltas).double()  # noqa: SLF001
        return values[:, 0], (values[:, 1:] - values[:, :1]) / step

    def forward(self, function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """Apply `function`; this is what `functional_call` runs with the parameters swapped."""
        return function(*inputs)

    def raw_values(self, deltas: Tensor) -> dict[str, Tensor]:
        """Return the raw parameters, each (..., *shape), that `deltas` (..., p) stand for."""
        values = {}
        for slot, delta in self.split(deltas):
            if slot.narrower is not None and not self.has_narrow_deltas:
                slot = replace(slot, narrower=None)
            values[slot.name] = slot.to_raw(slot.to_free(slot.parameter) + delta)
        return values

    def split(self, deltas: Tensor) -> Iterator[tuple[Slot, Tensor]]:
        """Yield each varying parameter with its part of `deltas` (..., p), in its own shape."""
        parts = deltas.split([slot.parameter.numel() for slot in self.varying], dim=-1)
        for slot, part in zip(self.varying, parts, strict=True):
            yield slot, part.reshape(deltas.shape[:-1] + slot.parameter.shape)

    def trainable_deltas(self) -> Tensor:
        """Return the deltas, with no gradient for those of frozen parameters."""
        if all(slot.parameter.requires_grad for slot in self.varying):
            return self.parameter_deltas
        return torch.where(self.trainable(), self.parameter_deltas, self.parameter_deltas.detach())

    def trainable(self) -> Tensor:
        """Return (p,) which columns of the deltas belong to parameters that are not frozen."""
        flags = [
            slot.parameter.requires_grad
            for slot in self.varying
            for _ in range(slot.parameter.numel())
        ]
        return torch.tensor(flags, dtype=torch.bool, device=self.learnt.device)

    def set_parameter_deltas(self, deltas: Tensor) -> None:
        """Replace the deltas, keeping the parameter object."""
        overwrite(self.parameter_deltas, deltas)

    def with_parameter_deltas(self, deltas: Tensor) -> Self:
        """Return a view of this process for other individuals, whose `deltas` keep their graph."""
        view = copy.copy(self)
        view.__dict__["_parameters"] = self._parameters | {"offsets": deltas}
        return view

    def n_learnt(self, n_individuals: int) -> int:
        """Count the learnt numbers, for an information criterion."""
        varying = {slot.name for slot in self.varying}
        tied = [slot.parameter for slot in self.slots if slot.name not in varying]
        rows = n_individuals if self.sharing == "individual" else self.n_clusters
        return sum(p.numel() for p in tied if p.requires_grad) + rows * int(self.learnt.sum())

    def units(self) -> dict[str, float]:
        """Return the natural step of each parameter that carries the data's units."""
        return {}

    def probe(self, x: Tensor) -> None:
        """Find out on inputs (n, d) whether the modules can take a batch of parameters."""
        if self.varying != self.perturbable and self.sharing != "individual":
            (view := self._with_all_varying()).probe(x)
            self.batchable = view.batchable
            return
        if not (width := sum(slot.parameter.numel() for slot in self.varying)):
            return
        deltas = torch.arange(2.0 * width, device=x.device).sin().view(2, width) / 10
        deltas = deltas.to(self.dispersion)
        x = torch.stack([x, x.flip(0)])
        with torch.no_grad():
            rows = zip(x, deltas, strict=True)
            singly = [self._call(self.fingerprint, (a,), row) for a, row in rows]
            try:
                flat = self._batched(self.fingerprint, (x,), deltas)
                nested = self._batched(self.fingerprint, (x[:, None],), deltas[:, None])[:, 0]
                self.batchable = self._may_be_batched() and all(
                    torch.allclose(batch, torch.stack(singly), rtol=1e-3, equal_nan=True)
                    for batch in (flat, nested)
                )
            except (RuntimeError, IndexError, ValueError):
                self.batchable = False
        if self.sharing == "individual" and not self.batchable:
            raise ValueError(
                f"Per-individual parameters give {self._batched_name()} a batch of "
                "parameters, with leading axes of `batch_shape`, and its `forward` does not "
                "broadcast over them. Make it do so, or set `individual_params` to "
                '"shared" or "cluster".'
            )

    def fingerprint(self, x: Tensor) -> Tensor:
        """Return something of everything that the process computes at x (..., n, d)."""
        variance = dense(self.kernel, x, x, diag=True)
        return torch.cat([dense(self.kernel, x, x[..., 1:, :]), variance[..., None]], dim=-1)

    def _evaluate(
        self, function: Callable[..., Tensor], *inputs: Tensor, deltas: Tensor | None
    ) -> Tensor:
        """Return covariances or variances."""
        return self.each(function, *inputs, deltas=deltas)

    def _owned(self) -> list[nn.Module]:
        """Return the modules whose parameters may differ by cluster or individual."""
        return [self.kernel]

    def _with_all_varying(self) -> Self:
        view = copy.copy(self)
        view.varying = self.perturbable
        return view

    def _may_be_batched(self) -> bool:
        return True

    def _batched_name(self) -> str:
        return type(self.kernel).__name__

    def _all_priors(self) -> list[Any]:
        theirs = (
            entry for model in self.owner for entry in model.named_priors() if entry[1] is model
        )
        return [*self.named_priors(), *theirs]

    def _priors_by_sharing(self) -> tuple[list[Any], list[Any]]:
        """Return the priors of the modules without varying parameters, and those of the others."""
        owners, groups = {slot.module for slot in self.varying}, (list[Any](), list[Any]())
        for entry in self._all_priors():
            groups[bool(owners) and not owners.isdisjoint(entry[1].modules())].append(entry)
        return groups

    def _log_density(self, priors: list[Any]) -> Tensor:
        return log_density(priors, self._batch_shape)

    def _loss_terms(self) -> list[Any]:
        """An `InducingPointKernel`'s belongs to its own likelihood, and to an earlier model."""
        theirs = (
            t
            for model in self.owner
            for name, t in model.named_added_loss_terms()
            if "." not in name
        )
        ours = (
            t for t in self.added_loss_terms() if type(t) is not InducingPointKernelAddedLossTerm
        )
        return [*ours, *theirs]

    def _added_loss(self, x: Tensor) -> Tensor:
        with train_mode(users_modules(self)):
            self._evaluate_all(x)
        return added_loss(self._loss_terms(), x).double()

    def _evaluate_all(self, x: Tensor) -> None:
        """Call every module once, at the cost of a diagonal."""
        dense(self.kernel, x, x, diag=True)

    @torch.no_grad()
    def renormalise(self, x: Tensor) -> None:
        """Bring any spectral normalisation up to date, which PyTorch does only in train mode."""
        if layers := self._normalised:
            with eval_mode(self._mode_dependent), power_iterating(layers):
                for _ in range(_POWER_ITERATIONS):
                    self._evaluate_all(x)

    @property
    def _normalised(self) -> list[nn.Module]:
        return [m for m in self._mode_dependent if m.training and has_spectral_norm(m)]

    def _call(
        self,
        function: Callable[..., Tensor],
        inputs: tuple[Tensor, ...],
        deltas: Tensor | None = None,
    ) -> Tensor:
        is_free = deltas is None and self.is_reentrant
        with nullcontext() if is_free else eval_mode(self._mode_dependent):
            if values := self._values_in_call(deltas):
                return torch.func.functional_call(self, values, (function, *inputs))
            return function(*inputs)

    def _values_in_call(self, deltas: Tensor | None) -> dict[str, Tensor]:
        return {} if deltas is None else self.raw_values(deltas)

    @cached_property
    def _mode_dependent(self) -> list[nn.Module]:
        return mode_dependent(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        move_priors(self, self.learnt)
        return self

    def _batched(
        self, function: Callable[..., Tensor], inputs: tuple[Tensor, ...], deltas: Tensor
    ) -> Tensor:
        with MODULE_LOCK, self._with_batch_shape(deltas.shape[:-1]):
            return self._call(function, inputs, deltas)

    @contextmanager
    def _with_batch_shape(self, shape: torch.Size) -> Iterator[None]:
        holders: list[Any] = [self, *(m for m in self.kernel.modules() if isinstance(m, Kernel))]
        try:
            for holder in holders:
                holder._batch_shape = shape
            yield
        finally:
            for holder in holders:
                holder._batch_shape = torch.Size()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "offsets")
        if self.sharing == "individual" and self.parameter_deltas is not None and saved is not None:
            self.set_parameter_deltas(
                self.parameter_deltas.new_zeros(len(saved), self.parameter_deltas.shape[1])
            )
        super()._load_from_state_dict(state_dict, prefix, *args)


def by_output(
    function: Callable[[Any, Tensor], Tensor], modules: nn.ModuleList, x: Tensor
) -> Tensor:
    """Apply to each point of x (..., n, d) the module of its output."""
    if len(modules) == 1:
        return function(modules[0], x)
    terms = [function(m, x[..., :-1]) * (x[..., -1] == index) for index, m in enumerate(modules)]
    return sum(terms[1:], terms[0])
