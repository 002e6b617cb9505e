"""The curvature of the bound in the parameters, with all else at its best.

Each parameter is moved a little, memberships and mean processes follow, and the change of the
gradient is a row of the Hessian. That is linear response (Giordano et al., 2015): unlike the
variational posterior, it counts what is unknown about memberships and means.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space
from torch import Tensor

from ..inference.em import EM
from ..runtime.arrays import to_numpy
from .m_step import MStep

_SWEEPS = 300
_SETTLED = 1e-8  # Nats, at the point itself.
_RESPONSE = 1e-4  # Of a move's own cost in nats: the gain at which the rest has followed it.
_STEP, _LONGEST = 0.1, 0.03  # In standard errors, and in free coordinates.
_VAGUE = 0.01  # A prior precision, so that a parameter with no effect does no harm to the others.
_RESTARTS, _STEPS, _LEAST_GAIN = 3, 40, 5e-4
_ROUNDS, _NEWTON_SHARES = 12, (1.0, 0.3)
_AT_TOP = 0.2  # In standard errors: a coefficient's last step.


class Response(NamedTuple):
    """What small moves of the p parameters have shown."""

    root: Tensor
    """(p, p) R, such that R R' is the inverse of the information."""
    scores: Tensor | None
    """(M, p) each individual's, if robust standard errors need them."""


class LinearResponse:
    """The bound as a function of p displacements: free coordinates, then any log proportions.

    `constraints` has, by the `id` of a parameter, its columns of combinations that must not move.
    """

    def __init__(
        self,
        em: EM,
        constraints: dict[int, np.ndarray] | None = None,
        is_moved: Callable[[Tensor], bool] | None = None,
    ) -> None:
        self.em, processes = em, em.processes
        size = float(em.ranks.add(len(em.cohort)))
        self.optimiser = MStep(processes, em.n_observations, size, None, is_moved)
        blocks = self.optimiser.blocks
        free = [self._free(block.parameter, block.slot, block.unit) for block in blocks]
        self.axes = torch.cat([em.inducing.new_zeros(0), *free]).diag()
        self.axes = self.axes[:, self.axes.diagonal() > 0]
        if constraints and (count := max(map(len, constraints.values()))):
            parts = (
                constraints.get(id(b.parameter), np.zeros((count, b.unit.numel()))) for b in blocks
            )
            fixed = self.axes.new_tensor(np.hstack(list(parts)))
            self.axes = _within(self.axes, fixed)
            self.optimiser.restrict(fixed)
        self.n_logits = processes.n_clusters - 1 if em.cohort.traits is None else 0
        self.origin = em.inducing.new_zeros(self.axes.shape[1] + self.n_logits)
        marks = [
            torch.full_like(b.unit, self._is_coefficient(b.parameter)).flatten() for b in blocks
        ]
        by_axis = torch.cat([self.origin[:0], *marks]) @ self.axes.abs()
        self._are_coefficients = torch.nn.functional.pad(by_axis, (0, self.n_logits), value=1) > 0
        self.is_robust = em.cohort.weights is not None or em.cohort.nested_in is not None

    def finish(self) -> Response:
        """Go to the maximum, and return the response there.

        A fit's tolerance is coarse beside a standard error, and EM crawls along a ridge, such as
        that between the mean process and an effect of time. Newton's steps follow it.
        """
        for _ in range(_ROUNDS):
            self._climb()
            self.anchor()
            before, root = self.em.score(), (response := self.measure()).root
            self._try_step(step := root @ root.T @ self._gradient())
            self.anchor()
            # Parameters of the curves may drift along a ridge, which matters only if it climbs.
            has_moved = (step.abs() / root.norm(dim=1))[self._are_coefficients].gt(_AT_TOP).any()
            if not (has_moved or self.em.score() - before > _AT_TOP**2 / 2):
                break
        return response

    def _climb(self) -> None:
        """Run the optimiser with all else following each of its trials, which EM does not."""
        settle = partial(self._settle, _LEAST_GAIN / 10)
        for _ in range(_RESTARTS):  # Its memory of steep directions stalls it in the flat ones.
            before = self.em.score()
            self.optimiser.forget()
            self.optimiser(self.em, _STEPS, _LEAST_GAIN, after_move=settle)
            if not self.em.score() - before > 10 * _LEAST_GAIN:
                break

    def anchor(self) -> None:
        """Measure displacements from the present parameters."""
        self.em.set_log_weights(None)
        self._settle(_SETTLED)
        self._logits = self.em.sums.proportions.detach().clamp_min(1e-12).log()
        if self.optimiser.blocks:
            self.optimiser.anchor()
        self._kept = self.em.state

    def move(self, displacement: Tensor) -> None:
        """Put the parameters there, and all else where it was at the anchor."""
        em, count = self.em, self.axes.shape[1]
        if self.optimiser.blocks:
            self.optimiser.move(em, self.axes @ displacement[:count])
        em.state = self._kept
        em.invalidate()
        if em.cohort.traits is None:
            logits = self._logits + torch.nn.functional.pad(displacement[count:], (1, 0))
            em.set_log_weights(logits.log_softmax(0).expand(len(em.cohort), -1))

    def measure(self) -> Response:
        """Move each parameter in turn."""
        self.move(self.origin)
        gradient, terms, top = self._gradient(), self._terms(), self.em.score()
        rows, scores = [], []
        for axis, step in zip(torch.ones_like(gradient).diag(), self._steps(), strict=True):
            self.move(step * axis)
            cost = top + step * float(gradient @ axis) - self.em.score()
            self._settle(max(_RESPONSE * cost, _SETTLED))
            rows.append((gradient - self._gradient()) / step)
            scores.append((self._terms() - terms) / step)
        self.move(self.origin)
        root = inverse_root(torch.stack(rows))
        return Response(root, torch.stack(scores, 1) if self.is_robust else None)

    def _steps(self) -> list[float]:
        """Return (p,) moves of a fraction of a standard error, by a guess of the curvature."""
        guesses = [self.optimiser.curvature @ self.axes.square()] if self.optimiser.blocks else []
        guesses.append(self.em.sums.counts.detach()[1 : 1 + self.n_logits])
        return (_STEP * torch.cat(guesses).rsqrt()).clamp_max(_LONGEST).tolist()

    def _try_step(self, step: Tensor) -> None:
        """Take this step, or part of it, if that raises the bound."""
        before = self.em.score()
        for share in _NEWTON_SHARES:
            self.move(share * step / step.abs().max().clamp_min(1))
            self._settle(_LEAST_GAIN / 100)
            if self.em.score() > before:
                return
        self.move(self.origin)

    def _free(self, parameter: Tensor, slot: object, unit: Tensor) -> Tensor:
        """Return which entries to move: not networks, nor those that others make redundant."""
        covariates, scale = self.em.processes.covariates, self.em.processes.individual.scale
        free = unit != 0
        if parameter is getattr(covariates, "membership", None):
            free[0] = False
        is_ours = getattr(slot, "is_hyperparameter", True) or self._is_coefficient(parameter)
        return (free & (is_ours and parameter is not getattr(scale, "raw_typical", None))).flatten()

    def _is_coefficient(self, parameter: Tensor) -> bool:
        return any(
            parameter is p for part in self.em.processes.regressions for p in part.parameters()
        )

    def _settle(self, tolerance: float) -> None:
        self.em.update_memberships(_SWEEPS, tolerance)
        self.em.update_latent_marginals()

    def _gradient(self) -> Tensor:
        em, parts = self.em, [self.origin[:0]]
        if self.optimiser.blocks:
            parts.append(self.optimiser.gradient(em) @ self.axes)
        if self.n_logits and (log_prior := em.log_prior()) is not None:
            counts = em.sums.counts.detach()
            parts.append((counts - counts.sum() * log_prior[0].exp())[1:])
        return torch.cat(parts)

    @torch.no_grad()
    def _terms(self) -> Tensor:
        """Return (M,) each individual's part of the bound, which only robust errors need."""
        em = self.em
        if not self.is_robust:
            return self.origin[:0]
        return em.cohort_pass.contributions(em.sums, em.log_weights(em.sums))


def _within(axes: Tensor, constraints: Tensor) -> Tensor:
    """Replace the `axes` (n, p) that `constraints` (m, n) touch by what these leave free."""
    is_touched = (constraints @ axes).any(0)
    free = null_space(to_numpy(constraints @ axes[:, is_touched]))
    return torch.cat([axes[:, ~is_touched], axes[:, is_touched] @ axes.new_tensor(free)], 1)


def inverse_root(hessian: Tensor) -> Tensor:
    """Return R with R R' the inverse. A direction that is flat, or slightly worse, stays finite."""
    scale = (hessian.diagonal().abs() + _VAGUE).rsqrt()
    hessian = (hessian + hessian.T) / 2 + _VAGUE * torch.ones_like(hessian[0]).diag()
    values, axes = torch.linalg.eigh(scale[:, None] * hessian * scale)
    return scale[:, None] * axes * values.abs().clamp_min(1e-6).rsqrt()
