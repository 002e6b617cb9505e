"""The command that fits a model to a file."""

from __future__ import annotations

import itertools
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..covariates.coding import ARGUMENTS
from ..data.cohort import as_panel
from ..data.panel import Panel
from ..data.schema import Schema
from ..diagnostics.bands import band_frame
from ..events.event import Event
from ..model import MagmaClust, standard_errors
from ..model.base import options_of, parts_of, processes_of
from ..model.coefficients import cluster_number
from ..report import pictures
from ..report.page import write_report
from ..runtime.entry import entry
from ..runtime.snapshot import grad_mode
from ..runtime.warn import recorded, warn
from ..selection.clusters import select_n_clusters
from ..selection.result import Selection, as_selection, taking
from ..selection.search import select_model
from .device import read_device
from .inputs import covariate_names, read_data
from .messages import in_flags
from .results import check_free, draw, membership_frame, note, staged, write_table

_RESULTS = (
    "report.html",
    "model.pt",
    "memberships.csv",
    "descriptive_memberships.csv",
    "mean_processes.csv",
    "coefficients.csv",
    "selection.csv",
    "clusters.png",
    "clusters.svg",
    "clusters.pdf",
)
_MODEL_OPTIONS = (
    "mean_kernel",
    "individual_kernel",
    "mean_params",
    "individual_params",
    "inducing",
    "individual_scale",
    *ARGUMENTS,
)
_DEFAULT = (
    "3 clusters was only a default, and not chosen from the data. Pass --clusters auto to find out "
    "how many there are."
)


def fit(arguments: Namespace) -> None:
    folder, arguments.event = Path(arguments.out), _event(arguments)
    check_free(
        folder, _RESULTS, arguments.force, [arguments.data, arguments.search, arguments.earlier]
    )
    device = read_device(arguments.device)
    saved = _from_search(arguments, device)
    schema = Schema() if saved is None else saved.best.state.fitted.schema
    names = covariate_names(vars(arguments) if saved is None else options_of(saved.best))
    cohort = as_panel(read_data(arguments, schema, names))
    if saved is not None and not (
        arguments.earlier or saved.best.state.fitted.ids.equals(cohort.ids)
    ):
        raise ValueError(
            "DATA has other individuals than the search had. Give the same file, and any --where."
        )
    with recorded() as cautions:
        result = saved or _fit(arguments, cohort, device)
        if arguments.earlier:
            cohort = as_panel(cohort, schema)
            settings = {n: v for n in ("max_iter", "tol") if (v := vars(arguments)[n]) is not None}
            result = result.refit(cohort, **settings)
        reference = _reference(arguments.reference, result.best)
    defaulted = [_DEFAULT] * (arguments.clusters is None and not arguments.auto and saved is None)
    cohort.notes = tuple(map(in_flags, cohort.notes))
    with staged(folder, arguments.force, _RESULTS) as scratch:
        _write(result, cohort, scratch, arguments, reference)
        command, notes = (
            shlex.join(["magmaclust", *arguments.words]),
            [*defaulted, *map(in_flags, cautions)],
        )
        write_report(
            result,
            cohort,
            scratch / "report.html",
            holdout=arguments.holdout,
            reference=reference,
            command=command,
            notes=notes,
        )
        written = [name for name in _RESULTS if (scratch / name).exists()]
    print(*filter(None, [result.explanation, result.best.summary(), *defaulted]), sep="\n\n")
    note(f"Wrote {', '.join(written)} to {folder}", arguments.quiet)


@entry
def _write(
    result: Selection, cohort: Panel, folder: Path, arguments: Namespace, reference: Any
) -> None:
    model = result.best
    if processes_of(model).hazard is not None:  # A search has left them for later.
        with grad_mode(True):
            standard_errors.keep(parts_of(model), cohort)
    (result if result.explanation else model).save(folder / "model.pt")
    write_table(membership_frame(model.memberships()), folder / "memberships.csv")
    if result.descriptive is not None:
        described = membership_frame(result.descriptive.memberships())
        write_table(described, folder / "descriptive_memberships.csv")
    write_table(_mean_frame(model, cohort), folder / "mean_processes.csv")
    is_known = bool(model.state.fitted.coefficients)
    if is_known or (arguments.search and processes_of(model).covariates is not None):
        table = model.coefficients(
            None if is_known else cohort, reference=reference, exponentiate=arguments.exponentiate
        )
        write_table(table, folder / "coefficients.csv")
    if result.explanation:
        write_table(result.table, folder / "selection.csv")
    drawings = pictures.means(model, cohort) or [lambda plot, ax: plot.history(model, ax=ax)]
    draw(folder / f"clusters.{arguments.figures}", drawings)


def _reference(text: str, model: MagmaClust) -> int:
    """Return the cluster that --reference names. A search may find fewer, and its fit is kept."""
    try:
        return cluster_number(processes_of(model), int(text) if text.isdecimal() else text)
    except ValueError as error:
        warn(f"{error} The odds are against cluster 0.")
        return 0


def _event(arguments: Namespace) -> Event | None:
    columns = arguments.event_time, arguments.event_status
    rest = arguments.event_entry, arguments.event_effects
    if not (any(columns) or any(rest) or arguments.no_association or arguments.no_event):
        return None
    if not all(columns):
        raise ValueError(
            "An event needs both --event-time and --event-status. Name the two columns."
        )
    return Event(
        *columns, *rest, association=not arguments.no_association, no_event=arguments.no_event
    )


def _from_search(arguments: Namespace, device: torch.device) -> Selection | None:
    if arguments.search and arguments.earlier:
        raise ValueError("--from takes the model.pt of a search too. Drop --search.")
    if (path := arguments.search or arguments.earlier) is None:
        if arguments.clusters == "descriptive":
            raise ValueError(
                "Only a search has a descriptive model. Pass its model.pt as --search."
            )
        return None
    if stated := [
        name
        for name in (*_MODEL_OPTIONS, "likelihood", "transform", "limits", "auto")
        if vars(arguments)[name]
    ]:
        reason = "--search fits nothing" if arguments.search else "--from keeps the model's options"
        raise ValueError(f"{reason}, so `{stated[0]}` would have no effect. Drop one.")
    saved = Selection.load(path).to(device)
    return saved if arguments.clusters in (None, "auto") else taking(saved, arguments.clusters)


def _fit(arguments: Namespace, cohort: Panel, device: torch.device) -> Selection:
    stated = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: stated[name] for name in _MODEL_OPTIONS if name in stated}
    settings: dict[str, Any] = {
        name: stated[name] for name in ("max_iter", "tol") if name in stated
    }
    if options.get("inducing") == "exact":
        options["inducing"] = None
    for name in {"likelihood", "transform", "limits"} & set(stated):
        values = [None if value == "none" else value for value in stated[name]]
        options[name] = values if len(values) > 1 else values[0]
    if isinstance(arguments.clusters, int):
        options["n_clusters"] = arguments.clusters
    settings |= {"seed": arguments.seed, "progress": not arguments.quiet}
    if arguments.auto:
        return select_model(
            cohort, arguments.holdout, device=device, n_jobs=arguments.n_jobs, **settings, **options
        )
    if arguments.clusters == "auto":
        return select_n_clusters(
            cohort, device=device, n_jobs=arguments.n_jobs, **settings, **options
        )
    return as_selection(MagmaClust(**options).to(device).fit(cohort, **settings))


def _mean_frame(model: MagmaClust, cohort: Panel) -> pd.DataFrame:
    """Return the mean processes on a regular grid or, with many inputs, at the inducing points."""
    schema, span = model.state.fitted.schema, model.state.fitted.span
    x = model.state.inducing.cpu().numpy()
    if schema.n_inputs <= 2:
        axes = [
            np.unique(np.linspace(low, high, 201 if schema.n_inputs == 1 else 31))
            for low, high in span
        ]
        outputs = [np.arange(schema.n_outputs)] if schema.n_outputs > 1 else []
        x = np.array(list(itertools.product(*axes, *outputs)))
    return band_frame(processes_of(model), model.state, cohort, torch.from_numpy(x), 0.95)
