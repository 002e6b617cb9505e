"""The process by which an individual departs from its cluster's mean, and the noise."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from ..data.batching import Chunk
from ..kernels.varying import noise_at
from .sharing import Process, by_output


class IndividualProcess(Process):
    """f_i + noise, whose covariance at an individual's inputs is Psi."""

    _integrates = False  # Also the value for modules pickled without it.

    def __init__(
        self,
        kernel: Kernel,
        likelihoods: Sequence[GaussianLikelihood],
        sharing: str,
        n_clusters: int,
    ) -> None:
        # "integrated" differs from "individual" in its forecasts alone.
        fitted_as = "individual" if sharing == "integrated" else sharing
        super().__init__(kernel, fitted_as, n_clusters, likelihoods=nn.ModuleList(likelihoods))
        self._integrates = sharing == "integrated"

    @property
    def integrated(self) -> bool:
        """Whether forecasts average over a new individual's own parameters, if it has any."""
        return self._integrates and self.per_individual and bool(self.learnt.any())

    @property
    def dtype(self) -> torch.dtype:
        return self.likelihoods[0].raw_noise.dtype

    def noise(self, x: Tensor, offsets: Tensor | None = None) -> Tensor:
        """Map (..., n, d) to the learnt noise variances (1 or K, ..., n)."""
        return self.each(self._noise, x, offsets=offsets)

    def total_noise(self, chunk: Chunk, offsets: Tensor | None) -> Tensor:
        """Return the learnt plus the known noise of a chunk, (1 or K, P, n)."""
        noise = self.noise(chunk.x, offsets)
        if chunk.noise_variance is None:
            return noise
        return noise + chunk.noise_variance.clamp_max(torch.finfo(noise.dtype).max / 2).to(noise)

    def _noise(self, x: Tensor) -> Tensor:
        return by_output(noise_at, self.likelihoods, x)

    def fingerprint(self, x: Tensor) -> Tensor:
        return torch.cat([super().fingerprint(x), self._noise(x)[..., None]], dim=-1)
