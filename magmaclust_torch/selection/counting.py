"""The order in which structures and numbers of clusters are tried.

A mixture spends clusters on whatever its model of a cluster cannot say. So the fewest clusters get
every chance first, and the structure is reviewed wherever more of them look promising.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from .observation_models import ObservationModel
from .stepwise import StepwiseSearch
from .structure import Structure
from .trials import Trial, Trials

TIE = 1.0
"""Nats within which the data do not tell two candidates apart."""

_ROUNDS = 3  # Of reviewing the structure and counting again; one is nearly always enough.
_CLOSE = 12.0  # Nats: the penalty of the few parameters that one more cluster may make needless.
_SHORTFALL = 4.0  # Nats by which a row of the table may miss what an empty cluster would give.
_STEPWISE_FITS = 14  # About so many choose one structure; for the estimate of the time left alone.
_WORTH_SAMPLING = 1.5  # Times the sample, below which a cohort is searched whole.
_IN_REACH = 0.2  # Nats per observation that heavy tails may yet make up.
_EXTENSION = 3  # Further numbers tried at a time, since one alone may fail to gain.
# Individuals, and observations, that are enough to choose a structure; and the fewest that are.
_SAMPLE, _SAMPLE_ROWS, _LEAST_SAMPLE = 400, 3000, 100


@dataclass
class Counts:
    """The numbers of clusters `tried`, in order, which may grow up to `most`."""

    tried: list[int]
    most: int

    def extend(self) -> list[int]:
        """Add the next few numbers, and return them."""
        more = list(range(self.tried[-1] + 1, min(self.tried[-1] + _EXTENSION, self.most) + 1))
        self.tried += more
        return more

    def near(self, count: int) -> list[int]:
        """Return `count` and its neighbours."""
        place = self.tried.index(count)
        return self.tried[max(place - 1, 0) : place + 2]

    def is_cut_short(self, chosen: int, n_individuals: int) -> bool:
        return len(self.tried) > 1 and chosen == self.tried[-1] < n_individuals


def by_vbic(trials: Trials, counts: Counts) -> Trial:
    """Return the paper's choice, for a structure that the user has fixed."""
    wanted = counts.tried
    while wanted:
        trials.bar.stage("each number of clusters", len(wanted))
        for count in wanted:
            trials.thorough(count, _plain(trials))
            trials.best(count)
        wanted = counts.extend() if trials.ranked()[0].n_clusters == counts.tried[-1] else []
    return trials.ranked()[0]


def with_structure(trials: Trials, counts: Counts) -> Trial:
    """Return the best number of clusters with its structure; of a large cohort, a sample's."""
    cohort = trials.cohort
    size = max(min(_SAMPLE, _SAMPLE_ROWS * len(cohort) // len(cohort.y)), _LEAST_SAMPLE)
    if len(cohort) <= _WORTH_SAMPLING * size or counts.tried[-1] > size / 4:
        _explore(trials, counts)
    else:
        sample = Trials(cohort, trials.fitter, trials.bar, trials.by_probability, size)
        _explore(sample, counts)
        trials.bar.stage("the whole cohort", 2 * len(counts.tried))
        for trial in (_leader(sample), *map(sample.best, counts.tried)):
            if not trials.seeded(trial.structure, trial):
                trials.rough(trial.n_clusters, trial.structure)
    _sweep(trials, counts, _leader(trials).structure, around=_leader(trials).n_clusters)

    # One start may have missed a cluster, and so may the start with one more.
    done: set[int] = set()
    while (chosen := _leader(trials)).n_clusters not in done:
        trials.bar.stage("other starts for the best", 2 * len(counts.tried))
        done.add(chosen.n_clusters)
        for count in _onward(counts, chosen.n_clusters):
            if count > 1:
                trials.searched(count, chosen.structure)
        for count in counts.tried[counts.tried.index(chosen.n_clusters) + 1 :]:
            if (close := trials.best(count)).score > chosen.score - _CLOSE and close.is_separate:
                StepwiseSearch(trials, close).simplify()
        _complete(trials, counts)
    finished = trials.finish(chosen := _leader(trials))
    return finished if finished.is_separate or not chosen.is_separate else chosen


def table_rows(trials: Trials, counts: Counts, chosen: Trial) -> list[Trial]:
    """Return the best candidate of each size, which is never much worse than an empty cluster."""
    rows: list[Trial] = []
    for count in counts.tried:
        row = chosen if count == chosen.n_clusters else trials.best(count)
        if rows and row is not chosen and _falls(row, rows[-1]):
            padded = trials.carried_on(rows[-1], count)
            row = padded if padded.score > row.score + TIE else row
        rows.append(row)
    return rows


def _complete(trials: Trials, counts: Counts) -> None:
    """Fit each size to the end, and with the structure of the one before if it falls behind it."""
    previous = None
    for count in counts.tried:
        if previous is not None and _falls(trials.best(count), previous):
            trials.rough(count, previous.structure)
        while not (previous := trials.best(count)).model.converged:
            if not trials.carried_on(previous, count).model.converged:
                break


def _falls(trial: Trial, smaller: Trial) -> bool:
    """Whether a candidate trails one with fewer clusters by more than their proportions cost."""
    penalty = (trial.n_clusters - smaller.n_clusters) * math.log(len(trial.cohort)) / 2
    return trial.score < smaller.score - penalty - _SHORTFALL


def _explore(trials: Trials, counts: Counts) -> None:
    n_counts = len(counts.tried)
    trials.bar.stage("how individuals vary", 2 * _STEPWISE_FITS + 4 * n_counts)
    fewest, first = counts.tried[0], Structure(tuple(values.first() for values in trials.values))
    start = (
        trials.rough(fewest, first) or trials.rough(fewest, _plain(trials)) or trials.best(fewest)
    )
    structure = StepwiseSearch(trials, start).everything().structure
    trials.bar.stage("each number of clusters", _STEPWISE_FITS + 4 * n_counts)
    _sweep(trials, counts, structure)
    if _leader(trials).n_clusters == fewest:
        _group_stiffly(trials, counts.tried[1:3], structure)

    reviewed = {fewest}
    for _ in range(_ROUNDS):
        rivals = (t for t in trials.ranked() if t.n_clusters > fewest and t.is_separate)
        if (rival := next(rivals, None)) is None or rival.n_clusters in reviewed:
            break
        reviewed.add(rival.n_clusters)
        trials.bar.stage("the best rivals", _STEPWISE_FITS + 3 * n_counts)
        _sweep(
            trials, counts, StepwiseSearch(trials, rival).everything().structure, rival.n_clusters
        )

    old_leader = _leader(trials)
    for count in _onward(counts, old_leader.n_clusters):
        _group_by_variance(trials, count, old_leader)
    if (chosen := _leader(trials)).n_clusters not in reviewed:
        StepwiseSearch(trials, chosen).everything()
    StepwiseSearch(trials, _leader(trials)).means()


def _sweep(trials: Trials, counts: Counts, structure: Structure, around: int = 0) -> None:
    """Fit each number of clusters; or, from the number `around`, go on while that gains."""
    done: set[int] = set()
    wanted = counts.near(around) if around else list(counts.tried)
    while wanted:
        for count in wanted:
            trials.rough(count, structure)
        done.update(wanted)
        chosen, last = _leader(trials).n_clusters, counts.tried[-1]
        wanted = [count for count in counts.near(chosen) if count not in done]
        # Too few clusters for the cohort may well cut across its groups, and not be separate.
        is_rising = trials.ranked()[0].n_clusters == last and chosen > last - _EXTENSION
        if not wanted and (chosen == last or is_rising):
            wanted = counts.extend()


def _leader(trials: Trials) -> Trial:
    """Return the best candidate whose clusters are separate; of near ties, that with the fewest."""
    ranked = trials.ranked()
    best = next((trial for trial in ranked if trial.is_separate), None)
    if best is None:
        return trials.best(min(trial.n_clusters for trial in ranked))
    ties = [trial for trial in ranked if 0 <= best.score - trial.score <= TIE and trial.is_separate]
    return min(ties, key=lambda trial: trial.n_clusters)


def _group_stiffly(trials: Trials, counts: list[int], structure: Structure) -> None:
    """Seek groups where members differ only in level, since supple ones absorb a group's shape."""
    stiff = structure._replace(trend="constant", stochastic_term="")
    for count in counts if stiff != structure else ():
        if (stiff_trial := trials.rough(count, stiff)) is not None and stiff_trial.is_separate:
            trials.seeded(structure, stiff_trial)


def _group_by_variance(trials: Trials, count: int, leader: Trial) -> None:
    """Let clusters differ in spread; to a shared spread, they look like heavy tails."""
    structure = leader.structure._replace(individual_params="cluster")
    is_heavy = structure != structure.gaussian()
    if count > leader.n_clusters and not (is_heavy or leader.is_heavy_tailed()):
        return
    gaussian_trial = trials.rough(count, structure.gaussian()) if count > 1 else None
    margin = _IN_REACH * len(trials.cohort.y)
    if (
        is_heavy
        and gaussian_trial
        and 0 < leader.score - gaussian_trial.score < margin
        and gaussian_trial.is_separate
    ):
        trials.seeded(structure, gaussian_trial)


def _onward(counts: Counts, count: int) -> list[int]:
    return [other for other in counts.near(count) if other >= count]


def _plain(trials: Trials) -> Structure:
    return Structure((ObservationModel(),) * len(trials.values))
