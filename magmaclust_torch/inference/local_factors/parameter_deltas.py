"""Parameters that belong to one individual: many small problems, solved side by side."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...data.batching import Chunk
from ...processes.individual import IndividualProcess
from ...processes.penalties import individual_log_prior
from ...processes.sharing import INDIVIDUAL_STD
from ...runtime.lbfgs import BatchedLBFGS
from ...runtime.ranks import Ranks
from ..block import Block
from ..processes import Processes
from .interface import STEP, LocalFactor, Marginals

_NEW_STEPS = 40  # Nearly every new individual converges in fewer.
# Nats per observation: so small that a forecast does not depend on it; and enough for the centre of
# an integral, whose weights correct for what is left.
_NEW_TOLERANCE, _CENTRE_TOLERANCE = 1e-7, 1e-4


@dataclass(frozen=True, eq=False)
class ParameterDeltas(LocalFactor):
    """How individuals' parameters depart from the cohort's, in free coordinates.

    Attributes:
        values: (M or P, p), of which only the `free` (p,) columns move.
        prior_std: Of their normal prior.
        max_steps: Of an update, which stops at a gain of `tolerance` for each observation.
    """

    values: Tensor
    free: Any = None
    prior_std: Tensor | float = INDIVIDUAL_STD
    max_steps: int = 0
    tolerance: float = 0.0

    n_rounds = (1, 3)

    @classmethod
    def of_new(cls, process: IndividualProcess, count: int) -> ParameterDeltas:
        """Return zeros, under a prior as wide as the training individuals are apart."""
        zeros = process.parameter_deltas.new_zeros(count, len(process.learnt))
        tolerance = _CENTRE_TOLERANCE if process.integrated else _NEW_TOLERANCE
        return cls(zeros, process.learnt, process.dispersion.double(), _NEW_STEPS, tolerance)

    def select(self, chunk: Chunk) -> ParameterDeltas:
        return replace(self, values=self.values[chunk.members[:, 0]])

    def apply(self, block: Block) -> Block:
        return Block(block.chunk, block.process.with_deltas(self.values))

    def update(self, marginals: Marginals, step: Any = STEP) -> ParameterDeltas:
        process, position = marginals.block.process.shared, self.values.detach().double().clone()
        lengths = torch.ones_like(position[:, :1]) * marginals.block.chunk.lengths()
        curvature = self.prior_std**-2 + lengths / 4
        optimizer = BatchedLBFGS(position.requires_grad_(), curvature, min(self.max_steps, 8))

        def closure() -> Tensor:
            values = position.to(self.values.dtype)
            loss = -marginals.log_likelihood(replace(self, values=values))
            loss = loss - individual_log_prior(process, values, self.prior_std)
            position.grad = torch.autograd.grad(loss.sum(), position)[0] * self.free
            return loss

        optimizer.step(closure, self.max_steps, self.tolerance * lengths[:, 0])
        return replace(self, values=position.detach().to(self.values.dtype))


@torch.no_grad()
def store_deltas(processes: Processes, deltas: ParameterDeltas, ranks: Ranks) -> None:
    """Give the training individuals these parameters, centred on the cohort's."""
    process, values = processes.individual, deltas.values
    # Moving the mean delta into the cohort's values changes no individual and shrinks less.
    total, count = ranks.total(values.double().sum(0), values.new_tensor(len(values)).double())
    centre = (deltas.free * total / count).to(values)
    tied = {id(slot.parameter) for slot in processes.mean.slots}
    for slot, shift in process.split(centre):
        if slot.parameter.requires_grad and id(slot.parameter) not in tied:
            slot.parameter.copy_(slot.to_raw(slot.to_free(slot.parameter) + shift))
        else:
            shift.zero_()
    process.set_parameter_deltas(values - centre)
    (squares,) = ranks.total((values - centre).double().square().sum(0))
    # One imagined individual, a standard deviation away, keeps a small cohort from being too sure.
    process.dispersion.copy_(((squares + INDIVIDUAL_STD**2) / (count + 1)).sqrt())
