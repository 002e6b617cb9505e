"""The commands that apply a saved model to new individuals."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from .. import metrics
from ..data.cohort import as_panel
from ..data.panel import Panel
from ..model.base import options_of, processes_of
from ..prediction.prediction import forecast_of
from ..report import pictures
from ..runtime.arrays import to_numpy
from ..runtime.warn import warn
from ..selection.folds import held_out_rows
from ..selection.result import Selection, taking
from .device import read_device
from .inputs import check_size, covariate_names, read_at, read_data, read_value
from .results import (
    check_free,
    check_picture,
    check_table,
    draw,
    membership_frame,
    note,
    staged,
    write_table,
)

_DRAWN = 9  # Individuals in a picture.
_SCORES = {
    "mse": "mean squared error",
    "crps": "error of the whole forecast, in the output's units",
    "nlpd": "surprise at the true values; lower is better",
    "coverage": "share of the true values inside the {level:.0%} intervals",
    "skill_last": "share of the squared error of repeating the last value that the model removes",
    "skill_mean": "the same for the cohort's mean curve",
}


def predict(arguments: Namespace) -> None:
    picture = Path(arguments.plot) if arguments.plot else None
    if arguments.by_cluster and (arguments.quantiles or arguments.below or arguments.above):
        raise ValueError(
            "Quantiles and thresholds are those of the whole forecast. Drop --by-cluster."
        )
    if picture is not None:
        check_picture(picture, "--plot")
        check_free(picture.parent, [picture.name], arguments.force, _inputs(arguments))
    result, cohort, covariates = _open(arguments)
    schema = result.best.state.fitted.schema
    if picture is not None and schema.n_inputs > 1:
        raise ValueError(
            f"--plot draws one input, but the model has {list(schema.inputs)}. Drop it."
        )
    at = read_at(arguments, schema, cohort.ids, covariates)
    n_clusters = sum(model.n_clusters for model, _ in result.members) or result.best.n_clusters
    check_size(at, schema, len(cohort), n_clusters if arguments.by_cluster else 1)
    ask = result.smooth if arguments.smooth else result.predict
    prediction = ask(cohort, at, not arguments.curve, derivative=int(arguments.slope))
    frame = prediction.to_frame(arguments.level, arguments.by_cluster)
    columns = {f"Quantile {p:g}": prediction.quantile(p) for p in arguments.quantiles}
    columns |= {f"P(<= {value:g})": prediction.cdf(value) for value in arguments.below}
    columns |= {f"P(> {value:g})": 1 - prediction.cdf(value) for value in arguments.above}
    frame = frame.assign(**{name: to_numpy(values) for name, values in columns.items()})
    if picture is not None:
        ids = prediction.ids[np.unique(forecast_of(prediction).owner)[:_DRAWN]]
        with staged(picture.parent, arguments.force) as scratch:
            draw(
                scratch / picture.name,
                pictures.forecasts(prediction, ids, level=arguments.level),
                (4.5, 3.2),
            )
    _write(frame, arguments)


def risk(arguments: Namespace) -> None:
    result, cohort, covariates = _open(arguments)
    schema, since = result.best.state.fitted.schema, arguments.since
    check_size(at := read_at(arguments, schema, cohort.ids, covariates), schema, len(cohort), 1)
    since = None if since is None else read_value(since, schema.kinds[0], "--since")
    _show(result.risk(cohort, at, since, arguments.level), arguments)


def classify(arguments: Namespace) -> None:
    result, cohort, _ = _open(arguments)
    _show(membership_frame(result.best.memberships(cohort)), arguments)


def evaluate(arguments: Namespace) -> None:
    result, observed, covariates = _open(arguments)
    record = result.best.state.fitted
    if arguments.targets and (record.schema.since_first or arguments.since_first):
        raise ValueError(
            "Time is counted from each individual's first observation, which --targets lacks. Put "
            "all observations in DATA, and drop --targets."
        )
    if arguments.targets:
        targets = as_panel(
            read_data(arguments, record.schema, covariates, arguments.targets), record.schema
        )
    else:
        hidden = held_out_rows(
            observed, arguments.holdout, np.random.default_rng(0), np.arange(len(observed))
        )
        if not hidden.any():
            raise ValueError("Nobody in DATA has two observations. Give more, or pass --targets.")
        observed, targets = (observed.rows(np.flatnonzero(rows)) for rows in (~hidden, hidden))
    observed = processes_of(result.best).until_last_visit(observed)
    if known := int(targets.ids.isin(record.ids).sum()):
        warn(
            f"{known} of these IDs were in the training data. If they are the same "
            "individuals, the scores are too good."
        )
    scores = metrics.evaluate(result.predict(observed, targets), targets, arguments.level)
    if arguments.out:
        _write(scores.reset_index(), arguments)
    groups = (
        scores.groupby(level=1)
        if scores.index.nlevels > 1
        else [(record.schema.outputs[0], scores)]
    )
    for name, group in groups:
        print(f"Forecasts of {name}, averaged over {len(group):,} individuals:")
        for score, text in _SCORES.items():
            print(
                f"  {score:<11}{group[score].mean():>10.4g}  {text.format(level=arguments.level)}"
            )


def _inputs(arguments: Namespace) -> list[str | None]:
    return [vars(arguments).get(name) for name in ("model", "data", "at", "targets")]


def _open(arguments: Namespace) -> tuple[Selection, Panel, list[str]]:
    """Check the output, and return the models, the individuals and the names of any covariates."""
    if arguments.out:
        check_table(path := Path(arguments.out))
        check_free(path.parent, [path.name], arguments.force, _inputs(arguments))
    result = Selection.load(arguments.model).to(read_device(arguments.device))
    result = result if arguments.clusters is None else taking(result, arguments.clusters)
    schema, covariates = result.best.state.fitted.schema, covariate_names(options_of(result.best))
    return result, as_panel(read_data(arguments, schema, covariates), schema), covariates


def _write(frame: pd.DataFrame, arguments: Namespace) -> None:
    path = Path(arguments.out)
    with staged(path.parent, arguments.force) as scratch:
        write_table(frame, scratch / path.name)
    note(f"Wrote {len(frame)} rows to {path}", arguments.quiet)


def _show(frame: pd.DataFrame, arguments: Namespace) -> None:
    if arguments.out:
        _write(frame, arguments)
    else:
        print(frame.to_string(index=False, float_format="{:.3f}".format))
