"""Choosing clusters, kernels and sharing by how well they forecast held-out individuals."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, get_args

import torch
from sklearn.model_selection import ParameterGrid

from ..data.cohort import Data, as_panel
from ..model import MagmaClust
from ..runtime.checks import check_choice
from ..runtime.progress import Progress, progress_bar
from .calibration import variance_scale
from .defaults import search
from .folds import Holdout, make_folds
from .race import Options, Race
from .result import Fitter, Selection, announce


def select_model(
    data: Data,
    holdout: Holdout = "last",
    candidates: Iterable[Options] | Mapping[str, Iterable[Any]] | None = None,
    *,
    seed: int | None = 0,
    progress: Progress = "auto",
    device: torch.device | str | None = None,
    **model_options: Any,
) -> Selection:
    """Choose a model by cross-validation over individuals, and fit it on all the data.

    Each held-out individual has 40% of its points forecast from the rest; the score is their
    NLPD. Candidates that fall behind are dropped early, and of two that tie the simpler wins.
    If the winner's 95% intervals covered less than 95%, its `variance_scale` widens them.

    Args:
        data: The cohort.
        holdout: Which points to forecast: the "last" along the first input, or "random" ones,
            for gap filling.
        candidates: A list of dicts of `MagmaClust` arguments, or one dict of lists to combine in
            every way. By default kernels, clusters and sharing are searched in turn.
        seed: Seeds the folds and the fits.
        progress: As in `MagmaClust.fit`.
        device: Where to fit; by default the CPU.
        model_options: As in `select_n_clusters`; they are fixed, and so not searched.

    Returns:
        The best model, and a table with each candidate's options, mean `nlpd`, `mse` and
        `coverage` on the `folds` that it ran, its `lag` in NLPD behind the chosen one on those
        folds with `lag_se`, and its `status`: complete, pruned, or why it failed.
    """
    check_choice("holdout", holdout, get_args(Holdout))
    fitter = Fitter(model_options, seed, device)
    listed = None if candidates is None else _listed(candidates)
    cohort = as_panel(data).detached()
    folds = make_folds(cohort, holdout, fitter.seed)
    total = None if listed is None else len(listed)
    with progress_bar(progress, desc="Comparing", total=total, unit=" models") as bar:
        race = Race(folds, fitter, bar)
        if listed is None:
            search(race)
        else:
            race.enter(fitter.fixed | options for options in listed)

    for chosen in race.ranking:
        try:
            held = fitter.fit(best := fitter.build(chosen.options), cohort, progress=progress)
        except Exception as error:
            chosen.status = f"failed on all the data: {type(error).__name__}: {error}"
        else:
            best.variance_scale = variance_scale(chosen.forecasts)
            announce(held)
            return Selection(best, race.table(chosen))
    raise ValueError(f"Every candidate failed. The first {race.candidates[0].status}")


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
