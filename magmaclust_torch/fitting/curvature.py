"""The curvature of the bound in the parameters, with all else at its best.

Each parameter is moved a little, memberships and mean processes follow, and the change of the
gradient is a row of the Hessian. That is linear response (Giordano et al., 2015): unlike the
variational posterior, it counts what is unknown about memberships and means.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..inference.em import EM
from .m_step import MStep

_SWEEPS = 300
_SETTLED = 1e-8  # Nats, at the point itself.
_RESPONSE = 2e-5  # Of a move's own cost in nats: the gain at which the rest has followed it.
_STEP, _LONGEST = 0.2, 0.05  # In standard errors, and in free coordinates.
_VAGUE = 0.01  # A prior precision, so that a parameter with no effect does no harm to the others.
_CLIMBS, _STEPS, _LEAST_GAIN = 12, 10, 2e-3
_NEWTON_STEPS, _NEWTON_SHARES = 6, (1.0, 0.3)
_AT_TOP = 0.02  # Nats: the gain of a step of a fifth of a standard error.


class Profile:
    """The bound as a function of p displacements: free coordinates, then any log proportions."""

    def __init__(self, em: EM) -> None:
        self.em, processes = em, em.processes
        self.size = float(em.ranks.add(len(em.cohort)))
        self.optimiser = MStep(processes, em.n_observations, self.size)
        free = [
            self._free(block.parameter, block.slot, block.unit) for block in self.optimiser.blocks
        ]
        self.index = torch.cat([em.inducing.new_zeros(0).bool(), *free]).nonzero()[:, 0]
        self.n_logits = processes.n_clusters - 1 if em.cohort.traits is None else 0
        self.origin = em.inducing.new_zeros(len(self.index) + self.n_logits)

    def finish(self) -> Tensor:
        """Go to the maximum, and return the covariance (p, p) there.

        A fit's tolerance is coarse beside a standard error, and EM crawls along a ridge, such as
        that between the mean process and an effect of time. Newton's steps follow it.
        """
        for _ in range(_NEWTON_STEPS):
            self._climb()
            self.anchor()
            covariance, step = self.covariance()
            before = self.em.score()
            self._try_step(step)
            self.anchor()
            if not self.em.score() - before > _AT_TOP:
                break
        return covariance

    def _climb(self) -> None:
        em = self.em
        self._settle(_LEAST_GAIN / 100)
        for _ in range(_CLIMBS):
            before = em.score()
            self.optimiser(em, _STEPS, _LEAST_GAIN / 100)
            self._settle(_LEAST_GAIN / 100)
            if not em.score() - before > _LEAST_GAIN:
                break

    def anchor(self) -> None:
        """Measure displacements from the present parameters."""
        self.em.log_weights = None
        self._settle(_SETTLED)
        self._logits = self.em.sums.proportions.detach().clamp_min(1e-12).log()
        if self.optimiser.blocks:
            self.optimiser.anchor()
        self._kept = vars(self.em).copy()

    def move(self, displacement: Tensor) -> None:
        """Put the parameters there, and all else where it was at the anchor."""
        em, count = self.em, len(self.index)
        if self.optimiser.blocks:
            whole = torch.zeros_like(self.optimiser.unit)
            self.optimiser.move(em, whole.index_put((self.index,), displacement[:count]))
        vars(em).update(self._kept)
        em.invalidate()
        if em.cohort.traits is None:
            logits = self._logits + torch.nn.functional.pad(displacement[count:], (1, 0))
            em.log_weights = logits.log_softmax(0).expand(len(em.cohort), -1)

    def covariance(self) -> tuple[Tensor, Tensor]:
        """Return the covariance (p, p) of the estimates, and Newton's step (p,)."""
        self.move(self.origin)
        slope, terms = self._slope(), self._terms()
        rows, scores = [], []
        for axis in torch.eye(len(slope)).to(slope):
            self.move(_LONGEST / 10 * axis)
            bend = float((slope - self._slope()) @ axis) * 10 / _LONGEST
            step = min(_STEP / max(bend, 1e-9) ** 0.5, _LONGEST)
            self.move(step * axis)
            self._settle(max(_RESPONSE * bend * step**2, _SETTLED))
            rows.append((slope - self._slope()) / step)
            scores.append((self._terms() - terms) / step)
        self.move(self.origin)
        root = _inverse_root(torch.stack(rows))
        covariance = root @ root.T
        newton = covariance @ slope
        if self.em.cohort.weights is not None:
            covariance = root @ self._meat(torch.stack(scores, 1) @ root) @ root.T
        return covariance, newton

    def _try_step(self, step: Tensor) -> None:
        """Take this step, or part of it, if that raises the bound."""
        before = self.em.score()
        for share in _NEWTON_SHARES:
            self.move(share * step / step.abs().max().clamp_min(1))
            self._settle(_LEAST_GAIN / 1000)
            if self.em.score() > before:
                return
        self.move(self.origin)

    def _free(self, parameter: Tensor, slot: object, unit: Tensor) -> Tensor:
        """Return which entries to move: not networks, nor those that others make redundant."""
        covariates, scale = self.em.processes.covariates, self.em.processes.individual.scale
        free, own = unit != 0, {} if covariates is None else dict(covariates.named_parameters())
        if parameter is own.get("membership"):
            free[0] = False
        is_ours = getattr(slot, "is_hyperparameter", True) or any(
            parameter is p for p in own.values()
        )
        return (free & (is_ours and parameter is not getattr(scale, "raw_typical", None))).flatten()

    def _settle(self, tolerance: float) -> None:
        self.em.update_memberships(_SWEEPS, tolerance)
        self.em.locate()

    def _slope(self) -> Tensor:
        em, parts = self.em, [self.origin[:0]]
        if self.optimiser.blocks:
            parts.append(self.optimiser.slope(em)[self.index])
        if self.n_logits and em.log_weights is not None:
            counts = em.sums.counts.detach()
            parts.append((counts - counts.sum() * em.log_weights[0].exp())[1:])
        return torch.cat(parts)

    @torch.no_grad()
    def _terms(self) -> Tensor:
        """Return (M,) each individual's part of the bound, which only sampling weights need."""
        em = self.em
        if em.cohort.weights is None or (log_weights := em.possible(em.sums)) is None:
            return self.origin[:0]
        return em.evaluation.contributions(em.sums, log_weights)

    def _meat(self, scores: Tensor) -> Tensor:
        """Return the middle of the sandwich, for `scores` (M, p) in units of the information.

        What individuals do not supply of the information, such as a prior's, counts as it is.
        """
        em = self.em
        (total,) = em.ranks.total(em.weighted(scores).sum(0))
        weighted = em.weighted(scores := scores - total / self.size)
        once, twice = em.ranks.total(weighted.T @ scores, weighted.T @ weighted)
        values, axes = torch.linalg.eigh(once)
        return twice + (axes * (1 - values).clamp_min(0)) @ axes.T


def _inverse_root(hessian: Tensor) -> Tensor:
    """Return R with R R' the inverse. A direction that is flat, or slightly worse, stays finite."""
    scale = (hessian.diagonal().abs() + _VAGUE).rsqrt()
    hessian = (hessian + hessian.T) / 2 + _VAGUE * torch.eye(len(hessian)).to(hessian)
    values, axes = torch.linalg.eigh(scale[:, None] * hessian * scale)
    return scale[:, None] * axes * values.abs().clamp_min(1e-6).rsqrt()
