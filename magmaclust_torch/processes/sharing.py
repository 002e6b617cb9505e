"""One set of modules, evaluated with shared, per-cluster or per-individual parameters.

The user's modules hold the cohort's values and are never reshaped. A cluster or an individual
differs from them by a row of `deltas` in free coordinates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, ClassVar, Self

import gpytorch
import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..kernels.constraints import Anchored
from ..kernels.dense import KernelTree
from ..kernels.values import Substituted, Values
from ..kernels.varying import Amplitude
from ..runtime.buffers import Unlisted, at_least_single, overwrite
from ..runtime.modules import MODULE_LOCK, move_priors
from ..runtime.stand_ins import stand_in
from .functions import Functions, Row
from .slots import Slot, find_slots, narrow_ranges

# The standard deviation of an individual's log parameters around the cohort's. Without it, a few
# points send them to zero or infinity.
INDIVIDUAL_STD = 1.0


class Process(Unlisted, gpytorch.Module):
    """A Gaussian process whose results have a first axis of K with `sharing="cluster"`, else 1.

    Attributes:
        is_stock: Whether all of it is evaluated from tensors, and no module is ever called.
    """

    is_double: ClassVar[bool] = False
    """Whether it is evaluated in float64 whatever the dtype of its parameters."""
    _held: Functions | None = None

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
        self._resolve()
        self.varying = [
            slot
            for slot in self.perturbable
            if sharing != "shared"
            # One individual's few points cannot shape an amplitude.
            and not (sharing == "individual" and isinstance(slot.module, Amplitude))
        ]
        self.batchable = self.may_be_batched()
        self.find_ranges()
        self.tied = False
        """While a start is sought, clusters use the cohort's values."""
        self.started: dict[str, Tensor] = {}
        width = sum(slot.parameter.numel() for slot in self.varying)
        rows = n_clusters if sharing == "cluster" else 0
        deltas = nn.Parameter(torch.zeros(rows, width, dtype=torch.float64))
        self.register_parameter("offsets", deltas if width else None)
        # Recorded at the start, so that freezing a fitted model does not change its forecasts.
        self.register_buffer("learnt", torch.ones(width, dtype=torch.bool))
        self._unlist()
        # How far the training individuals' deltas range, which is the prior of a new one's.
        self.register_buffer("dispersion", torch.full((width,), INDIVIDUAL_STD))

    @property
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

    def functions(self, deltas: Tensor | None = None) -> Any:
        """Return its `Functions` at the present values, or for individuals with `deltas` (P, p)."""
        if deltas is None and self._held is not None:
            return self._held
        is_by_cluster = deltas is None and self.per_cluster
        # A module that is called has other tensors for a while, which no other thread must read.
        with nullcontext() if self.is_stock else MODULE_LOCK:
            if not is_by_cluster:
                return self._functions([self.row(self.values(deltas))], False)
            if self.batchable:
                return self._functions(
                    [self.row(self.values(self.trainable_deltas()[:, None]))], True
                )
            return self._functions(
                [self.row(self.values(d)) for d in self.trainable_deltas()], False
            )

    def row(self, values: Values) -> Row:
        """Return the kernel's function, and the prior mean's or the noise's, under `values`."""
        raise NotImplementedError

    def values(self, deltas: Tensor | None, slots: list[Slot] | None = None) -> Substituted:
        """Return what `deltas` (..., p) stand for, in the varying parameters or these `slots`."""
        if deltas is None:
            return Substituted({}, (), self.is_double)
        raw = {slot.parameter: self._moved(slot, part) for slot, part in self.split(deltas, slots)}
        return Substituted(raw, tuple(deltas.shape[:-1]), self.is_double)

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """Map (..., n, d) and (..., m, d) to (1 or K, ..., n, m)."""
        return self.functions().covariance(x1, x2)

    def variance(self, x: Tensor) -> Tensor:
        """Map (..., n, d) to (1 or K, ..., n)."""
        return self.functions().variance(x)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariance at x (..., n, d), with a column for the prior mean or the noise.

        That is (1 or K, ..., n, n + 1), and beside it its slopes (1 or K, q, ..., n, n + 1) in the
        free coordinates of the q `perturbable` numbers, by differences.
        """
        slots = self.perturbable
        size = sum(slot.parameter.numel() for slot in slots)
        step = torch.finfo(self.dispersion.dtype).eps ** (1 / 3)
        deltas = (
            step * torch.eye(size + 1, dtype=self.dispersion.dtype, device=x.device)[None, :, 1:]
        )
        deltas = deltas + self.parameter_deltas[:, None] if self.per_cluster else deltas
        shape = (*deltas.shape[:2], *x.shape[:-1], -1)
        row = self.row(self.values(deltas.view(*shape[:2], *[1] * (x.ndim - 2), size), slots))
        parts = row.kernel(x, x, False), self._varying_column(row, x)[..., None]
        values = torch.cat([part.expand(shape) for part in parts], -1).double()
        return values[:, 0], (values[:, 1:] - values[:, :1]) / step

    def frozen(self) -> Self:
        """Return a stand-in that keeps today's values, and their gradients, when these change."""
        views: dict[nn.Module, Any] = {}
        with nullcontext() if self.is_stock else MODULE_LOCK:
            # Its functions hold all that is needed of a stock kernel, unless it is bound anew.
            is_bound = self.is_stock and not self.per_individual
            if is_bound:
                views = {module: module for module in self._owned()}
            view = stand_in(self, Tensor.clone, views)
        if not is_bound:
            view.slots, view.varying = (
                [replace(slot, module=views.get(slot.module, slot.module)) for slot in slots]
                for slots in (self.slots, self.varying)
            )
            view._resolve()  # noqa: SLF001
        view._held = view.functions()  # noqa: SLF001
        return view

    def find_ranges(self) -> None:
        """Bring the parameters' free coordinates in line with the present priors."""
        narrow_ranges(self.slots, self.priors())
        self.has_narrow_deltas = True

    def priors(self) -> list[Any]:
        """Return those of its modules and of its `owner`, as `named_priors` yields them."""
        theirs = (
            entry for model in self.owner for entry in model.named_priors() if entry[1] is model
        )
        return [*self.named_priors(), *theirs]

    def split(
        self, deltas: Tensor, slots: list[Slot] | None = None
    ) -> Iterator[tuple[Slot, Tensor]]:
        """Yield each varying parameter with its part of `deltas` (..., p), in its own shape."""
        slots = self.varying if slots is None else slots
        parts = deltas.split([slot.parameter.numel() for slot in slots], dim=-1) if slots else ()
        for slot, part in zip(slots, parts, strict=True):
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
        children = {child: child for child in self.children()}
        return stand_in(self, lambda own: deltas if own is self.parameter_deltas else own, children)

    def n_learnt(self, n_individuals: int) -> int:
        """Count the learnt numbers, for an information criterion."""
        varying = {slot.name for slot in self.varying}
        tied = [slot.parameter for slot in self.slots if slot.name not in varying]
        rows = n_individuals if self.sharing == "individual" else self.n_clusters
        return sum(p.numel() for p in tied if p.requires_grad) + rows * int(self.learnt.sum())

    def units(self) -> dict[str, float]:
        """Return the natural step of each parameter that carries the data's units."""
        return {}

    def may_be_batched(self) -> bool:
        """Whether it is worth finding out if the modules can take a batch of parameters."""
        return True

    def _owned(self) -> list[nn.Module]:
        """Return the modules whose parameters may differ by cluster or individual."""
        return [self.kernel]

    def _resolve(self) -> None:
        """Find out what the modules are, which cannot be asked under `torch.export`."""
        self._tree = KernelTree(self.kernel)
        self._are_stock = self._find_stock()
        self.is_stock = self._tree.is_named and all(self._are_stock)

    def _find_stock(self) -> list[bool]:
        """Return for each output whether its prior mean, or its noise, is one that we evaluate."""
        raise NotImplementedError

    def _functions(self, rows: list[Row], is_by_cluster: bool) -> Functions:
        raise NotImplementedError

    def _varying_column(self, row: Row, x: Tensor) -> Tensor:
        return row.pointwise(x)

    def _moved(self, slot: Slot, delta: Tensor) -> Tensor:
        if slot.narrower is not None and not self.has_narrow_deltas:
            slot = replace(slot, narrower=None)
        return slot.to_raw(slot.to_free(slot.parameter) + delta)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(at_least_single(fn), recurse)
        move_priors(self, self.learnt)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_tree"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("perturbable", None)  # Up to format 5 it was kept.
        super().__setstate__(state)
        self._resolve()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "offsets")
        if self.sharing == "individual" and self.parameter_deltas is not None and saved is not None:
            self.set_parameter_deltas(
                self.parameter_deltas.new_zeros(len(saved), self.parameter_deltas.shape[1])
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
