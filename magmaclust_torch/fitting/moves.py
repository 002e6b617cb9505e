"""Ways out of a local optimum.

A move changes a settled fit, and returns whether it found anything to try. EM then climbs from
there, and all is undone unless the bound ends higher.
`benchmarks/ablation.py` removes each in turn.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np
import torch

from ..inference.state import EMPTY
from ..starts import starting_values
from . import kernel_scaling
from .fit_in_progress import COLD_STEPS, Fit
from .groupings import Proposals, cuts, random_starts, regroup
from .inducing import FIRST_BUDGET
from .merging import merge
from .random_starts import differ
from .residual_statistics import missed_scales
from .splits import follow_labels, split_by_response, split_by_variance

Move = Callable[[Fit], bool]

_ROUNDS = 12  # Of a climb: those that win need fewer.
# In nats per observation: what fitting the parameters to a grouping may gain, and at the very most.
_NEAR, _HOPELESS = 0.03, 0.3
_LONG = 5.0  # In spreads of the input: a lengthscale under which a series is nearly a level.
_FINE = 0.03  # Likewise, one that follows the turns of a single series.
_WIDE = 3.0  # Times its first variance, a kernel has about that of all the data.


def escape(fit: Fit) -> bool:
    """Try the moves that are left, and return whether one raised the bound."""
    allowed = MOVES if fit.settings.moves is None else fit.settings.moves
    if not (left := [name for name in allowed if name not in fit.tried]):
        return False
    score, restore, memberships = fit.score(), fit.save_point(), fit.memberships
    for name in left:
        if not (won := MOVES[name](fit) and _climb(fit, score + fit.margin, memberships)):
            restore()
        # After a large gain the fit is so different that the same move may help again.
        if not fit.score() > score + _NEAR * fit.n_observations:
            fit.tried = [*fit.tried, name]
        if won:
            return True
    return False


def start_smoothly(fit: Fit) -> None:
    """Start the individual kernel long if that suits the data better, unless it has been set."""
    process = fit.processes.individual
    if any(slot.name not in process.started for slot in kernel_scaling.lengthscales(process)):
        return
    score, restore = fit.score(), fit.save_point()
    kernel_scaling.lengthen(process, _LONG * fit.scales.x_std)
    fit.invalidate()
    if not fit.score() > score:
        restore()
    starting_values.remember(fit.processes)


def smoother_individuals(fit: Fit) -> bool:
    """Let individuals have levels, where their kernel has become noise and clusters took those."""
    if (fit.is_warm and not fit.is_small) or not _lengthen(fit):
        return False
    kernel_scaling.widen(fit.processes.individual, _WIDE, fit.first_values)
    fit.e_step(_NEAR * fit.n_observations)
    return True


def finer_means(fit: Fit) -> bool:
    """Shorten the mean kernel to a scale on which different individuals' residuals agree."""
    mean = fit.processes.mean
    if not kernel_scaling.lengthscales(mean) or not fit.layout.all_resident:
        return False
    limits = missed_scales(fit, fit.scales)
    if not fit.points.adaptive and ((fit.sums.counts - 1).abs() < EMPTY).any():
        # A lone member has nobody to agree with, and its mean may follow its every turn.
        limits = np.minimum(limits, _FINE * fit.scales.x_std)
    if not kernel_scaling.shorten(mean, limits):
        return False
    # Its variance withers while it explains nothing.
    kernel_scaling.restore(mean, fit.first_values)
    kernel_scaling.shorten(mean, limits)
    if usable := _choose_points(fit):
        fit.points.adapt(fit)
    return usable


def smoother_means(fit: Fit) -> bool:
    """Try a long, wide kernel for a lone mean, where a short one has pieced its trend together."""
    if not (fit.processes.n_clusters == 1 and fit.is_small):
        return False
    kernel_scaling.widen(fit.processes.mean, _LONG, fit.first_values)
    is_longer = kernel_scaling.lengthen(fit.processes.mean, _LONG * fit.scales.x_std)
    return is_longer and _choose_points(fit)


def longer_period(fit: Fit) -> bool:
    """Try a cycle that the data show under twice, which a start cannot tell from a trend."""
    cycles = {process: kernel_scaling.started_cycles(process) for process in fit.processes}
    if not any(cycles.values()):
        return False
    usual, longer = np.transpose([fit.scales.periods(j) for j in range(len(fit.scales.x_std))])
    for process, slots in cycles.items():
        kernel_scaling.restore(process, fit.first_values)
        for slot in slots:
            kernel_scaling.slow_down(slot, longer / usual)
    if is_usable := _choose_points(fit):
        fit.optimiser = fit.new_optimiser()
        fit.optimise(COLD_STEPS, tolerance=fit.margin)
    return is_usable


@torch.no_grad()
def merge_closest(fit: Fit) -> bool:
    """Join two clusters that slice one group, which EM would take very many iterations to do."""
    size, processes = int((fit.sums.counts > EMPTY).sum()), fit.processes
    if size < 2 or fit.has_init or not fit.is_small or processes.mean.names_clusters:
        return False
    if processes.have_unshared_parameters() or fit.factors:
        return False
    before = fit.score()
    merged = merge(fit.memberships, fit.sums.detach(), size - 1, fit.ranks)
    fit.invalidate()  # A move that was undone has left the graph stale.
    fit.set_memberships(torch.nn.functional.pad(merged, (0, processes.n_clusters - size + 1)))
    return fit.score() > before - _NEAR * fit.n_observations / 10


@dataclass(frozen=True)
class Restart:
    """Regroups under other kernels, since the fitted ones suit the present groups too well.

    The first four fields multiply the kernels' shortest lengthscales and their variances.

    Attributes:
        is_dear: Whether it is kept for cohorts whose passes are cheap.
    """

    mean_length: float = 1.0
    mean_variance: float = 1.0
    individual_length: float = 1.0
    individual_variance: float = 1.0
    proposals: Proposals = random_starts
    is_dear: bool = True

    def __call__(self, fit: Fit) -> bool:
        if not fit.may_regroup or (self.is_dear and not fit.is_small):
            return False
        mean, individual = fit.processes
        if self.mean_variance > 1:  # The fitted one may have withered.
            kernel_scaling.widen(mean, self.mean_variance, fit.first_values)
        if len(fit.inducing) <= FIRST_BUDGET / 2:  # More are still cheap.
            kernel_scaling.shorten(mean, factor=1 / self.mean_length)
        kernel_scaling.shorten(individual, factor=1 / self.individual_length)
        kernel_scaling.scale(individual, self.individual_variance)
        allowance, factors = _NEAR * fit.n_observations * fit.is_small, astuple(self)[:4]
        if set(factors) != {1} and not _choose_points(fit):
            return False
        return regroup(fit, self.proposals, allowance, zlib.crc32(repr(factors).encode()))


MOVES: dict[str, Move] = {
    "longer_period": longer_period,
    "smoother_individuals": smoother_individuals,
    "finer_means": finer_means,
    "smoother_means": smoother_means,
    "merge_closest": merge_closest,
    "restart": Restart(is_dear=False),
    "cut_in_detail": Restart(mean_length=0.5, proposals=cuts, is_dear=False),
    "restart_stiffly": Restart(individual_length=3, individual_variance=3, is_dear=False),
    "restart_roughly": Restart(mean_length=0.25, mean_variance=2),
    "restart_widely": Restart(mean_variance=4, individual_variance=2),
    "split_by_variance": split_by_variance,
    "split_by_response": split_by_response,
    "follow_labels": follow_labels,
}


def _climb(fit: Fit, goal: float, memberships_before: torch.Tensor) -> bool:
    """Iterate until the score passes `goal`, or has no prospect of it."""
    fit.optimiser = fit.new_optimiser()
    for _ in range(_ROUNDS):
        if not fit.score() > goal - _HOPELESS * fit.n_observations / (1 if fit.is_small else 3):
            break
        fit.optimise(tolerance=fit.margin)
        fit.e_step(fit.margin)
        if (gap := goal - fit.score()) < 0:
            return True
        if gap > fit.prospect:
            break
        if gap < 10 * fit.margin and not differ(fit.memberships, memberships_before, fit.ranks):
            break  # It is back where it came from.
    return False


def _lengthen(fit: Fit) -> bool:
    """Make the individual kernel long and, if it was short, hand part of it to the noise."""
    process = fit.processes.individual
    fit.invalidate()
    if was_short := kernel_scaling.lengthen(process, _LONG * fit.scales.x_std):
        kernel_scaling.raise_noise(process, fit.inducing)
    return was_short


def _choose_points(fit: Fit) -> bool:
    """Follow a change of the mean kernel, and return whether the bound can be computed."""
    fit.invalidate()
    if fit.points.adaptive:
        fit.set_inducing(fit.points.choose(max(fit.points.budget, len(fit.inducing))))
    return math.isfinite(fit.score())
