"""Choosing clusters, kernels and sharing by how well they forecast held-out individuals."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from sklearn.model_selection import ParameterGrid

from ..data.cohort import Data
from ..data.panel import Panel
from ..data.sampling import sample_individuals, sample_points
from ..metrics import Matched
from ..model import MagmaClust
from ..model.base import processes_of
from ..prediction.mixture import Mixture
from ..runtime.checks import check_choice
from ..runtime.entry import entry
from ..runtime.progress import Progress, ProgressBar
from ..runtime.workers import Workers
from .calibration import calibrate, variance_scale
from .candidate_grid import FEW_ROWS, CandidateGrid
from .candidates import ROUGH, Candidate, CrossValidator, Options
from .fitter import Fitter, announce, start_for
from .folds import Holdout, make_folds
from .many_outputs import ManyOutputsGrid, is_large
from .observation_models import values_of
from .result import Selection
from .stacking import MOST, ranking, stack

# Beyond these sizes a comparison gets slower, but hardly surer.
_ROWS, _FEWEST, _LONGEST = 3000, 60, 40

_MANY_ROWS, _FOR_LARGE = 500_000, 2  # With many outputs; and the members, if a fit takes minutes.
_WORTH_SAMPLING = 1.25
# Enough to add a hazard. Curves that have not settled are climbing on tied values, without limit.
_BRIEF: dict[str, Any] = {"max_iter": 4}
_TOLERANCE = 1e-3  # Of the last fit, which starts near its end.


@entry
def select_model(
    data: Data,
    holdout: Holdout = "last",
    candidates: Iterable[Options] | Mapping[str, Iterable[Any]] | None = None,
    *,
    seed: int | None = 0,
    progress: Progress = "auto",
    device: torch.device | str | None = None,
    n_jobs: int | None = None,
    **model_options: Any,
) -> Selection:
    """Find the models that forecast best, and the weights with which to average them.

    Each candidate is fitted once. Every individual then has 40% of its points forecast from the
    rest, under means that have not seen it. If 95% intervals covered less, they are widened.
    With five outputs or more, a quarter of the individuals is left out of the fits and forecast.

    Args:
        data: The cohort.
        holdout: Which points to forecast: the "last" along the first input, or "random" ones,
            for gap filling.
        candidates: A list of dicts of `MagmaClust` arguments, or one dict of lists to combine in
            every way. By default about ten are chosen from the data.
        seed: Seeds the folds and the fits.
        progress: As in `MagmaClust.fit`.
        device: Where to fit; by default the CPU.
        n_jobs: The processes that fit candidates, as in scikit-learn: 1 for this one alone, and -1
            for one on each core. By default as many as torch has threads, up to eight.
        model_options: As in `select_n_clusters`; they are fixed, and so not searched.

    Returns:
        A selection whose `predict` is the average, and whose `best` is the best single model. Its
        table has each candidate's options; its held-out `crps`, `nlpd`, `mse` and `coverage`; its
        `lag` in NLPD behind the best, with `lag_se`; its `weight`; and its `status`. With several
        outputs, the `crps` is in each one's standard deviations.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> selection = mc.select_model(data, candidates={"n_clusters": [2, 3]})
        >>> selection.predict(data.head(3), at=[9.0]).mean.shape
        torch.Size([1])
    """
    check_choice("holdout", holdout, get_args(Holdout))
    fitter = Fitter(model_options, seed, device, n_jobs)
    listed = None if candidates is None else _listed(candidates)
    cohort = fitter.read(data, listed or [{}])
    if is_many := cohort.schema.has_many_outputs:
        sample = sample_individuals(cohort, max(_MANY_ROWS * len(cohort) // len(cohort.y), _FEWEST))
    else:
        sample = _sample(cohort, fitter.seed)
    folds = make_folds(sample, holdout, fitter.seed)[: 1 if is_many else None]
    cross_validate = CrossValidator(
        sample, folds, fitter, unseen := is_many or len(cohort.y) <= FEW_ROWS
    )
    workers = fitter.workers(cross_validate, sample)
    with ProgressBar(progress, "Comparing", "models") as bar:
        if listed is None:
            grid = (ManyOutputsGrid if is_many else CandidateGrid)(
                sample, values_of(cohort), fitter.fixed
            )
            bar.stage("first candidates", 2 * len(wanted := grid.first()))
            tried = list(bar.counted(workers.map(wanted)))
            bar.stage("variants of the best", len(wanted := grid.second(ranking(tried))))
            tried += list(bar.counted(workers.map(wanted)))
        else:
            bar.stage("candidates", len(wanted := [fitter.fixed | options for options in listed]))
            tried = list(bar.counted(workers.map(wanted)))
        bar.stage("fitting the chosen to all the data", 0)
        workers = fitter.workers(partial(_finish, fitter, cohort, sample is cohort, unseen), cohort)
        best, weights = _finished(
            tried, workers, _FOR_LARGE if is_many and is_large(cohort) else MOST
        )

    for candidate in {best, *weights}:
        candidate.model.variance_scale = variance_scale(candidate.forecasts)
    # With a hazard they would take as long as the search, for a model that is meant to forecast.
    announce(best.model, cohort, best.warned, with_errors=processes_of(best.model).hazard is None)
    rows = [c.row(best) | {"weight": weights.get(c, 0.0), "best": c is best} for c in tried]
    table = pd.DataFrame(rows).sort_values(
        ["best", "weight", "crps"], ascending=[False, False, True], ignore_index=True
    )
    members = tuple((member.model, weight) for member, weight in weights.items())
    load = (
        sum(member.optimism * weight for member, weight in weights.items()) * sample.lengths.mean()
    )
    scale, variance_uncertainty = calibrate(_pooled(weights), load)
    explanation = _explain(len(tried), len(members), best, scale)
    return Selection(best.model, table, explanation, None, members, scale, variance_uncertainty)


def _finished(
    tried: list[Candidate], workers: Workers, most: int
) -> tuple[Candidate, dict[Candidate, float]]:
    """Return the best candidate and the members of the average, all fitted on the whole cohort."""
    done: set[Candidate] = set()
    while True:
        group = ranking(tried)
        weights = stack(group, most)
        if not (wanted := [c for c in dict.fromkeys([group[0], *weights]) if c not in done]):
            return group[0], weights
        fits = workers.map([replace(c, forecasts=[]) for c in wanted])
        for candidate, result in zip(wanted, fits, strict=True):
            candidate.model, candidate.warned, candidate.status = result
        done.update(wanted)


def _finish(
    fitter: Fitter, cohort: Panel, is_whole: bool, anew: bool, candidate: Candidate
) -> tuple[MagmaClust, list[Warning], str]:
    model, warned = candidate.model, candidate.warned
    try:
        if fitter.deferred:
            start, limit = (
                start_for(model, candidate.end, cohort),
                {} if model.converged else _BRIEF,
            )
            model = fitter.build(candidate.options)
            warned, _ = fitter.fit(model, cohort, start, moves=(), tol=_TOLERANCE, **limit)
        elif anew:  # A start would save little: the cohort is small, or fitted by mini-batches.
            settings: dict[str, Any] = (
                {}
                if cohort.schema.has_many_outputs
                else ROUGH | {"tol": _TOLERANCE, "max_iter": 100}
            )
            warned, _ = fitter.fit(model := fitter.build(candidate.options), cohort, **settings)
        elif not (is_whole and model.converged):
            warned = fitter.refit(model, cohort, _TOLERANCE)
    except Exception as error:  # As for any candidate.
        return model, [], f"failed on all the data: {type(error).__name__}: {error}"
    return model, warned, "complete"


def _sample(cohort: Panel, seed: int) -> Panel:
    """Return the cohort or, of a large one, some individuals with long series thinned."""
    rows = np.minimum(cohort.lengths, _LONGEST).sum()
    count = max(int(_ROWS * len(cohort) / rows), _FEWEST)
    sample = cohort if len(cohort) <= _WORTH_SAMPLING * count else sample_individuals(cohort, count)
    if sample.lengths.max() <= _WORTH_SAMPLING * _LONGEST:
        return sample
    return sample_points(sample, _LONGEST / sample.lengths, seed, staggered=True)


def _pooled(weights: dict[Candidate, float]) -> list[Matched]:
    """Return the average's held-out forecasts."""
    shares = torch.from_numpy(np.log(list(weights.values())))[:, None]
    return [
        Matched(
            fold[0].targets,
            Mixture([one.forecast.parts[0] for one in fold], shares.expand(-1, len(fold[0].y))),
        )
        for fold in zip(*(member.forecasts for member in weights), strict=True)
    ]


def _explain(n_tried: int, n_members: int, best: Candidate, scale: float) -> str:
    used = "the best of them" if n_members == 1 else f"a weighted average of {n_members} of them"
    widened = f" Intervals were widened by {scale**0.5 - 1:.0%} to cover as stated." * (
        scale > 1.02
    )
    count = best.model.n_clusters
    text = (
        f"{n_tried} models were compared by how well they forecast individuals whom they had not "
        f"seen, and forecasts use {used}.{widened} The best single model has {count} "
        f"cluster{'s' * (count > 1)}."
    )
    caution = " They were chosen for forecasting, and need not be real groups." * (count > 1)
    return textwrap.fill(text + caution, 100)


def _listed(candidates: Any) -> list[Options]:
    if isinstance(candidates, Mapping):
        grid = {
            name: list(v) if isinstance(v, list | tuple | range) else [v]
            for name, v in candidates.items()
        }
        candidates = ParameterGrid(grid)
    listed = list(candidates)
    if not listed or not all(isinstance(options, Mapping) for options in listed):
        raise ValueError(
            '`candidates` must be dicts of MagmaClust arguments, such as [{"n_clusters": 2}, '
            '{"n_clusters": 3, "individual_kernel": "matern12"}].'
        )
    known = inspect.signature(MagmaClust).parameters
    if unknown := [name for options in listed for name in options if name not in known]:
        raise ValueError(
            f"A candidate has the option {unknown[0]!r}. MagmaClust takes {', '.join(known)}."
        )
    return [dict(options) for options in listed]
