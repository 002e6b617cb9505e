"""The M-step for the parameters that individuals share: an optimiser on the collapsed bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..inference.em import EM
from ..inference.processes import Processes
from ..processes.sharing import Process
from ..processes.slots import Slot
from ..runtime.lbfgs import BatchedLBFGS

OptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer]

_FIRST_ORDER_STEPS = 10  # Of Adam or its like, for the gain of about three steps of L-BFGS.
# A first guess of the curvature in a log variance. Every observation informs the individual
# process; only K curves inform the mean's.
_CURVATURE_PER_CLUSTER, _CURVATURE_PER_OBSERVATION = 4.0, 1 / 8
# How much more sharply than to a variance the bound reacts to the logarithm of these.
_STIFFNESS = {
    "raw_noise": 3.0,
    "raw_lengthscale": 12.0,
    "raw_period_length": 100.0,
    "raw_mixture_means": 100.0,
}


class _Block(NamedTuple):
    """One tensor of parameters, as the optimiser sees it."""

    parameter: Tensor
    slot: Slot | None
    unit: Tensor
    """The parameter's natural step, in its shape; 0 where it is frozen."""
    curvature: Tensor | float
    is_log_variance: np.ndarray
    slots: list[Slot]
    """That of each of its numbers."""

    @property
    def names(self) -> list[str]:
        return [slot.name.replace("raw_", "") for slot in self.slots]

    @property
    def is_bounded(self) -> list[bool]:
        """Which of its free coordinates are logarithms or logits."""
        bounded = {s: any(end.isfinite().any() for end in s.ends) for s in set(self.slots)}
        return [bounded[slot] for slot in self.slots]

    def read(self) -> Tensor:
        raw = self.parameter.detach().double()
        return raw if self.slot is None else self.slot.to_free(raw)

    def raw(self, free: Tensor) -> Tensor:
        return free if self.slot is None else self.slot.to_raw(free)

    def pull_back(self, free: Tensor, gradient: Tensor) -> Tensor:
        """Turn a gradient in the raw parameter into one in its free coordinate."""
        free = free.detach().requires_grad_()
        raw = self.raw(free)
        return gradient if raw is free else torch.autograd.grad(raw, free, gradient.double())[0]


class MStep:
    """Moves all shared and per-cluster parameters together, so that tied ones stay right.

    The optimiser works on one flat vector of displacements that are free of units: logarithms
    for positive parameters, multiples of the output's spread for prior means.
    """

    def __init__(
        self,
        processes: Processes,
        n_observations: float,
        n_individuals: float,
        factory: OptimizerFactory | None = None,
        is_moved: Callable[[Tensor], bool] | None = None,
    ) -> None:
        """By default it moves every parameter, and otherwise each that `is_moved`."""
        self.n_observations = n_observations
        self._forbidden: Tensor | None = None
        self._gain_per_step = self.promise = 0.0
        """A rough guess of the nats that a user's optimiser left to gain in its last step."""
        blocks = _blocks(processes.mean, _CURVATURE_PER_CLUSTER * processes.n_clusters)
        if processes.hazard is not None:
            blocks += _shared_blocks(processes.hazard.slots, {}, 0.0)
        blocks += _blocks(processes.individual, _CURVATURE_PER_OBSERVATION * n_observations)
        guesses = {
            values: regression.curvature(name, n_observations, n_individuals)
            for regression in processes.regressions
            for name, values in regression.named_parameters()
        }
        blocks = [b._replace(curvature=guesses.get(b.parameter, b.curvature)) for b in blocks]
        blocks = [block for block in blocks if is_moved is None or is_moved(block.parameter)]
        self.blocks = list({id(block.parameter): block for block in blocks}.values())
        if not self.blocks:
            return
        self.unit = _flatten([block.unit for block in self.blocks])
        self.position = torch.zeros_like(self.unit)[None].requires_grad_()
        self.curvature = _flatten([torch.ones_like(b.unit) * b.curvature for b in self.blocks])
        self.optimizer: Any
        if factory is None:
            self.forget()
        else:
            self.optimizer = _build(factory, self.position)

    def __call__(
        self,
        em: EM,
        max_steps: int,
        tolerance: float,
        damping: float = 1.0,
        after_move: Callable[[], None] | None = None,
    ) -> bool:
        """Raise the objective, and return whether anything moved. `damping` shortens the move."""
        if not self.blocks:
            return False
        self.anchor()
        self._optimise(em, max_steps, tolerance, after_move)
        self.retreat(em, damping)
        return bool(self._written.any())

    @property
    def last_gain(self) -> float:
        """The nats of one step, at the pace at which the last call ended."""
        return self._gain_per_step

    @property
    def may_have_stalled(self) -> bool:
        """Whether small gains may come from a wrong guess of a scale, and not from a maximum."""
        return not all(slot.is_ours for block in self.blocks for slot in set(block.slots))

    def forget(self) -> None:
        """Go back to the first guess of the curvature."""
        if self.blocks:
            self.optimizer = BatchedLBFGS(self.position, self.curvature)

    def restrict(self, constraints: Tensor) -> None:
        """Keep these combinations (m, p) of the displacements at zero."""
        self._forbidden = torch.linalg.qr(constraints.T)[0]

    def anchor(self) -> None:
        """Measure displacements from the present parameters."""
        self._point = [block.read() for block in self.blocks]
        self._origin = _flatten(self._point)
        self._initial = [block.parameter.detach().clone() for block in self.blocks]
        self.position.detach().zero_()
        self._written = self.position.detach().clone()

    def move(self, em: EM, displacement: Tensor) -> None:
        """Put the parameters at this `displacement` (p,) from the anchor."""
        self.position.detach().copy_(displacement)
        self._write(em)

    def gradient(self, em: EM) -> Tensor:
        """Return (p,) the gradient of the objective where the parameters are."""
        self._loss(em)
        assert self.position.grad is not None
        return -self.position.grad[0]

    def retreat(self, em: EM, share: float) -> None:
        """Keep only this `share` of the last move."""
        if self.blocks:
            self.position.detach().mul_(share)
            self._write(em)

    def inherit(self, other: MStep) -> None:
        """Take over the curvature that was measured on a subsample; it is relative to the size."""
        if self.blocks and isinstance(self.optimizer, BatchedLBFGS):
            self.optimizer.state[self.position].update(other.optimizer.state[other.position])

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer.state_dict()["state"] if self.blocks else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.blocks:
            self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": state})

    def _optimise(
        self, em: EM, max_steps: int, tolerance: float, after_move: Callable[[], None] | None
    ) -> None:
        before = em.score()
        if isinstance(self.optimizer, BatchedLBFGS):
            self.optimizer.step(lambda: self._loss(em, 1.0, after_move)[None], max_steps, tolerance)
        else:
            self._run_foreign(em)
        self._write(em)
        self._gain_per_step = (em.score() - before) / max_steps

    def _run_foreign(self, em: EM) -> None:
        """Run any optimiser on the loss per observation, and keep the best point that it tries."""
        best = (math.inf, self._written)

        def closure() -> Any:
            nonlocal best
            loss = self._loss(em, 1 / self.n_observations)
            assert self.position.grad is not None
            if not (loss.isfinite() and self.position.grad.isfinite().all()):
                raise FloatingPointError
            if float(loss) < best[0]:
                best = (float(loss), self._written)
                gradient = self.position.grad * self.n_observations
                self.promise = float((gradient.square() / self.curvature).sum()) / 2
            return loss

        with suppress(FloatingPointError), torch.enable_grad():
            for _ in range(
                1 if isinstance(self.optimizer, torch.optim.LBFGS) else _FIRST_ORDER_STEPS
            ):
                self.optimizer.step(closure)
            closure()
        self.position.detach().copy_(best[1])

    def _allowed(self, rows: Tensor) -> Tensor:
        return (
            rows if self._forbidden is None else rows - rows @ self._forbidden @ self._forbidden.T
        )

    def _free(self, position: Tensor) -> list[Tensor]:
        parts = (self._origin + self.unit * self._allowed(position)[0]).split(
            [b.unit.numel() for b in self.blocks]
        )
        return [part.view_as(block.unit) for block, part in zip(self.blocks, parts, strict=True)]

    @torch.no_grad()
    def _write(self, em: EM) -> None:
        if torch.equal(self.position, self._written):
            return
        self._written = self.position.detach().clone()
        em.invalidate()
        moved = bool(self._written.any())
        self._point = self._free(self._written)
        for block, free, initial in zip(self.blocks, self._point, self._initial, strict=True):
            block.parameter.copy_(block.raw(free) if moved else initial)

    def _loss(
        self, em: EM, weight: float = 1.0, after_move: Callable[[], None] | None = None
    ) -> Tensor:
        self._write(em)
        if after_move is not None and math.isfinite(em.score()):
            after_move()
        loss = -weight * em.objective()
        gradient = torch.zeros_like(self.position)
        if loss.isfinite():
            # `autograd.grad` leaves the `.grad` of the user's parameters alone.
            parameters = [block.parameter for block in self.blocks]
            gradients = torch.autograd.grad(
                loss, parameters, retain_graph=True, materialize_grads=True
            )
            parts = zip(self.blocks, self._point, gradients, strict=True)
            gradient = (
                self.unit
                * _flatten([b.pull_back(free, gradient) for b, free, gradient in parts])[None]
            )
        (self.position.grad,) = em.ranks.total(self._allowed(gradient))
        return loss.detach()


def _shared_blocks(slots: list[Slot], units: dict[str, float], information: float) -> list[_Block]:
    return [
        _Block(
            slot.parameter,
            slot,
            torch.full_like(slot.parameter, units.get(slot.name, 1.0), dtype=torch.float64),
            information * _stiffness(slot),
            np.full(slot.parameter.numel(), slot.is_variance),
            [slot] * slot.parameter.numel(),
        )
        for slot in slots
        if slot.parameter.requires_grad
    ]


def _blocks(process: Process, information: float) -> list[_Block]:
    units, replaced = process.units(), process.varying if process.per_cluster else []
    blocks = _shared_blocks([s for s in process.slots if s not in replaced], units, information)
    if process.per_cluster and process.parameter_deltas.requires_grad and process.trainable().any():
        unit = process.trainable().double()
        curvature = torch.full_like(unit, information / process.n_clusters)
        for (slot, step), (_, second_derivative) in zip(
            process.split(unit), process.split(curvature), strict=True
        ):
            step.mul_(units.get(slot.name, 1.0))
            second_derivative.mul_(_stiffness(slot))
        unit = unit.expand_as(process.parameter_deltas)
        slots = [s for s in process.varying for _ in range(s.parameter.numel())] * len(unit)
        marks = np.array([slot.is_variance for slot in slots])
        blocks.append(_Block(process.parameter_deltas, None, unit, curvature, marks, slots))
    return blocks


def _stiffness(slot: Slot) -> float:
    return _STIFFNESS.get(slot.attribute, 1.0)


def _build(factory: OptimizerFactory, position: Tensor) -> torch.optim.Optimizer:
    optimizer = factory([position]) if callable(factory) else None
    if not isinstance(optimizer, torch.optim.Optimizer) or not any(
        parameter is position for group in optimizer.param_groups for parameter in group["params"]
    ):
        raise TypeError(
            "`optimizer` must build a torch optimiser over the parameters that it is given, as in "
            "`lambda params: torch.optim.Adam(params, lr=0.1)`."
        )
    return optimizer


def _flatten(tensors: Any) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors])
