"""Evaluating and copying modules that are not ours."""

from __future__ import annotations

import copy
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import gpytorch
from torch import Tensor, nn
from torch.distributions import Distribution

Module = TypeVar("Module", bound=nn.Module)

MODULE_LOCK = threading.RLock()
"""Held while modules have other modes or parameters than their own, or must not have."""

_KNOWN = ("gpytorch.", "magmaclust_torch.", "torch.nn.modules.container")


def mode_dependent(root: nn.Module) -> list[nn.Module]:
    """Return the modules whose results may depend on their mode: networks, and caching kernels."""
    return [
        module
        for module in root.modules()
        if not type(module).__module__.startswith(_KNOWN)
        or isinstance(module, gpytorch.models.GP | gpytorch.utils.grid.ScaleToBounds)
        or _caches(module)
    ]


@contextmanager
def eval_mode(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Make `modules` plain functions of their inputs and parameters, and then restore their modes.

    That is eval mode, but without the matrices that GPyTorch then caches or adds to a diagonal.
    """
    corrects = any(isinstance(module, gpytorch.kernels.InducingPointKernel) for module in modules)
    with MODULE_LOCK:
        modes = [module.training for module in modules]
        # A model of the noise sets its own mode, and keeps no cache if it returns to training.
        _switch(modules, [isinstance(module, gpytorch.models.GP) for module in modules])
        try:
            with gpytorch.settings.sgpr_diagonal_correction(False) if corrects else nullcontext():
                yield
        finally:
            _switch(modules, modes)


@contextmanager
def train_mode(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Put `modules` in train mode for a while, but not their children."""
    with MODULE_LOCK:
        modes = [module.training for module in modules]
        try:
            for module in modules:
                module.training = True
            yield
        finally:
            for module, mode in zip(modules, modes, strict=True):
                module.training = mode


def has_spectral_norm(module: nn.Module) -> bool:
    """Whether it holds the singular vectors of either of PyTorch's two spectral normalisations."""
    names = {name for name, _ in module.named_buffers(recurse=False)}
    return any(name.endswith("_u") and f"{name[:-1]}v" in names for name in names)


@contextmanager
def power_iterating(layers: Sequence[nn.Module]) -> Iterator[None]:
    """Let calls update these layers' singular vectors. Earlier graphs keep the former ones."""
    for layer in layers:
        for name, vector in list(layer.named_buffers(recurse=False)):
            setattr(layer, name, vector.clone())
    with train_mode(layers):
        yield


def copies(roots: Sequence[Module]) -> list[Module]:
    """Return deep copies with all their ties, which `InducingPointKernel`'s own would lose."""
    memo: dict[int, Any] = {}
    modules = [module for root in roots for module in root.modules()]
    # What a call has left in a module has a graph, cannot be copied, and is made anew by the next.
    left = (value for module in modules for value in vars(module).values())
    memo.update({id(t): t.detach() for t in left if isinstance(t, Tensor) and not t.is_leaf})
    for root in (root for root in roots if isinstance(root, gpytorch.Module)):
        for term in root.added_loss_terms():
            own = (value for value in vars(term).values() if not isinstance(value, nn.Module))
            memo.update({id(v): v for v in own if not isinstance(v, nn.Parameter)})
    odd = set(filter(_caches, modules))
    memo.update({id(module): type(module).__new__(type(module)) for module in odd})
    for module in odd:
        vars(memo[id(module)]).update(copy.deepcopy(vars(module), memo))
    return copy.deepcopy(list(roots), memo)


def move_priors(root: nn.Module, like: Tensor) -> None:
    """Bring to a device the tensors of priors that are not buffers, such as a LogNormal's."""
    laws: list[Any] = [module for module in root.modules() if isinstance(module, Distribution)]
    for law in laws:
        for name, value in vars(law).items():
            if isinstance(value, Tensor):
                vars(law)[name] = value.to(like.device)
            elif isinstance(value, Distribution):
                laws.append(value)


def _caches(module: nn.Module) -> bool:
    return isinstance(module, gpytorch.kernels.GridKernel | gpytorch.kernels.InducingPointKernel)


def _switch(modules: Sequence[nn.Module], modes: list[bool]) -> None:
    for module, mode in zip(modules, modes, strict=True):
        module.training = mode
        if _caches(module):
            module._clear_cache()  # type: ignore[operator]  # noqa: SLF001
