"""The individual process as some individuals have it, under their own parameters or scales."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..kernels.markov import StateSpace
from ..likelihoods.outcomes import Outcomes
from .individual import IndividualProcess


class PersonalProcess(NamedTuple):
    """The process of P individuals. Inputs are (1 or P, ..., n, d), and results (1 or K, ...).

    Attributes:
        parameter_deltas: (P, p) how their parameters depart from the cohort's, if they do.
        scale: (P, 1) their scales over the typical one, if they have scales.
    """

    shared: IndividualProcess
    parameter_deltas: Tensor | None = None
    scale: Tensor | None = None

    @property
    def outcomes(self) -> Outcomes:
        return self.shared.outcomes

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        x1, x2 = self._for_each(x1), self._for_each(x2)
        return self.scaled(self.shared.covariance(x1, x2, self.parameter_deltas))

    def variance(self, x: Tensor) -> Tensor:
        return self.scaled(self.shared.variance(self._for_each(x), self.parameter_deltas))

    def noise(self, x: Tensor) -> Tensor:
        return self.scaled(self.shared.noise(self._for_each(x), self.parameter_deltas))

    def state_space(self, x: Tensor, ends: Tensor) -> StateSpace:
        form = self.shared.state_space(x, ends)
        return form._replace(inputs=self.scaled(form.inputs))

    def scaled(self, variances: Tensor) -> Tensor:
        """Multiply variances (1 or K, 1 or P, ...) by the individuals' scales."""
        if self.scale is None:
            return variances
        return variances * self.scale.to(variances).view(-1, *[1] * (variances.ndim - 2))

    def _for_each(self, x: Tensor) -> Tensor:
        deltas = self.parameter_deltas
        return x if deltas is None or len(x) == len(deltas) else x.expand(len(deltas), -1, -1)
