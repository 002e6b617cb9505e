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
        if not type(module).__module__.startswith(_KNOWN) or _caches(module)
    ]


@contextmanager
def eval_mode(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Make `modules` plain functions of their inputs and parameters, and then restore their modes.

    That is eval mode, but without the matrices that GPyTorch then caches or adds to a diagonal.
    """
    corrects = any(isinstance(module, gpytorch.kernels.InducingPointKernel) for module in modules)
    with MODULE_LOCK:
        modes = [module.training for module in modules]
        _switch(modules, [False] * len(modules))
        try:
            with gpytorch.settings.sgpr_diagonal_correction(False) if corrects else nullcontext():
                yield
        finally:
            _switch(modules, modes)


def copies(roots: Sequence[Module], memo: dict[int, Any] | None = None) -> list[Module]:
    """Return deep copies; `InducingPointKernel` would make its own, without the ties in `memo`."""
    memo = {} if memo is None else memo
    odd = {module for root in roots for module in root.modules() if _caches(module)}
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
