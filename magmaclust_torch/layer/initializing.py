"""Starting a layer from data: its parameters, its inducing points and its first clusters."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from ..core.sums import Sums
from ..likelihoods.family import reason_of
from ..likelihoods.outcomes import MaskedOutcomes, Outcomes, rough_latent_values
from ..processes.gaussian_processes import GaussianProcesses
from ..processes.posterior import for_each_output
from ..runtime.arrays import to_numpy
from ..runtime.ranks import Ranks
from ..starts import starting_values
from ..starts.kmeans import KNOTS, interpolated, nearest_centres, whitened
from ..starts.placing import spread_points
from ..starts.scales import measure_rows
from .batch import Batch
from .rows import read_batch
from .state import LayerState
from .terms import Given, Variational

_STARTS, _SWEEPS = 6, 15
_CHUNK, _KEPT = 2**20, 2**25  # Entries of covariance matrices: at a time, and in all.


def initialize(
    processes: GaussianProcesses,
    state: LayerState,
    given_of: Callable[[Batch], Given],
    batch: Batch,
    places_points: bool,
    seed: int,
    ranks: Ranks,
) -> None:
    """Do what `MagmaClustLayer.initialize` says; `given_of` reads a batch as the layer does."""
    outcomes = processes.individual.outcomes
    rows = read_batch(batch, None, MaskedOutcomes.of(outcomes), state.inducing)
    mask, n_inputs = to_numpy(rows.mask), rows.x.shape[2] - (len(outcomes) > 1)
    owner, x = mask.nonzero()[0], to_numpy(rows.x)[mask]
    output = x[:, -1].astype(int) * (len(outcomes) > 1)
    y = batch.y[rows.mask].double()
    _refuse_faults(x, y, output, mask, len(outcomes))
    if (size := int(ranks.add(mask.any(1).sum()))) < processes.n_clusters:
        raise ValueError(
            f"There are more clusters ({processes.n_clusters}) than measured individuals ({size}). "
            "Pass a larger batch."
        )
    for process in processes:
        starting_values.reset(process)
    latent = _start_outcomes(outcomes, y, output, mask, ranks)
    scales = measure_rows(x[:, :n_inputs], latent, output, owner, range(len(outcomes)), ranks)
    starting_values.start(processes, scales)
    for values in (p for process in processes for p in process.parameters() if ranks.size > 1):
        values.copy_(
            values.new_tensor(ranks.first(to_numpy(values)))
        )  # Networks are drawn at random.

    def points(count: int) -> Tensor:
        spread = spread_points(x[:, :n_inputs], count, scales, ranks)
        return for_each_output(torch.from_numpy(spread), len(outcomes))

    if places_points:
        state.inducing.copy_(points(len(state.inducing) // len(outcomes)))
    cohort = _Cohort(state, given_of, batch, seed, ranks)
    cohort.store(
        cohort.sums(np.full((len(mask), processes.n_clusters), 1 / processes.n_clusters)), size
    )
    centre = given_of(batch[:1]).means
    fitted = torch.cat([centre.mean(part)[0] for part in rows.x[rows.mask].split(2**14)])
    residual = (latent - to_numpy(fitted)) / scales.y_std[output]
    knots = to_numpy(points(max(KNOTS * n_inputs // len(outcomes), 2)))
    curves = interpolated(residual, x, np.arange(len(x)), owner, len(mask), knots, scales)
    cohort.store(cohort.best_start(curves, seed), size)


class _Cohort:
    """The terms of as many of a batch's individuals as memory allows, in chunks of like length."""

    def __init__(
        self,
        state: LayerState,
        given_of: Callable[[Batch], Given],
        batch: Batch,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self.state, self.ranks, lengths = state, ranks, to_numpy(batch.mask.sum(1))
        order = np.random.default_rng(seed).permutation(np.flatnonzero(lengths))
        entries = lengths * (lengths + len(state.inducing))
        order = order[: max(np.searchsorted(entries[order].cumsum(), _KEPT), len(state.counts))]
        self.members = order = order[np.argsort(-lengths[order], kind="stable")]
        self.basis = given_of(batch[:1]).means.basis
        state.forget(self.basis)
        self.chunks = np.split(
            order, np.flatnonzero(np.diff(entries[order].cumsum() // _CHUNK)) + 1
        )
        self._read = lambda rows: given_of(batch[torch.from_numpy(rows)].packed())
        self._refresh()

    def sums(self, memberships: np.ndarray | None, former: Sums | None = None) -> Sums:
        """Return those of `memberships` (B, K), or else of the ones that `former` sums give."""

        def add(rows: np.ndarray, terms: Variational) -> Sums:
            if former is None:
                assert memberships is not None
                return terms.sums(terms.constant.new_tensor(memberships[rows].T[..., None]))
            q, log_proportions = former.hyper_posterior, former.proportions.log()[:, None, None]
            return terms.sums(
                terms.forms.log_joint(terms.constant, q.mean, q.excess, log_proportions).softmax(0)
            )

        return Sums(*self.ranks.total(*reduce(Sums.plus, map(add, self.chunks, self.terms))))

    def best_start(self, curves: np.ndarray, seed: int) -> Sums:
        """Let several k-means of the individuals' `curves` (B, knots) settle, and take the best."""
        size, points, ends = len(self.state.counts), curves[self.members], []
        for start in range(_STARTS if size > 1 else 1):
            memberships = np.zeros((len(curves), size))
            memberships[self.members, nearest_centres(points, size, seed + start, self.ranks)] = 1
            sums = self.sums(memberships)
            for _ in range(_SWEEPS):
                sums = self.sums(None, sums)
            ends.append(sums)
            points = whitened(curves[self.members], memberships[self.members], self.ranks)
        return max(ends, key=lambda sums: float(sums.bound()))

    def store(self, sums: Sums, size: int) -> None:
        """Let `sums` stand for `size` individuals, and take the sites under them."""
        scaled = sums.times(size / sums.counts.sum())
        if not self.state.take(
            (scaled.precision, scaled.shift, scaled.counts),
            self.basis,
            sums.counts.new_tensor(size),
        ):
            raise ValueError(
                "A covariance matrix is not positive definite. Check the values that you set or "
                "froze against the data's units, or use float64."
            )
        self._refresh()

    def _refresh(self) -> None:
        self.terms = [Variational(self._read(rows)) for rows in self.chunks]


def _start_outcomes(
    outcomes: Outcomes, y: Tensor, output: np.ndarray, mask: np.ndarray, ranks: Ranks
) -> np.ndarray:
    """Start the transforms and families, and return rough latent values (T,)."""
    latent = np.zeros(len(y))
    for index, outcome in enumerate(outcomes):
        values = y[rows := np.flatnonzero(output == index)]
        outcome.warp.start(values, ranks)
        for faults, reason in outcome.refuses(values):
            if faults.any():
                place = rows[int(faults.nonzero()[0])]
                raise ValueError(f"{_value(y, mask, place)}. {reason_of(reason)}")
        outcome.family.start(values, outcome.warp.limits, ranks)
        latent[rows] = to_numpy(rough_latent_values(outcome, values, ranks))
    return latent


def _refuse_faults(
    x: np.ndarray, y: Tensor, output: np.ndarray, mask: np.ndarray, n_outputs: int
) -> None:
    is_sound = np.isfinite(x).all(1) & to_numpy(y.isfinite()) & (output >= 0) & (output < n_outputs)
    if not is_sound.all():
        place = int(is_sound.argmin())
        raise ValueError(
            f"{_value(y, mask, place)}, at the input {x[place].tolist()}. Both must be finite, "
            f"and any `output_id` from 0 to {n_outputs - 1}. Correct it, or mask it."
        )


def _value(y: Tensor, mask: np.ndarray, place: int) -> str:
    return f"`y{np.argwhere(mask)[place].tolist()}` is {float(y[place]):g}"
