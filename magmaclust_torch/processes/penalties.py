"""Priors and added loss terms, found and added up as GPyTorch's own objectives do."""

from __future__ import annotations

import inspect
from typing import Any

import gpytorch
import torch
from gpytorch.priors import Prior
from torch import Tensor, nn


def log_density(priors: list[Any], batch_shape: tuple[int, ...] = ()) -> Tensor:
    """Return (*batch_shape) the sum over `priors`, which are as `named_priors` yields them."""
    densities = [_log_prob(prior, closure(module)) for _, module, prior, closure, _ in priors]
    return torch.cat([d.reshape(*batch_shape, -1) for d in densities], dim=-1).sum(-1)


def added_loss(terms: list[Any], x: Tensor) -> Tensor:
    """Return the sum of some `added_loss_terms`, which are log densities in spite of their name."""
    total = x.new_zeros(())
    for term in terms:
        # An exact GP passes its inputs, and a variational one passes nothing.
        takes_inputs = bool(inspect.signature(term.loss).parameters)
        total = total + (term.loss(x) if takes_inputs else term.loss()).sum()
    return total


def users_modules(root: nn.Module) -> list[nn.Module]:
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
