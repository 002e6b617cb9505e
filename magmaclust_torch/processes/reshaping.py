"""Carrying a model's modules over to another number of inputs or outputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from gpytorch.kernels import Kernel
from torch import nn

from ..kernels.coregional import CoregionalKernel
from ..kernels.shapes import ShapesKernel
from ..runtime.buffers import overwrite
from ..runtime.modules import copies
from .gaussian_processes import GaussianProcesses


class Modules(NamedTuple):
    """What the processes are made of; the lists have an entry for each output."""

    mean_kernel: Kernel
    individual_kernel: Kernel
    means: list[Any]
    likelihoods: list[Any]
    warps: list[Any]
    scale: Any

    def taken_from(self, existing: GaussianProcesses) -> Modules:
        """Return the `former` modules in the shapes of these, so that nothing in them is lost."""
        mean, individual = existing
        return Modules(
            _reshaped(_component(mean.kernel), self.mean_kernel),
            _reshaped(_component(individual.kernel), self.individual_kernel),
            _each(mean.means, self.means),
            _each(individual.likelihoods, self.likelihoods),
            _each(getattr(individual, "warps", self.warps), self.warps),
            individual.scale,
        )


def _component(kernel: Kernel) -> Any:
    return kernel.components[0] if isinstance(kernel, CoregionalKernel) else kernel


def _each(existing: Sequence[nn.Module], fresh: list[nn.Module]) -> list[nn.Module]:
    """A further output starts as a copy of the first."""
    kept = [
        existing[j] if j < len(existing) else copies([existing[0]])[0] for j in range(len(fresh))
    ]
    return list(map(_reshaped, kept, fresh))


def _reshaped(module: Any, like: nn.Module) -> Any:
    """Give `module` the shapes of one built `like` it; one value is repeated for each input."""
    present = dict(module.named_modules())
    for path, model in like.named_modules():
        if (
            counterpart := present.get(path)
        ) is None:  # A constraint that an earlier release lacked.
            continue
        if isinstance(model, Kernel):
            counterpart.ard_num_dims = model.ard_num_dims
        if isinstance(model, ShapesKernel) and counterpart.loadings.shape != model.loadings.shape:
            counterpart.register_prior("loadings_prior", *model._priors["loadings_prior"])  # noqa: SLF001
        for name, fresh in model.named_parameters(recurse=False):
            if (kept := getattr(counterpart, name)).shape != fresh.shape:
                repeats = all(a in (1, b) for a, b in zip(kept.shape, fresh.shape, strict=True))
                overwrite(kept, kept.expand_as(fresh) if repeats else fresh)
        for name, fresh in model.named_buffers(recurse=False):
            if (
                hasattr(counterpart, name)
                and (kept := getattr(counterpart, name)).shape != fresh.shape
            ):
                setattr(counterpart, name, fresh.to(kept))
    return module
