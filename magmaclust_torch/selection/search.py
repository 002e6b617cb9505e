"""Choosing clusters, kernels and sharing by how well they forecast held-out individuals."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from sklearn.model_selection import ParameterGrid

from .._checks import check_choice
from .._fitting import progress_bar
from ..data.cohort import Data, as_cohort
from ..model import MagmaClust, Progress
from .folds import make_folds
from .race import Candidate, Options, Race
from .result import Fitter, Selection, announce

_START = {
    "n_clusters": 1,
    "mean_kernel": "rbf",
    "individual_kernel": "rbf + matern12",
    "mean_params": "shared",
    "individual_params": "shared",
}
_INDIVIDUAL_KERNELS = (
    "rbf",
    "matern32",
    "matern12",
    "rbf + matern12",
    "varying(matern32) + varying(noise)",
    "varying(rbf + matern12) + varying(noise)",
)
_MEAN_KERNELS = ("rbf", "matern32", "rbf + periodic")
_CLUSTERS = (1, 2, 3, 4, 6, 9)
_MEMBERS_PER_CLUSTER = 8


def select_model(
    data: Data,
    holdout: str = "last",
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
    check_choice("holdout", holdout, ("last", "random"))
    fitter = Fitter(model_options, seed, device)
    listed = None if candidates is None else _listed(candidates)
    cohort = as_cohort(data)._detached()
    folds = make_folds(cohort, holdout, fitter.seed)
    total = None if listed is None else len(listed)
    with progress_bar(progress, desc="Comparing", total=total, unit=" models") as bar:
        race = Race(folds, fitter, bar)
        if listed is None:
            _search(race, fitter.fixed)
        for options in listed or ():
            race.enter(fitter.fixed | options)

    for chosen in race.ranking:
        try:
            best, held = fitter.fit(chosen.options, cohort, progress=progress)
        except Exception as error:
            chosen.status = f"failed on all the data: {type(error).__name__}: {error}"
        else:
            return announce(best, held, race.table(chosen))
    raise ValueError(f"Every candidate failed. The first {race.candidates[0].status}")


def _search(race: Race, fixed: Options) -> None:
    """Vary one choice at a time around the best model so far, the cheapest choices first."""

    def vary(name: str, values: Iterable[Any]) -> list[Candidate]:
        base = race.ranking[0].options if race.ranking else _START
        return [race.enter(base | {name: value} | fixed) for value in values]

    def add_clusters(counts: Iterable[int], sharing: str) -> None:
        base = race.ranking[0].options if race.ranking else _START
        for count in counts:
            if count > 3 and count * _MEMBERS_PER_CLUSTER > len(race.folds[0].training):
                break
            tried = race.enter(base | {"n_clusters": count, "individual_params": sharing} | fixed)
            if count > 3 and race.ranking[:1] != [tried]:
                break

    add_clusters(_CLUSTERS, "shared")
    kernels = vary("individual_kernel", _INDIVIDUAL_KERNELS)
    if not race.ranking:
        return
    vary("mean_kernel", _MEAN_KERNELS)
    add_clusters(_CLUSTERS[1:3], "cluster")
    vary("individual_params", ["individual"])
    if race.ranking[0].options["n_clusters"] > 1:
        vary("mean_params", ["cluster"])
    # Sharing changes what is left for the individual kernel to explain.
    rivals = sorted((c for c in kernels if c.scores), key=lambda c: c.lag(race.ranking[0])[0])
    vary("individual_kernel", [rival.options["individual_kernel"] for rival in rivals[:3]])
    # A better kernel may leave a cluster with nothing to do.
    for count in reversed(_CLUSTERS):
        if count < race.ranking[0].options["n_clusters"]:
            (tried,) = vary("n_clusters", [count])
            if tried is not race.ranking[0]:
                break
    # Many clusters with a kernel each are the dearest fits, so they come last.
    best = race.ranking[0].options
    if best["individual_params"] == "cluster" and best["n_clusters"] == 3:
        add_clusters(_CLUSTERS[3:], "cluster")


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
