"""Ways out of a local optimum.

A move changes a settled fit, and returns whether it found anything to try. EM then climbs from
there, and all is undone unless the bound ends higher.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from ..inference.state import EMPTY
from ..processes import initial
from . import kernel_scaling
from .fit_in_progress import Fit
from .groupings import View, differ, regroup
from .inducing import FIRST_BUDGET
from .residual_statistics import missed_scales
from .splits import follow_labels, split_by_response, split_by_variance

Move = Callable[[Fit], bool]

_ROUNDS, _STEPS = 8, 6  # Of a climb, and optimiser steps in each: those that win need fewer.
_PATIENCE = 10  # A climb goes on while this many more rounds like its last would catch up.
# In nats per observation: a climb from further below has no chance, and one that ends this near
# is worth other groupings under its new parameters.
_HOPELESS, _NEAR = 0.2, 0.03
_LONG = 5.0  # In spreads of the input: a lengthscale under which a series is nearly a level.
_CERTAIN = 0.995  # Mean probability of the likeliest cluster, past which none has a neighbour.
_STIFFER = 3.0  # Enough to turn bends into slopes, but not slopes into levels.
_WIDER = 4.0  # A change that the gradient does not undo in a step or two.


def escape(fit: Fit) -> bool:
    """Try the moves that are left, and return whether one raised the bound."""
    for move in (move for move in MOVES if move.__name__ not in fit.tried):
        score, restore, memberships = fit.score(), fit.save_point(), fit.memberships
        if not (won := move(fit) and _climb(fit, score + fit.margin, memberships)):
            restore()
        # After a large gain the fit is so different that the same move may help again.
        if not fit.score() > score + _NEAR * fit.n_observations:
            fit.tried = [*fit.tried, move.__name__]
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
    initial.remember(fit.processes)


def smoother_individuals(fit: Fit) -> bool:
    """Let individuals have levels, where their kernel has become noise and clusters took those."""
    if fit.is_warm and not fit.is_small:
        return False
    floor = _floor(fit)
    if not (_lengthen(fit) and fit.score() > floor):
        return False
    fit.e_step()
    return True


def finer_means(fit: Fit) -> bool:
    """Shorten the mean kernel to a scale on which different individuals' residuals agree."""
    mean = fit.processes.mean
    if not kernel_scaling.lengthscales(mean) or not fit.layout.all_resident:
        return False
    limits = missed_scales(fit, fit.scales)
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
    floor = _floor(fit)
    return _smooth_means(fit) and _choose_points(fit, floor)


def refill(fit: Fit) -> bool:
    """Give an empty cluster part of another."""
    if not (fit.may_regroup and fit.sums.counts.min() < EMPTY):
        return False
    fit.invalidate()
    return regroup(fit, View.HALVES, View.CURVES)


def regroup_in_detail(fit: Fit) -> bool:
    """Regroup under a shorter mean kernel, since a mix of two clusters averages their detail."""
    if not fit.may_regroup:
        return False
    if len(fit.inducing) <= FIRST_BUDGET / 2:  # So that twice as many points are still cheap.
        kernel_scaling.shorten(fit.processes.mean, factor=2.0)
    return _choose_points(fit) and regroup(fit, View.CURVES, View.WITHIN, allowance=0.0)


def regroup_stiffly(fit: Fit) -> bool:
    """Regroup under a longer individual kernel, where a supple one hides clusters' shapes."""
    process, score, size = fit.processes.individual, fit.score(), fit.n_observations
    is_cheap = fit.is_small or (not fit.is_warm and len(fit.inducing) <= FIRST_BUDGET)
    if not (fit.may_regroup and is_cheap and kernel_scaling.shorten(process, factor=1 / _STIFFER)):
        return False
    kernel_scaling.scale(process, _STIFFER)
    fit.invalidate()
    # The present groups suit this kernel badly, and the right ones at once.
    hopeful = fit.score() > score - 2 * _HOPELESS * size
    return hopeful and regroup(fit, View.TOTAL) and fit.score() > score - _NEAR * size


def regroup_roughly(fit: Fit) -> bool:
    """Regroup under rough means, which let a few odd individuals have a cluster of their own."""
    mean = fit.processes.mean
    if not (fit.may_regroup and fit.is_small):
        return False
    floor = _floor(fit)
    kernel_scaling.restore(mean, fit.first_values, keep_shorter=True)
    kernel_scaling.scale(mean, _WIDER / 2)
    kernel_scaling.shorten(mean, factor=_WIDER)
    return _choose_points(fit, floor) and regroup(fit, View.WITHIN, View.ODD_SHAPES)


def regroup_widely(fit: Fit) -> bool:
    """Regroup under wider processes, which let neighbours merge and far individuals part."""
    certainty = fit.ranks.add(float(fit.memberships.amax(1).sum())) / fit.size
    if not (fit.may_regroup and fit.is_small and certainty < _CERTAIN):
        return False
    kernel_scaling.scale(fit.processes.individual, _WIDER / 2)
    kernel_scaling.widen(fit.processes.mean, _WIDER, fit.first_values)
    fit.invalidate()
    return regroup(fit, View.CURVES, View.ODD_LEVELS)


def regroup_by_shape(fit: Fit) -> bool:
    """Give all differences of level to the individuals, and regroup by what is left."""
    return _regroup_with_levels(fit, _WIDER, View.TOTAL, View.ODD_LEVELS)


def regroup_by_level(fit: Fit) -> bool:
    """Leave the individuals little room for levels of their own, so that clusters take them."""
    return _regroup_with_levels(fit, 1 / _WIDER, View.CURVES, View.ODD_SHAPES)


def regroup_smoothly(fit: Fit) -> bool:
    """Regroup under smooth, wide means, where rough ones have fitted chance detail."""
    if not (fit.may_regroup and fit.is_small):
        return False
    floor = _floor(fit)
    if not _smooth_means(fit):
        return False
    _lengthen(fit)
    if usable := _choose_points(fit, floor):
        regroup(fit, View.CURVES, View.ODD_LEVELS, allowance=_NEAR)
    return usable


MOVES: tuple[Move, ...] = (
    smoother_individuals,
    finer_means,
    smoother_means,
    refill,
    regroup_in_detail,
    regroup_stiffly,
    regroup_roughly,
    regroup_widely,
    regroup_by_shape,
    regroup_by_level,
    regroup_smoothly,
    split_by_variance,
    split_by_response,
    follow_labels,
)


def _climb(fit: Fit, goal: float, memberships_before: torch.Tensor) -> bool:
    """Iterate until the score passes `goal`, or has no prospect of it."""
    fit.optimiser, regrouped = fit.new_optimiser(), not fit.is_small
    for _ in range(_ROUNDS):
        if not (before := fit.score()) > goal - _HOPELESS * fit.n_observations:
            break
        fit.optimise(_STEPS, fit.margin)
        fit.e_step(fit.margin)
        if (gap := goal - fit.score()) < 0:
            return True
        if gap < _PATIENCE * fit.margin and not differ(
            fit.memberships, memberships_before, fit.ranks
        ):
            break  # It is back where it came from.
        if not (fit.score() - before) * (_PATIENCE if fit.is_small else 1) > gap:
            near = not regrouped and gap < _NEAR * fit.n_observations and fit.may_regroup
            if not (regrouped := near and regroup(fit, View.WITHIN, View.ODD_SHAPES)):
                break
    return False


def _regroup_with_levels(fit: Fit, factor: float, *views: View) -> bool:
    if not (fit.may_regroup and fit.is_small):
        return False
    floor, was_short = _floor(fit), _lengthen(fit)
    kernel_scaling.scale(fit.processes.individual, factor)
    return fit.score() > floor and (regroup(fit, *views, allowance=_NEAR) or was_short)


def _lengthen(fit: Fit) -> bool:
    """Make the individual kernel long and, if it was short, hand part of it to the noise."""
    process = fit.processes.individual
    fit.invalidate()
    if was_short := kernel_scaling.lengthen(process, _LONG * fit.scales.x_std):
        kernel_scaling.raise_noise(process, fit.inducing)
    return was_short


def _smooth_means(fit: Fit) -> bool:
    kernel_scaling.widen(fit.processes.mean, _WIDER, fit.first_values)
    return kernel_scaling.lengthen(fit.processes.mean, _WIDER * fit.scales.x_std)


def _floor(fit: Fit) -> float:
    """Return the score from below which a climb is not worth its cost."""
    return fit.score() - _HOPELESS * fit.n_observations / (1 if fit.is_small else 2)


def _choose_points(fit: Fit, floor: float = -math.inf) -> bool:
    """Follow a change of the mean kernel, and return whether the score is above `floor`."""
    fit.invalidate()
    if fit.points.adaptive:
        fit.set_inducing(fit.points.choose(max(fit.points.budget, len(fit.inducing))))
    return fit.score() > floor
