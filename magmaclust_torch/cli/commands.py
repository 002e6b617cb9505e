"""What each command does."""

from __future__ import annotations

import itertools
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import adjusted_rand_score

from ..data.cohort import Cohort, as_panel
from ..data.schema import Schema
from ..data.simulation import simulate
from ..diagnostics.bands import band_frame
from ..metrics import evaluate
from ..model import MagmaClust, load
from ..model.base import processes_of
from ..selection.clusters import select_n_clusters
from ..selection.result import Selection
from ..selection.search import select_model
from .device import check_device, read_device
from .inputs import read_at, read_data
from .results import check_free, staged, write_csv

__all__ = ["check_device", "demo", "fit", "predict"]

_RESULTS = ("model.pt", "memberships.csv", "mean_processes.csv", "clusters.png", "selection.csv")
_MODEL_OPTIONS = (
    "mean_kernel",
    "individual_kernel",
    "mean_params",
    "individual_params",
    "inducing",
)


def fit(arguments: Namespace) -> None:
    folder = Path(arguments.out)
    check_free(folder, _RESULTS, arguments.force)
    device, cohort = read_device(arguments.device), read_data(arguments, Schema())
    model, chosen = _fit(arguments, cohort, device)
    with staged(folder) as scratch:
        model.save(scratch / "model.pt")
        memberships = model.memberships()
        memberships.insert(0, "Cluster", memberships.to_numpy().argmax(1))
        write_csv(memberships.reset_index(allow_duplicates=True), scratch / "memberships.csv")
        write_csv(_mean_frame(model, cohort), scratch / "mean_processes.csv")
        if chosen is not None:
            write_csv(chosen.table, scratch / "selection.csv")
        _draw(scratch / "clusters.png", _panels(model, cohort))
        written = [name for name in _RESULTS if (scratch / name).exists()]
    for name in set(_RESULTS) - set(written):  # Left by an earlier fit, which --force replaces.
        (folder / name).unlink(missing_ok=True)
    if chosen is not None and chosen.explanation:
        print(chosen.explanation, end="\n\n")
    print(model.summary())
    _note(f"Wrote {', '.join(written)} to {folder}", arguments.quiet)


def predict(arguments: Namespace) -> None:
    path = Path(arguments.out)
    check_free(path.parent, [path.name], arguments.force)
    model = load(arguments.model).to(read_device(arguments.device))
    schema = model.state.fitted.schema
    cohort = read_data(arguments, schema)
    prediction = model.predict(cohort, read_at(arguments, schema, cohort.ids))
    frame = prediction.to_frame(arguments.level, arguments.by_cluster)
    with staged(path.parent) as scratch:
        write_csv(frame, scratch / path.name)
    _note(f"Wrote {len(frame)} rows to {path}", arguments.quiet)


def demo(arguments: Namespace) -> None:
    path = Path(arguments.out or "magmaclust-demo.png")
    if arguments.out is None and not arguments.force:
        spares = (Path(f"magmaclust-demo-{number}.png") for number in itertools.count(2))
        path = next(name for name in itertools.chain([path], spares) if not name.exists())
    check_free(path.parent, [path.name], arguments.force)
    data = simulate(n_individuals=80, seed=arguments.seed)
    training, new = data[data["ID"] <= 60], data[data["ID"] > 60]
    is_observed = new.groupby("ID").cumcount() < 20
    observed, targets = new[is_observed], new[~is_observed]

    model = MagmaClust(n_clusters=3).fit(training)
    truth = training.groupby("ID")["Cluster"].first()
    agreement = adjusted_rand_score(truth, model.memberships().idxmax(axis=1))
    scores = evaluate(model.predict(observed, targets), targets).mean()
    print(model.summary())
    print(f"\nAgreement with the true clusters (ARI): {agreement:.3f}")
    print("Forecasts of the last 10 points of 20 new individuals:")
    print("  " + ", ".join(f"{name} {value:.3f}" for name, value in scores.items()))

    curve = model.predict(observed[observed["ID"] == 61], np.linspace(0, 10, 200))
    panels = [
        lambda plot, ax: plot.mean_processes(model, training, ax=ax),
        lambda plot, ax: plot.forecast(curve, targets=targets, ax=ax),
    ]
    with staged(path.parent) as scratch:
        drawn = _draw(scratch / path.name, panels)
    _note(f"Wrote {path}", quiet=not drawn)


def _fit(
    arguments: Namespace, cohort: Cohort, device: torch.device
) -> tuple[MagmaClust, Selection | None]:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: given[name] for name in _MODEL_OPTIONS if name in given}
    settings: dict[str, Any] = {name: given[name] for name in ("max_iter", "tol") if name in given}
    if options.get("inducing") == "exact":
        options["inducing"] = None
    for name in {"likelihood", "transform", "limits"} & set(given):
        values = [None if value == "none" else value for value in given[name]]
        options[name] = values if len(values) > 1 else values[0]
    if isinstance(arguments.clusters, int):
        options["n_clusters"] = arguments.clusters
    settings |= {"seed": arguments.seed, "progress": not arguments.quiet}
    if arguments.auto:
        chosen = select_model(cohort, arguments.holdout, device=device, **settings, **options)
    elif arguments.clusters == "auto":
        chosen = select_n_clusters(cohort, device=device, **settings, **options)
    else:
        return MagmaClust(**options).to(device).fit(cohort, **settings), None
    return chosen.best, chosen


def _mean_frame(model: MagmaClust, cohort: Cohort) -> pd.DataFrame:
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
    return band_frame(processes_of(model), model.state, as_panel(cohort), torch.from_numpy(x), 0.95)


Panel = Callable[[Any, Any], Any]


def _panels(model: MagmaClust, cohort: Cohort) -> list[Panel]:
    def means(output: Any) -> Panel:
        return lambda plot, ax: plot.mean_processes(model, cohort, output=output, ax=ax)

    def surface(cluster: int) -> Panel:
        return lambda plot, ax: plot.surface(model, cluster, ax=ax)

    schema = model.state.fitted.schema
    if schema.n_inputs == 1:
        return list(map(means, schema.outputs))
    if schema.n_inputs == 2:
        return list(map(surface, range(model.n_clusters)))
    return [lambda plot, ax: plot.history(model, ax=ax)]


def _draw(path: Path, panels: list[Panel]) -> bool:
    """Save the panels as one picture, if matplotlib is there."""
    try:
        from .. import plot
    except ImportError as error:
        _note(f"No picture was made. {error}")
        return False
    from matplotlib.figure import Figure

    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(6 * columns, 8), 4.5 * rows), layout="constrained")
    for place, panel in enumerate(panels, start=1):
        panel(plot, figure.add_subplot(rows, columns, place))
    figure.savefig(path, dpi=120, format=path.suffix[1:] or "png")
    return True


def _note(text: str, quiet: bool = False) -> None:
    if not quiet:
        print(text, file=sys.stderr)
