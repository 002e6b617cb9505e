"""What a model and a layer have in common as modules."""

from __future__ import annotations

from typing import Any

import gpytorch
from torch import nn

from .individual import IndividualProcess
from .mean import MeanProcess

_PARTS = ("mean_kernel", "individual_kernel", "prior_mean", "likelihood")


class ProcessHolder(gpytorch.Module):
    """Holds the two processes, and shows their parts."""

    mean_process: MeanProcess
    individual_process: IndividualProcess

    # GPyTorch's own call admits only tensors and distributions as results, and skips hooks.
    __call__ = nn.Module.__call__

    @property
    def n_clusters(self) -> int:
        """The number of clusters, K."""
        return self.mean_process.n_clusters

    @property
    def mean_kernel(self) -> gpytorch.kernels.Kernel:
        """The kernel of the mean processes."""
        return self.mean_process.kernel

    @property
    def individual_kernel(self) -> gpytorch.kernels.Kernel:
        """The kernel of the individual processes."""
        return self.individual_process.kernel

    @property
    def prior_mean(self) -> nn.Module:
        """The prior mean; with several outputs, a list of one for each."""
        return _one_or_all(self.mean_process.means)

    @property
    def likelihood(self) -> nn.Module:
        """The law of an observation given its latent value; with several outputs, a list."""
        modules = self.individual_process.likelihoods
        return _one_or_all(nn.ModuleList(getattr(m, "public_module", m) for m in modules))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARTS:  # nn.Module would register it, and nothing would use it.
            raise AttributeError(
                f"`{name}` cannot be replaced. Pass it to a new {type(self).__name__}."
            )
        super().__setattr__(name, value)

    def register_prior(self, *args: Any, **kwargs: Any) -> None:
        """Add a prior to the bound, as for any GPyTorch module."""
        self._count_own_terms()
        super().register_prior(*args, **kwargs)

    def register_added_loss_term(self, name: str) -> None:
        """Add a loss term to the bound, as for any GPyTorch module."""
        self._count_own_terms()
        super().register_added_loss_term(name)

    def _count_own_terms(self) -> None:
        if any(
            process.parameter_deltas is not None
            for process in (self.mean_process, self.individual_process)
        ):
            raise ValueError(
                "Clusters or individuals have parameters of their own, which a prior or a loss "
                "term of the whole model cannot see. Register it on the kernel, mean or likelihood."
            )
        self.mean_process.owner = (self,)


def _one_or_all(modules: nn.ModuleList) -> nn.Module:
    return modules[0] if len(modules) == 1 else modules
