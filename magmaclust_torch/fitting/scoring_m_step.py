"""The M-step by Fisher scoring, which needs about half the passes of L-BFGS."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from ..inference.em import EM
from ..inference.fisher_information import SeriesSample, individual_information, mean_information
from ..inference.processes import Processes
from ..runtime.arrays import to_numpy
from ..runtime.scoring import FisherScoring
from .m_step import MStep

MOST_PARAMETERS = 400  # Past this, solving with the information costs more than a pass.


def can_be_scored(processes: Processes) -> bool:
    """Whether the parameters are few, and the processes can take a batch of them."""
    shared = (s.parameter for s in processes.slots)
    deltas = (process.parameter_deltas for process in processes if process.per_cluster)
    size = sum(p.numel() for p in (*shared, *deltas) if p.requires_grad)
    return 0 < size <= MOST_PARAMETERS and all(process.batchable for process in processes)


class ScoringMStep(MStep):
    """Steers by the information in the kernels, the noise and the prior mean.

    For other parameters it starts from the guess of their curvature, and learns from its steps.
    """

    def __init__(
        self,
        processes: Processes,
        n_observations: float,
        n_individuals: float,
        sample: SeriesSample,
    ) -> None:
        super().__init__(processes, n_observations, n_individuals)
        self.sample = sample
        self._last: tuple[Any, float, np.ndarray] = (lambda: None, math.inf, np.zeros(0))

    @property
    def last_gain(self) -> float:
        return self.optimizer.last_gain

    @property
    def may_have_stalled(self) -> bool:
        return self.optimizer.has_failed or super().may_have_stalled

    def forget(self) -> None:
        self.optimizer = FisherScoring(np.concatenate([b.is_log_variance for b in self.blocks]))

    def inherit(self, other: MStep) -> None:
        """The information is worked out anew."""

    def state_dict(self) -> dict[str, Any]:
        return {name: torch.from_numpy(value) for name, value in self.optimizer.memory.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state.keys() == self.optimizer.memory.keys():  # Earlier releases wrote that of L-BFGS.
            self.optimizer.memory = {name: to_numpy(value) for name, value in state.items()}

    def _optimise(
        self, em: EM, max_steps: int, tolerance: float, after_move: Callable[[], None] | None
    ) -> None:
        functions = partial(self._evaluate, em), partial(self._information, em)
        move = self.optimizer.step(*functions, max_steps, tolerance)
        self.position.detach().copy_(torch.from_numpy(move))

    def _evaluate(self, em: EM, displacement: np.ndarray) -> tuple[float, np.ndarray]:
        self.move(em, torch.from_numpy(displacement))
        if em.sums is not self._last[0]():  # Or else nothing has changed since the last M-step.
            loss = float(self._loss(em))
            gradient = to_numpy(self.position.grad)[0]  # type: ignore[arg-type]
            is_usable = math.isfinite(loss) and np.isfinite(gradient).all()
            self._last = weakref.ref(em.sums), loss if is_usable else math.inf, gradient
        return self._last[1:]

    def _information(self, em: EM) -> np.ndarray:
        """Return (p, p) the Fisher information where it is known, and elsewhere the guess."""
        (within,) = em.ranks.total(individual_information(em.processes.individual, self.sample))
        within = em.sums.proportions.detach()[:, None, None] * within
        parts = mean_information(em.cohort_pass.basis, em.sums), within
        starts = np.cumsum([0, *(block.unit.numel() for block in self.blocks)])
        places = {id(b.parameter): np.arange(*starts[j : j + 2]) for j, b in enumerate(self.blocks)}
        # What is frozen goes to a spare last place.
        total, is_guessed = np.zeros((starts[-1] + 1,) * 2), np.ones(starts[-1] + 1, dtype=bool)
        for process, matrices in zip(em.processes, map(to_numpy, parts), strict=True):
            if not (process.perturbable and np.isfinite(matrices).all()):
                continue
            owners = [process.parameter_deltas]
            if not process.per_cluster:
                owners, matrices = [s.parameter for s in process.perturbable], matrices.sum(0)[None]
            rows = np.concatenate([places.get(id(p), np.full(p.numel(), -1)) for p in owners])
            for index, matrix in zip(rows.reshape(len(matrices), -1), matrices, strict=True):
                total[np.ix_(index, index)] += matrix
                is_guessed[index] = False
        unit, guess = to_numpy(self.unit), to_numpy(self.curvature) * is_guessed[:-1]
        information = total[:-1, :-1] * unit * unit[:, None] + np.diag(guess)
        return em.ranks.first(information)  # Even if their hardware rounds differently.
