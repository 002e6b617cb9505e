"""What a layer keeps of the individuals that it has seen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core.sums import rebased
from ..processes.posterior import Basis
from ..runtime.buffers import Float64Buffers


class LayerState(Float64Buffers):
    """A Gaussian likelihood for the means at the inducing points, with the basis that it is in.

    It is combined with the present prior at each call, so it does not go stale as that is trained.

    Attributes:
        inducing: (r, d)
        factor, prior: (1 or K, r, r) and (1 or K, r), the basis.
        precision, shift, counts: Those of the `Sums`.
        n_seen: The individuals met so far, which set the default step.
        variance_scale: (D,) factors on the variances of forecasts.
        skipped: The steps that were skipped since the last check.
        checksum: The sum of all the data since then, which is finite unless some were not.
    """

    def __init__(self, basis: Basis, n_clusters: int, n_outputs: int) -> None:
        inducing, size = basis.inducing, len(basis.inducing)
        places = torch.arange(1.0, 1 + n_clusters * size, device=inducing.device)
        super().__init__(
            inducing=inducing,
            factor=basis.factor.detach().reshape(-1, size, size).contiguous(),
            prior=basis.prior_mean.detach()
            .reshape(-1, size)
            .clone(memory_format=torch.contiguous_format),
            precision=inducing.new_zeros(n_clusters, size, size),
            # Equal clusters would stay equal.
            shift=places.square().sin().view(n_clusters, -1),
            counts=inducing.new_ones(n_clusters),
            # Not a scalar: `torch.compile` takes one in float64 for a number, and loses its
            # updates.
            n_seen=inducing.new_zeros(1),
            variance_scale=inducing.new_ones(n_outputs),
        )
        for name in ("skipped", "checksum"):
            self.register_buffer(name, inducing.new_zeros(1), persistent=False)

    def natural_parameters(self, basis: Basis) -> tuple[Tensor, Tensor]:
        """Return the precision and the shift in a `basis` on the same points."""
        factor, precision = self.factor, self.precision
        if torch.is_grad_enabled():  # The backward pass reads them, maybe after `take`.
            factor, precision = factor.clone(), precision.clone()
        return rebased(precision, self.shift, factor, basis.factor, basis.prior_mean - self.prior)[
            :2
        ]

    def take(self, terms: Sequence[Tensor], basis: Basis, n_seen: Tensor) -> Tensor:
        """Store a precision, a shift and counts in place if they are finite, and say if so."""
        is_finite = (terms[0].sum() + terms[1].sum()).abs() < torch.inf
        buffers = self.precision, self.shift, self.counts, self.factor, self.prior, self.n_seen
        for buffer, value in zip(
            buffers, (*terms, basis.factor, basis.prior_mean, n_seen), strict=True
        ):
            torch.where(is_finite, value, buffer, out=buffer)
        return is_finite

    def forget(self, basis: Basis) -> None:
        """Go back to the prior."""
        terms = (
            torch.zeros_like(self.precision),
            torch.zeros_like(self.shift),
            torch.ones_like(self.counts),
        )
        self.take(terms, basis, torch.zeros_like(self.n_seen))

    def _load_from_state_dict(self, *arguments: Any) -> None:
        nn.Module._load_from_state_dict(self, *arguments)  # noqa: SLF001
