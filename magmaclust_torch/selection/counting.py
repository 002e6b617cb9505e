"""The order in which structures and numbers of clusters are tried.

A mixture spends clusters on whatever its model of a cluster cannot say. So the fewest clusters get
every chance first, and the structure is reviewed wherever more of them look promising.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..model.base import processes_of
from .observation_models import ObservationModel
from .stepwise import (
    COVARIANCE,
    first_jobs,
    improve,
    improve_each,
    mean_kernels,
    scales,
    stochastic_terms,
    tails,
    wild_values,
)
from .structure import Structure
from .trials import Job, Trial, Trials

TIE = 1.0
"""Nats within which the data do not tell two candidates apart."""

_CLOSE = 12.0  # Nats: the penalty of the few parameters that one more cluster may make needless.
_SHORTFALL = 4.0  # Nats by which a row of the table may miss what an empty cluster would give.
_STEPWISE_FITS = 14  # About so many choose one structure; for the estimate of the time left alone.
_WORTH_SAMPLING = 1.5  # Times the sample, below which a cohort is searched whole.
_WORTH_SITES = 0.05  # Nats per observation that heavy tails must gain, or wait until the end.
_MOVES = ("finer_means", "restart", "split_by_variance", "split_by_response", "follow_labels")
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
        trials.fit(Job(count, _plain(trials), is_rough=False) for count in reversed(wanted))
        for count in wanted:
            trials.best(count)
        wanted = counts.extend() if trials.ranked()[0].n_clusters == counts.tried[-1] else []
    return trials.ranked()[0]


def with_structure(trials: Trials, counts: Counts) -> Trial:
    """Return the best number of clusters with its structure; of a large cohort, a sample's."""
    if trials.fitter.deferred:
        return _with_deferred(trials, counts)
    cohort = trials.cohort
    size = max(min(_SAMPLE, _SAMPLE_ROWS * len(cohort) // len(cohort.y)), _LEAST_SAMPLE)
    if len(cohort) <= _WORTH_SAMPLING * size or counts.tried[-1] > size / 4:
        _explore(trials, counts)
    else:
        sample = Trials(cohort, trials.fitter, trials.bar, trials.by_probability, size)
        _explore(sample, counts)
        trials.bar.stage("the whole cohort", 2 * len(counts.tried))
        carried = [
            *(sample.best(k) for k in reversed(counts.tried) if sample.ranked(k)),
            leader(sample),
        ]
        trials.fit(
            Job(t.n_clusters, t.structure, t.start_for(cohort), _MOVES)
            for t in dict.fromkeys(carried)
        )
        if not trials.ranked():  # Such as for a zero that the sample lacked.
            _explore(trials, counts)

    # One start may have missed a cluster, and so may the start with one more.
    done: set[int] = set()
    while (chosen := leader(trials)).n_clusters not in done:
        trials.bar.stage("other starts for the best", 2 * len(counts.tried))
        done.add(chosen.n_clusters)
        if chosen.n_clusters == counts.tried[-1]:
            counts.extend()
        _sweep(
            trials, counts, chosen, [count for count in counts.tried if not trials.ranked(count)]
        )
        trials.fit(_finalists(trials, counts, chosen), "finalists")
        _add_tails(trials, counts)
        trials.fit(_lagging(trials, counts), "lagging")
    return chosen


def _with_deferred(trials: Trials, counts: Counts) -> Trial:
    """Choose each size's structure for the curves alone, and then the size with the event."""
    cohort = trials.cohort
    curves = Trials(cohort, trials.fitter.without_deferred(), trials.bar, trials.by_probability)
    chosen = with_structure(curves, counts)
    sources = dict.fromkeys([chosen, *(curves.best(k) for k in counts.tried if curves.ranked(k))])
    trials.bar.stage("with the event", len(sources))
    for sizes in (counts.near(chosen.n_clusters), counts.tried):
        goal = leader(trials).vbic - _CLOSE if trials.ranked() else -math.inf
        trials.fit(
            Job(t.n_clusters, t.structure, t.start_for(cohort), _MOVES * (goal == -math.inf), goal)
            for t in reversed(sources)
            if t.n_clusters in sizes
        )
        if not trials.ranked():
            raise trials.errors[-1]
    # Groups that differ mostly in their hazard need not be those that the curves suggested.
    start, sizes = (best := leader(trials)).end.for_memberships(None), counts.near(best.n_clusters)
    trials.fit((Job(k, best.structure, start, _MOVES) for k in reversed(sizes) if k > 1), "anew")
    return leader(trials)


def table_rows(trials: Trials, counts: Counts, chosen: Trial) -> list[Trial]:
    """Return the best candidate of each size, which is never much worse than an empty cluster."""
    rows: list[Trial] = []
    for count in counts.tried:
        row = chosen if count == chosen.n_clusters else trials.best(count)
        if rows and row is not chosen and _falls(row, rows[-1]):
            (padded,) = trials.fit([_grown(rows[-1], count, ())], "empty")
            row = padded if padded is not None and padded.score > row.score else row
        rows += carried_on(trials, [row])
    return rows


def carried_on(trials: Trials, wanted: list[Trial]) -> list[Trial]:
    """Return these candidates, each fitted to the end if it had been given up."""
    unfinished = [trial for trial in wanted if trial.is_given_up]
    jobs = [Job(trial.n_clusters, trial.structure, trial.end, ()) for trial in unfinished]
    results = dict(zip(unfinished, trials.fit(jobs, tuple(unfinished)), strict=True))
    for trial, result in results.items():
        trial.is_given_up = False
        if result is not None:
            trials.discard(trial)
    return [results.get(trial) or trial for trial in wanted]


def leader(trials: Trials) -> Trial:
    """Return the best candidate whose clusters are separate; of near ties, that with the fewest."""
    ranked = trials.ranked()
    best = next((trial for trial in ranked if trial.is_separate), None)
    if best is None:
        return trials.best(min(trial.n_clusters for trial in ranked))
    ties = [trial for trial in ranked if 0 <= best.score - trial.score <= TIE and trial.is_separate]
    return min(ties, key=lambda trial: trial.n_clusters)


def _explore(trials: Trials, counts: Counts) -> None:
    n_counts, fewest = len(counts.tried), counts.tried[0]
    trials.bar.stage("how individuals vary", 2 * _STEPWISE_FITS + 3 * n_counts)
    for structure in (Structure(tuple(values.first() for values in trials.values)), _plain(trials)):
        if trials.fit([Job(fewest, structure)])[0]:
            break
    # The covariance first, or transforms and heavy tails would stand in for it.
    first = improve(trials, improve(trials, trials.best(fewest), stochastic_terms), scales)
    robust = improve(trials, first, wild_values)
    is_worthwhile = robust.score - first.score > _WORTH_SITES * len(trials.cohort.y)
    source = improve(trials, robust if is_worthwhile else first, *COVARIANCE)
    trials.bar.stage("each number of clusters", _STEPWISE_FITS + 3 * n_counts)
    _sweep(trials, counts, source, counts.tried)
    if leader(trials).n_clusters == fewest:
        _group_stiffly(trials, counts.tried[1:3], source)

    trials.bar.stage("the best rivals", _STEPWISE_FITS + 2 * n_counts)
    reviewed = {fewest, *_review_rival(trials, counts)}
    source = leader(trials)
    _group_by_variance(trials, counts, source, first_jobs(trials, source, mean_kernels))
    _follow_the_score(trials, counts)
    chosen = leader(trials)
    is_new = chosen.n_clusters not in reviewed or _spreads(chosen) != _spreads(source)
    improve(trials, chosen, *COVARIANCE * is_new, mean_kernels)


def _follow_the_score(trials: Trials, counts: Counts) -> None:
    """Judge a structure at its own best size, and not at that of the structure it would replace.

    One that is far ahead, but whose clusters are not separate, may only have the wrong number.
    """
    done: set[tuple[Structure, int]] = set()
    while True:
        floor = leader(trials).score + max(_CLOSE, _WORTH_SITES * len(trials.cohort.y))
        ahead = (
            t
            for t in trials.ranked()
            if t.score > floor and (t.structure, t.n_clusters) not in done
        )
        if (source := next(ahead, None)) is None:
            return
        done.add((source.structure, size := source.n_clusters))
        jobs = [Job(size - 1, source.structure, source.end.merged(), ())] * (
            size - 1 in counts.tried and size > 2
        )
        if source is trials.ranked()[0] and size + 1 in counts.tried and size <= _EXTENSION:
            jobs.append(_grown(source, size + 1, _MOVES))
        trials.fit(jobs)


def _spreads(trial: Trial) -> str:
    return trial.structure.individual_params


def _review_rival(trials: Trials, counts: Counts) -> list[int]:
    """Choose the structure again for the best separate split, and return its size, if any."""
    rivals = (t for t in trials.ranked() if t.n_clusters > counts.tried[0] and t.is_separate)
    if (rival := next(rivals, None)) is None:
        return []
    if (source := improve(trials, rival, *COVARIANCE)) is not rival:
        _sweep(trials, counts, source, counts.near(rival.n_clusters))
    return [rival.n_clusters]


def _sweep(trials: Trials, counts: Counts, source: Trial, wanted: list[int]) -> None:
    """Fit the structure of `source` at these sizes, and at further ones while they gain."""
    done = {source.n_clusters}
    while wanted := [count for count in wanted if count not in done]:
        # Past the next few sizes, a fit that cannot catch up is only a row of the table.
        best = leader(trials)
        trials.fit(
            _regrouped(trials, source, count)._replace(
                goal=best.vbic - _CLOSE if count >= best.n_clusters + _EXTENSION else -math.inf
            )
            for count in reversed(wanted)
        )
        done.update(wanted)
        chosen, last = leader(trials).n_clusters, counts.tried[-1]
        wanted = counts.near(chosen) if chosen in done else []
        # Too few clusters for the cohort may well cut across its groups, and not be separate.
        if last in (chosen, trials.ranked()[0].n_clusters) and chosen > last - _EXTENSION:
            wanted += counts.extend()


def _finalists(trials: Trials, counts: Counts, chosen: Trial) -> list[Job]:
    return [_regrouped(trials, chosen, k) for k in reversed(counts.near(chosen.n_clusters))]


def _regrouped(trials: Trials, source: Trial, count: int) -> Job:
    """Return the fit of the structure of `source` at any size, from the best clusters so far."""
    if source.structure.individual_params == "cluster" and count > source.n_clusters:
        return _grown(source, count, _MOVES)
    fitted = [trial for trial in trials.ranked(count) if trial.is_full]
    if alike := [trial for trial in fitted if trial.structure == source.structure]:
        return Job(count, source.structure, alike[0].end, _MOVES)
    start = source.end.for_memberships(fitted[0].end.memberships if fitted else None)
    return Job(count, source.structure, start, _MOVES)


def _grown(source: Trial, count: int, moves: tuple[str, ...]) -> Job:
    """Return the fit from `source` with empty clusters added, which the moves may fill."""
    return Job(count, source.structure, source.end.padded(count), moves)


def _best_smaller(trials: Trials, count: int) -> Trial | None:
    smaller = (trial for trial in trials.ranked() if trial.n_clusters < count)
    return max(smaller, key=lambda trial: _padded_score(trial, count), default=None)


def _lagging(trials: Trials, counts: Counts) -> Iterator[Job]:
    """Yield a fit for each size that falls behind a smaller one, with that one's structure."""
    for count in reversed(counts.tried):
        if (source := _best_smaller(trials, count)) and _falls(best := trials.best(count), source):
            goal = _padded_score(source, count) + source.vbic - source.score - _SHORTFALL
            if best.is_full and best.structure != source.structure:
                yield _seeded(source, best)._replace(goal=goal)


def _add_tails(trials: Trials, counts: Counts) -> None:
    """Try Student's errors last, since they make any fit several times dearer."""
    sizes = {counts.tried[0], *counts.near(leader(trials).n_clusters)}
    rivals = [leader(trials), *(trials.best(count) for count in sorted(sizes, reverse=True))]
    improve_each(trials, list(dict.fromkeys(trial for trial in rivals if trial.is_full)), tails)


def _falls(trial: Trial, smaller: Trial) -> bool:
    """Whether a candidate trails what one with fewer clusters would score with empty ones."""
    return trial.score < _padded_score(smaller, trial.n_clusters) - _SHORTFALL


def _padded_score(trial: Trial, count: int) -> float:
    deltas = (p.parameter_deltas for p in processes_of(trial.model) if p.per_cluster)
    added = (count - trial.n_clusters) * (1 + sum(table.shape[1] for table in deltas))
    return trial.score - added * math.log(len(trial.cohort)) / 2


def _group_stiffly(trials: Trials, counts: list[int], source: Trial) -> None:
    """Seek groups under stiffer individuals, since supple ones absorb a group's shape."""
    structure, start = source.structure, source.end.for_memberships(None)
    stiff = structure._replace(trend=structure.trend or "constant", stochastic_term="")
    stiff = stiff if stiff != structure else stiff._replace(trend="constant")
    fitted = trials.fit(Job(count, stiff, start, _MOVES) for count in reversed(counts))
    if stiff != structure:
        trials.fit(
            (_seeded(source, trial) for trial in fitted if trial and trial.is_full), "seeded"
        )


def _group_by_variance(
    trials: Trials, counts: Counts, source: Trial, alongside: Iterable[Job]
) -> None:
    """Let clusters differ in spread; to a shared spread, they look like heavy tails.

    These fits are dear, so the jobs `alongside` keep the remaining cores busy.
    """
    structure = source.structure._replace(individual_params="cluster")
    has_tails = structure != structure.gaussian()
    sizes = [
        count for count in counts.near(source.n_clusters) if count >= max(source.n_clusters, 2)
    ]
    jobs = [
        Job(count, structure.gaussian(), source.end.padded(count), ("split_by_variance",))
        for count in reversed(sizes[: 1 + bool(has_tails or source.kurtosis.max() > 0)])
    ]
    splits = trials.fit([*jobs, *alongside])[: len(jobs)]
    if has_tails:
        behind = (t for t in splits if t and t.score < source.score and t.is_separate)
        trials.fit((Job(t.n_clusters, structure, t.end, ()) for t in behind), "seeded")


def _seeded(source: Trial, clusters: Trial) -> Job:
    start = source.end.for_memberships(clusters.end.memberships)
    return Job(clusters.n_clusters, source.structure, start, ())


def _plain(trials: Trials) -> Structure:
    return Structure((ObservationModel(),) * len(trials.values))
