"""Beginning one fit where another ended, though its kernels, likelihood or clusters differ.

What is handed on is how far each parameter moved from its start. Starts are relative to the data,
so that means the same on any scale of the output.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from ..inference.local_factors.interface import Factors, replaced
from ..inference.processes import Processes
from ..processes.sharing import Process
from ..processes.slots import Slot
from .fit_in_progress import Fit
from .starts import name_clusters

Key = tuple[str, str, str, int]
"""The process, its part, the attribute, and which of those with that name."""

_FURTHEST = 2.3  # A logarithm's move past which a term may have vanished, and would not come back.


class WarmStart(NamedTuple):
    """Where a fit ended.

    Attributes:
        moves: (1 or K, ...) for each parameter, in its free coordinates.
        kinds: What its "mean" and "individual" kernels and its "outcomes" were made of.
        memberships: (M, K), or None if the next fit is to find its own.
        factors: Its local factors, if they are few enough to keep.
    """

    moves: dict[Key, Tensor]
    kinds: dict[str, Hashable]
    proportions: Tensor
    memberships: Tensor | None
    inducing: Tensor
    factors: Factors

    @classmethod
    @torch.no_grad()
    def of(cls, fit: Fit) -> WarmStart:
        moves = {}
        for key, process, slot in _slots(fit.processes):
            free = slot.to_free(slot.parameter)[None] - slot.to_free(fit.first_values[slot])
            moves[key] = free + _deltas(process).get(slot, 0.0)
        order = torch.arange(fit.processes.n_clusters, device=fit.processes.device)
        factors = tuple(factor.reordered(order) for factor in fit.factors if fit.is_small)
        proportions = fit.sums.proportions.detach()
        return cls(
            moves, _kinds(fit.processes), proportions, fit.memberships, fit.inducing, factors
        )

    def for_memberships(self, memberships: Tensor | None) -> WarmStart:
        """Return the same parameters with other clusters, or other individuals."""
        return self._replace(memberships=memberships, factors=())

    def padded(self, n_clusters: int) -> WarmStart:
        """Return the same fit with further clusters, which are empty and like the first."""
        assert self.memberships is not None
        extra = n_clusters - (size := len(self.proportions))
        order = torch.arange(n_clusters, device=self.proportions.device)
        order = order * (order < size)
        return self._replace(
            moves={key: move[order % len(move)] for key, move in self.moves.items()},
            proportions=nn.functional.pad(self.proportions, (0, extra)),
            memberships=nn.functional.pad(self.memberships, (0, extra)),
            factors=tuple(factor.reordered(order) for factor in self.factors),
        )

    def merged(self) -> WarmStart:
        """Return the same fit with one cluster fewer: the two that share most members are one."""
        assert self.memberships is not None
        sizes = self.memberships.sum(0)
        # The 1 lets an empty or a tiny cluster go first.
        overlap = (
            (self.memberships.T @ self.memberships + 1) / (sizes[:, None] + 1)
        ).fill_diagonal_(0)
        gone, kept = divmod(int(overlap.argmax()), len(sizes))
        order = torch.tensor([k for k in range(len(sizes)) if k != gone], device=sizes.device)
        joining = torch.eye(len(sizes)).to(sizes)[:, order]
        joining[gone] = joining[kept]
        return self._replace(
            moves={key: move[order % len(move)][: len(move)] for key, move in self.moves.items()},
            proportions=self.proportions @ joining,
            memberships=self.memberships @ joining,
            factors=(),
        )

    @torch.no_grad()
    def apply(self, fit: Fit) -> None:
        """Move a fit that has just been started to here, as far as it has the same parts."""
        same = {name for name, kind in _kinds(fit.processes).items() if kind == self.kinds[name]}
        for key, process, slot in _slots(fit.processes):
            if (
                slot.parameter.requires_grad
                and (move := self._move(key, slot, same, fit)) is not None
            ):
                shared = (
                    move[0] if len(move) == 1 else move.movedim(0, -1) @ self.proportions.to(move)
                )
                slot.parameter.copy_(slot.to_raw(slot.to_free(slot.parameter) + shared))
                if self.memberships is not None and slot in (deltas := _deltas(process)):
                    deltas[slot].copy_(
                        move - shared if len(move) == len(deltas[slot]) else 0 * shared
                    )
        has_points = "mean" in same and self.memberships is not None and fit.points.adaptive
        budget = max(fit.points.budget, len(self.inducing))
        fit.set_inducing(self.inducing if has_points else fit.points.choose(budget))
        if self.memberships is not None:
            fit.set_memberships(self.memberships)
            for factor in self.factors if "outcomes" in same else ():
                fit.set_factors(replaced(fit.factors, factor))

    def _move(self, key: Key, slot: Slot, same: set[str], fit: Fit) -> Tensor | None:
        """Return (1 or K, ...) the move of one parameter, or None to leave it at its start."""
        process, part, attribute, _ = key
        move, shape = self.moves.get(key), slot.parameter.shape
        if process == "individual" and process not in same and attribute == "raw_noise":
            move = (
                move if move is None else move.clamp_min(-2 * _FURTHEST)
            )  # A rough kernel leaves none.
        if (process, part) == ("individual", "kernel") and process not in same:
            noise = self.moves.get((process, "likelihoods.0", "raw_noise", 0))
            return _for_other_kernel(move, slot, 0.0 if noise is None else float(noise.mean()))
        if move is None or move.shape[1:] != shape:
            return None
        if (process, part) == ("mean", "kernel"):
            if process not in same:
                return None
            if len(self.proportions) == 1 < fit.processes.n_clusters:
                # Clusters may differ by more, and in finer detail, than their average varies.
                return move.clamp_min(0) if slot.is_variance else move.clamp_max(0)
        is_comparable = (
            "outcomes" in same or part == "kernel" or attribute in ("raw_noise", "weights")
        )
        return move if is_comparable or process != "individual" else None


def begin(fit: Fit, start: WarmStart) -> None:
    """Apply `start`. With its clusters the fit needs no start of its own, and takes an M-step."""
    start.apply(fit)
    if start.memberships is None:
        return
    logit = (
        covariates := fit.processes.covariates
    ) is not None and "membership" in covariates.options
    if logit and not covariates.membership.any():
        name_clusters(fit, may_permute=False)
    fit.processes.start_individual_parameters(len(fit.cohort))
    fit.set_inducing(fit.inducing)
    fit.check()
    fit.update_latent_marginals()
    fit.settle_factors(fit.settings.tol * 10)
    fit.m_step()
    fit.is_warm = True


def _for_other_kernel(move: Tensor | None, slot: Slot, noise: float) -> Tensor:
    """Give a kernel's parameter what its namesake had. New variances keep their ratio to noise."""
    shape = slot.parameter.shape
    result = slot.parameter.new_full(
        (1 if move is None else len(move), shape.numel()), noise * slot.is_variance
    )
    if move is not None:
        width = min(result.shape[1], move[0].numel())
        result[:, :width] = move.reshape(len(move), -1)[:, :width]
    if slot.is_variance:
        result = result.clamp_min(noise - 2 * _FURTHEST)
    elif slot.attribute == "raw_lengthscale":
        result = result.clamp(-_FURTHEST, _FURTHEST)
    return result.view(-1, *shape)


def _slots(processes: Processes) -> Iterator[tuple[Key, Process, Slot]]:
    seen: Counter[Any] = Counter()
    for name, process in zip(("mean", "individual", "hazard"), processes.modules, strict=False):
        for slot in process.slots:
            path = slot.name.split(".")
            part = ".".join(path[:2]) if path[-1] != path[0] and path[1].isdigit() else path[0]
            # A constant kernel is a trend of degree 0.
            is_level = slot.attribute == "raw_constant" and isinstance(slot.module, Kernel)
            attribute = "raw_variance" if is_level else slot.attribute
            if attribute == "raw_lengthscale":  # It means another thing to each kernel.
                attribute += str(_kind(slot.module))
            seen[key := (name, part, attribute)] += 1
            yield (*key, seen[key] - 1), process, slot


def _deltas(process: Process) -> dict[Slot, Tensor]:
    return (
        dict(process.split(process.parameter_deltas))
        if getattr(process, "per_cluster", False)
        else {}
    )


def _kind(kernel: nn.Module) -> Hashable:
    modules = tuple((type(m).__name__, getattr(m, "nu", None)) for m in kernel.modules())
    return modules, tuple(p.shape for p in kernel.parameters())


def _kinds(processes: Processes) -> dict[str, Hashable]:
    outcomes = tuple(
        (family.is_additive or family.name, warp.name, warp.limits)
        for family, warp in processes.individual.outcomes
    )
    mean, individual = (_kind(process.kernel) for process in processes)
    return {"mean": mean, "individual": individual, "outcomes": outcomes}
