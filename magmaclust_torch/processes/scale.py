"""A scale for each individual, which makes its process Student's (Shah et al., 2014)."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor, nn

from ..kernels.constraints import positive
from ..likelihoods.additive import register_degrees


class Scale(gpytorch.Module):
    """The law of a factor s on an individual's kernel and noise.

    1 / s is Gamma(nu / 2, nu c / 2), with nu degrees of freedom and a `typical` value c. Given n
    Gaussian observations its posterior is a Gamma too, which is held as n and 1 / E[1 / s].
    """

    def __init__(self) -> None:
        super().__init__()
        register_degrees(self)
        # The kernel's variance could stand in for this, but EM would take long to move both.
        self.raw_typical = nn.Parameter(torch.zeros(()))
        self.register_constraint("raw_typical", positive())

    @property
    def degrees_of_freedom(self) -> Tensor:
        return self.raw_degrees_of_freedom_constraint.transform(
            self.raw_degrees_of_freedom
        ).double()

    @property
    def typical(self) -> Tensor:
        return self.raw_typical_constraint.transform(self.raw_typical).double()

    def posterior(self, squares: Tensor, count: Tensor) -> Tensor:
        """Return the scale after `count` observations, with this sum of `squares` at scale 1."""
        nu = self.degrees_of_freedom
        return (nu * self.typical + squares.clamp_min(0)) / (nu + count)

    def correction(self, scale: Tensor, count: Tensor) -> Tensor:
        """Return what turns the log density at a `scale` into a bound on its integral over s.

        The bound is exact at the `posterior`.
        """
        half = self.degrees_of_freedom / 2
        shape, rate = half + count / 2, half * self.typical / scale
        return half * rate.log() - rate - half.lgamma() + shape.lgamma() + shape * (1 - shape.log())
