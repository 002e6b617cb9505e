"""Priors and added loss terms, found and added up as GPyTorch's own objectives do."""

from __future__ import annotations

import inspect
from typing import Any

import gpytorch
import torch
from gpytorch.mlls import InducingPointKernelAddedLossTerm
from gpytorch.priors import Prior
from torch import Tensor, nn

from ..kernels.values import Substituted, Values
from ..likelihoods.family import Family
from ..runtime.modules import (
    copies,
    eval_mode,
    has_spectral_norm,
    mode_dependent,
    power_iterating,
    train_mode,
)
from ..runtime.stand_ins import stand_in
from .sharing import INDIVIDUAL_STD, Process

_POWER_ITERATIONS = 10  # For each pass, so that the bound is nearly one function of the weights.


def has_penalties(process: Process) -> bool:
    """Whether it has any prior or added loss term."""
    return bool(process.priors() or process.has_added_losses or _loss_terms(process))


def log_prior(process: Process) -> Tensor | float:
    """Return the log density of the priors, but for those on individuals' own parameters."""
    shared, varying = _priors_by_sharing(process)
    if not (process.per_cluster or process.per_individual):
        shared, varying = shared + varying, []
    total: Tensor | float = _log_density(shared, process.values(None)) if shared else 0.0
    if varying and process.per_cluster:
        deltas = process.trainable_deltas()
        batches = [deltas] if process.batchable else deltas
        total = total + sum(_log_density(varying, process.values(d)).sum() for d in batches)
    return total


def individual_log_prior(
    process: Process, deltas: Tensor, prior_std: Tensor | float = INDIVIDUAL_STD
) -> Tensor:
    """Return (P,) the log priors of individuals' `deltas` (P, p), with their shrinkage."""
    total = -0.5 * (deltas.double() / prior_std).square().sum(-1)
    priors = _priors_by_sharing(process)[1]
    return total + _log_density(priors, process.values(deltas)) if priors else total


def added_loss(process: Process, x: Tensor) -> Tensor | float:
    """Return the added loss terms after a call in train mode on inputs (T, d).

    They are log densities, in spite of their name.
    """
    if not (process.has_added_losses or _loss_terms(process)):
        return 0.0
    rows = process.trainable_deltas() if process.per_cluster else [None]
    calls = (process.values(row).caller(process) for row in rows)
    return sum(call(_added_loss, process, x.to(process.learnt.device)) for call in calls)


@torch.no_grad()
def find_added_losses(process: Process, x: Tensor) -> None:
    """Find out on inputs (n, d) whether the modules add a loss when they train."""
    if _users_modules(process):
        (other,) = copies([process])
        other.values(None).caller(other)(_added_loss, other, x)
        process.has_added_losses = bool(_loss_terms(other))
    if process.sharing == "individual" and (process.has_added_losses or _loss_terms(process)):
        raise ValueError(
            "An added loss term cannot follow each individual's own parameters. Make it a "
            'prior, or set `individual_params` to "shared" or "cluster".'
        )


def renormalise(process: Process, x: Tensor) -> None:
    """Update any spectral normalisation on inputs (n, d), as PyTorch does only in train mode."""
    if process.is_stock:
        return
    modules = mode_dependent(process)
    if layers := [module for module in modules if module.training and has_spectral_norm(module)]:
        with torch.no_grad(), eval_mode(modules), power_iterating(layers):
            for _ in range(_POWER_ITERATIONS):
                _call_modules(process, x[:2])


def _priors_by_sharing(process: Process) -> tuple[list[Any], list[Any]]:
    """Return the priors of the modules without varying parameters, and those of the others."""
    owners, groups = {slot.module for slot in process.varying}, ([], [])  # type: ignore[var-annotated]
    for entry in process.priors():
        groups[bool(owners) and any(m in owners for m in entry[1].modules())].append(entry)
    return groups


def _log_density(priors: list[Any], values: Substituted) -> Tensor:
    """Return (*batch_shape) the sum over `priors`, which are as `named_priors` yields them."""
    views: dict[nn.Module, Any] = {}
    densities = []
    for _, module, prior, closure, _ in priors:
        given = closure(stand_in(module, values.tensor, views) if values.raw else module)
        densities.append(_log_prob(prior, given).reshape(*values.batch_shape, -1))
    return torch.cat(densities, dim=-1).sum(-1).double()


def _loss_terms(process: Process) -> list[Any]:
    """An `InducingPointKernel`'s belongs to its own likelihood, and to an earlier model."""
    named = (pair for model in process.owner for pair in model.named_added_loss_terms())
    ours = (
        t for t in process.added_loss_terms() if type(t) is not InducingPointKernelAddedLossTerm
    )
    return [*ours, *(term for name, term in named if "." not in name)]


def _added_loss(process: Process, x: Tensor) -> Tensor:
    with train_mode(_users_modules(process)):
        _call_modules(process, x)
    total = x.new_zeros(())
    for term in _loss_terms(process):
        # An exact GP passes its inputs, and a variational one passes nothing.
        takes_inputs = bool(inspect.signature(term.loss).parameters)
        total = total + (term.loss(x) if takes_inputs else term.loss()).sum()
    return total.double()


def _call_modules(process: Process, x: Tensor) -> None:
    """Call every module once, in its present mode, at the cost of a diagonal."""
    x = x.to(next(process.parameters(), x).dtype)
    row = process.row(Values())
    row.kernel(x, x, True)
    row.pointwise(x)
    for family in (m for m in process.modules() if isinstance(m, Family)):
        if family.public_module is not family:
            family.response(x[:, 0].double())


def _users_modules(root: nn.Module) -> list[nn.Module]:
    """Return the GPyTorch modules of users' own classes, which may add a loss when they train."""
    return [
        module
        for module in root.modules()
        if isinstance(module, gpytorch.Module)
        and not type(module).__module__.startswith(("gpytorch.", "magmaclust_torch."))
    ]


def _log_prob(prior: Prior, value: Tensor) -> Tensor:
    """Return the log density, which is -inf outside the support where torch would raise."""
    try:
        return prior.log_prob(value)
    except ValueError:
        inside = prior.support.check(prior.transform(value))
        if inside.shape != value.shape or not inside.any():
            return torch.full_like(value, -torch.inf)
        density = prior.log_prob(torch.where(inside, value, value[inside][0].detach()))
        return torch.where(inside, density, -torch.inf)
