"""The individual process as some individuals have it, under their own parameters or scales."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ..kernels.markov import StateSpace
from ..likelihoods.outcomes import Outcomes
from .functions import IndividualFunctions
from .individual import IndividualProcess


class PersonalProcess(NamedTuple):
    """The process of P individuals. Inputs are (1 or P, ..., n, d), and results (1 or K, ...).

    Attributes:
        functions: Under the cohort's parameters, or under their own.
        scale: (P, 1) their scales over the typical one, if they have scales.
    """

    shared: IndividualProcess
    functions: IndividualFunctions
    outcomes: Outcomes
    scale: Tensor | None = None

    @classmethod
    def of(cls, process: IndividualProcess, deltas: Tensor | None = None) -> PersonalProcess:
        """Return it as it is now; `deltas` (P, p) depart from the cohort's parameters."""
        return cls(process, process.functions(deltas), process.outcomes)

    def with_deltas(self, deltas: Tensor) -> PersonalProcess:
        return self._replace(functions=self.shared.functions(deltas))

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        functions = self.functions
        return self.scaled(functions.gram_matrix(x1) if x1 is x2 else functions.covariance(x1, x2))

    def variance(self, x: Tensor) -> Tensor:
        return self.scaled(self.functions.variance(x))

    def noise(self, x: Tensor) -> Tensor:
        return self.scaled(self.functions.noise(x))

    def state_space(self, x: Tensor, ends: Tensor) -> StateSpace:
        form = self.functions.state_space(x, ends)
        return form._replace(inputs=self.scaled(form.inputs))

    def scaled(self, variances: Tensor) -> Tensor:
        """Multiply variances (1 or K, 1 or P, ...) by the individuals' scales."""
        if self.scale is None:
            return variances
        return variances * self.scale.to(variances).view(-1, *[1] * (variances.ndim - 2))
