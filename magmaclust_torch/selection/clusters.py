"""Choosing the number of clusters, together with what describes one."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd
import torch

from ..data.cohort import Data
from ..diagnostics.classification import entropy, relative_entropy
from ..diagnostics.schedule import warn_of_schedule
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_count
from ..runtime.entry import entry
from ..runtime.progress import Progress, ProgressBar
from ..runtime.warn import warn
from .counting import Counts, by_vbic, carried_on, table_rows, with_structure
from .description import describing
from .explanation import explain
from .fitter import Fitter, announce, n_labels
from .many_outputs import by_separation, is_large
from .result import Selection
from .structure import CHOICES
from .trials import Trial, Trials

_USUAL, _USUAL_IF_LARGE = 6, 4
_MOST = 30  # Past this, clusters are no summary of a cohort.
_MEMBERS = 3  # The default range grows only while there are this many individuals for a cluster.


@entry
def select_n_clusters(
    data: Data,
    n_clusters: Iterable[int] | None = None,
    *,
    seed: int | None = 0,
    progress: Progress = "auto",
    device: torch.device | str | None = None,
    n_jobs: int | None = None,
    **model_options: Any,
) -> Selection:
    """Choose the number of clusters, and whatever of their model the keywords leave open.

    The open choices are `individual_kernel`, `mean_kernel`, `individual_params`, `likelihood`,
    `transform` and `limits`. The highest VBIC wins among the candidates whose clusters are separate
    groups. With all six given, it is the VBIC alone, as in the paper.

    Args:
        data: The cohort.
        n_clusters: The numbers to try; by default 1 to 6, and more while the largest is the best.
            Any above the number of individuals are left out.
        seed: As in `MagmaClust.fit`.
        progress: Likewise.
        device: Where to fit; by default the CPU.
        n_jobs: The processes that fit candidates, as in scikit-learn: 1 for this one alone, and -1
            for one on each core. By default as many as torch has threads, up to eight.
        model_options: Arguments of `MagmaClust`, of which each candidate gets a copy; also
            `n_init`, `max_iter`, `tol` and `optimizer` for its fit.

    Returns:
        The `best` model, a `descriptive` one that has clusters even if they are not separate,
        the reasons in words, and a table with the best candidate for each
        `n_clusters`: its `vbic`, `elbo`, `icl`, relative `entropy`, the share of the `smallest`
        cluster, how many are `empty`, whether they are `separate`, whether it `converged`, and its
        options.

    Examples:
        >>> import magmaclust_torch as mc
        >>> mc.select_n_clusters(mc.simulate(30, 2, 10), [1, 2, 3]).best.n_clusters
        2
    """
    if model_options.get("prior_mean") is not None:  # On another scale it would mean another thing.
        model_options = {"likelihood": None, "transform": None} | model_options
    fitter = Fitter(model_options, seed, device, n_jobs)
    cohort = fitter.read(data)
    counts = _counts(n_clusters, len(cohort), n_labels(cohort))
    is_open = not set(CHOICES) <= set(fitter.fixed)
    is_many = is_open and cohort.schema.has_many_outputs and not fitter.deferred
    if is_many and n_clusters is None and is_large(cohort):
        del counts.tried[_USUAL_IF_LARGE:]
    search = by_separation if is_many else with_structure if is_open else by_vbic
    with ProgressBar(progress, "Comparing", "models") as bar:
        trials = Trials(cohort, fitter, bar, by_probability=is_open and not is_many)
        (chosen,) = carried_on(trials, [search(trials, counts)])
        descriptive = describing(trials)
        rows = (
            list(map(trials.best, counts.tried)) if is_many else table_rows(trials, counts, chosen)
        )

    if counts.is_cut_short(chosen.n_clusters, len(cohort)):
        warn(
            f"The best number of clusters, {chosen.n_clusters}, is the largest that was tried, so "
            f"there may be more. Pass a wider range, such as n_clusters=range(1, "
            f"{2 * chosen.n_clusters + 1})."
        )
    announce(chosen.model, cohort, chosen.warned)
    if descriptive is not None and descriptive is not chosen:
        announce(descriptive.model, cohort, [])
    if (split := chosen if chosen.n_clusters > 1 else descriptive) is not None:
        warn_of_schedule(cohort, to_numpy(split.model.state.memberships))
    table = pd.DataFrame([_row(trial, chosen, fitter) for trial in rows])
    models = {trial.n_clusters: trial.model for trial in rows}
    described = None if descriptive is None else descriptive.model
    explanation = explain(chosen, rows, trials, descriptive)
    return Selection(chosen.model, table, explanation, models, descriptive=described)


def _counts(n_clusters: Any, size: int, fewest: int) -> Counts:
    requested = range(fewest, fewest + _USUAL) if n_clusters is None else n_clusters
    asked = list(requested) if isinstance(requested, Iterable) else []
    if not asked:
        raise ValueError(
            f"`n_clusters` must list numbers to try, such as range(1, 7), not {n_clusters!r}."
        )
    for count in asked:
        check_count("n_clusters", count)
    # If none is possible, the fit says why.
    tried = sorted({int(count) for count in asked if fewest <= count <= size}) or [min(asked)]
    return Counts(tried, min(_MOST, size // _MEMBERS) if n_clusters is None else 0)


def _row(trial: Trial, chosen: Trial, fitter: Fitter) -> dict[str, Any]:
    model = trial.model
    memberships = to_numpy(model.state.memberships)
    return {
        "n_clusters": trial.n_clusters,
        "vbic": trial.score,
        "elbo": model.history["elbo"].max(),
        "icl": trial.score - entropy(memberships),
        "entropy": relative_entropy(memberships),
        "smallest": float(model.proportions.min()),
        "empty": len(model.state.empty_clusters),
        "separate": trial.is_separate,
        "converged": model.converged,
        "best": trial is chosen,
        **fitter.open(trial.structure.options()),
    }
