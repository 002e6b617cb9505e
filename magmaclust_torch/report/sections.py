"""What each section of the report says. Everything is plain text, which the template escapes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.panel import Panel
from ..data.sampling import evenly, sample_individuals
from ..diagnostics.bands import bands
from ..diagnostics.classification import as_fitted, diagnose
from ..diagnostics.outliers import outliers
from ..metrics import inside, match
from ..model import MagmaClust
from ..model.base import parts_of, processes_of
from ..model.plain_language import CLEAR, cluster_table, listed, number, percent
from ..model.summary import known_labels
from ..prediction.baselines import plain_forecasts
from ..prediction.forecaster import Forecaster, affordable
from ..prediction.prediction import forecast_of
from ..runtime.arrays import to_numpy
from ..runtime.warn import held_back
from ..selection.folds import Holdout, can_be_split, cross_validate, make_folds
from ..selection.result import Selection
from . import pictures
from .outputs import skill_picture

Section = dict[str, Any]

_LISTED = 600  # Individuals named; the rest are in the table of memberships.
_DOUBTFUL, _UNUSUAL = 15, 15  # Rows of those two tables.
_TESTED = 3000  # Of a larger cohort, the individuals furthest from any cluster are tested.
_SCORED = 600  # Individuals enough for a figure of accuracy.
_EXAMPLES = 4
_POINTS, _BEYOND = 200, 0.05  # Of a curve; the share of the data's range by which it may leave it.


def data(cohort: Panel) -> Section:
    schema, y = cohort.schema, to_numpy(cohort.y)
    ends = schema.decode(np.array([cohort.grid.min(0), cohort.grid.max(0)]))
    fewest, typical, most = np.quantile(cohort.lengths, [0, 0.5, 1], method="lower").tolist()
    rows = [
        ("Individuals", f"{len(cohort):,}, told apart by {schema.id}"),
        ("Measurements", f"{len(y):,}"),
        (
            "For each individual",
            f"{fewest} to {most}, typically {typical}" if fewest < most else most,
        ),
        *((name, _span(*ends[name])) for name in schema.inputs),
    ]
    if schema.has_many_outputs:
        rows.append(("Outputs", listed(schema.outputs)))
    for place, name in enumerate(() if schema.has_many_outputs else schema.outputs):
        if len(values := y[cohort.output_index() == place]):
            rows.append((name, _span(values.min(), values.max())))
    if cohort.censoring is not None:
        rows.append(("Known only as a limit", f"{int((cohort.censoring != 0).sum()):,}"))
    return {"rows": rows, "notes": cohort.notes}


def clusters(result: Selection, cohort: Panel) -> Section:
    model, table = result.best, result.table
    state = model.state
    diagnose(to_numpy(state.memberships), state)
    choices = None
    if "vbic" in table:
        gaps = table["vbic"] - table.loc[table["best"], "vbic"].item()
        choices = pd.DataFrame(
            {
                "Clusters": [
                    f"{k} (chosen)" if best else k
                    for k, best in zip(table["n_clusters"], table["best"], strict=True)
                ],
                "Score, against the chosen": gaps.map("{:+.1f}".format),
                "Separate groups": np.where(
                    table["n_clusters"] == 1, "-", np.where(table["separate"], "yes", "no")
                ),
                "Smallest cluster": table["smallest"].map(percent),
            }
        )
    return {
        "count": model.n_clusters,
        "explanation": " ".join(result.explanation.split()),
        "choices": choices,
        "table": cluster_table(state, known_labels(processes_of(model))),
        "pictures": pictures.members(model, cohort),
        "beyond": list(_curves_beyond_the_data(model, cohort)),
        "has_covariates": processes_of(model).covariates is not None,
    }


@torch.no_grad()
def people(model: MagmaClust, cohort: Panel) -> Section:
    forecaster = Forecaster(processes_of(model), model.state, cohort, cohort.ids).roughly()
    memberships = as_fitted(forecaster.classify(), model.state)
    labels, surest, ids = memberships.argmax(1), memberships.max(1), cohort.ids
    each = max(_LISTED // model.n_clusters, 1) if len(cohort) > _LISTED else _LISTED
    rosters = []
    for cluster in range(model.n_clusters if model.n_clusters > 1 else 0):
        member_rows = np.flatnonzero(labels == cluster)
        names = [f"{ids[row]}{'*' * int(surest[row] < CLEAR)}" for row in member_rows[:each]]
        rosters.append({"cluster": cluster, "names": names, "more": len(member_rows) - len(names)})
    rows = np.argsort(surest, kind="stable")[: min(int((surest < CLEAR).sum()), _DOUBTFUL)]
    order = np.argsort(-memberships[rows], axis=1)[:, :2]
    doubtful = pd.DataFrame({str(ids.name): ids[rows]})
    for name, member_rows in zip(("Likeliest", "Next"), order.T, strict=False):
        doubtful.insert(
            doubtful.shape[1],
            name,
            [
                f"cluster {k} ({percent(p)})"
                for k, p in zip(member_rows, memberships[rows, member_rows], strict=True)
            ],
            allow_duplicates=True,
        )

    far = np.argsort(-to_numpy(forecaster.distances)[:-1] / cohort.lengths, kind="stable")
    far = far[: affordable(processes_of(model), model.state, cohort, _TESTED)]
    tested = outliers(parts_of(model), cohort, 0.05 * len(far) / len(cohort), 0, far, 1e-2)
    individuals, values = (
        table[table["outlier"]].sort_values("p_value") for table in vars(tested).values()
    )
    shown = values.iloc[:_UNUSUAL].drop(columns=["residual", "p_value", "outlier"])
    shown = shown.loc[:, (shown != "").any()]
    return {
        "rosters": rosters,
        "doubtful": doubtful,
        "outliers": individuals.index[: _LISTED // 10].tolist(),
        "n_outliers": len(individuals),
        "values": shown.rename(columns={"expected": "Expected"}).map(number),
        "n_values": len(values),
        "n_tested": len(far) if len(far) < len(cohort) else None,
    }


@torch.no_grad()
def forecasts(result: Selection, cohort: Panel, holdout: Holdout) -> Section | None:
    model = result.best
    patience = 3 if cohort.schema.has_many_outputs else 1  # A rare output needs many individuals.
    count = affordable(processes_of(model), model.state, cohort, _SCORED, patience)
    sample = sample_individuals(cohort, count)
    if not can_be_split(sample):
        return None
    folds, parts = make_folds(sample, holdout, 0), []
    for prediction, fold in zip(cross_validate(model, sample, folds), folds, strict=True):
        matched = match(prediction, fold.targets)
        guesses = {"model": matched.mixture.mean} | plain_forecasts(
            forecast_of(prediction).forecaster, matched.targets
        )
        errors = {name: np.sqrt(matched.squared_errors(guess)) for name, guess in guesses.items()}
        scores = pd.DataFrame(
            errors | {"covered": inside(*matched.widened(model.variance_scale).ranks, 0.95)}
        )
        parts.append(scores.groupby([matched.targets.output_index(), matched.targets.owner]).mean())
    means = pd.concat(parts).groupby(level=0).mean()
    table = pd.DataFrame(
        {
            "Measure": [str(cohort.schema.outputs[place]) for place in means.index],
            "This model": means["model"].map(lambda v: number(v, 3)),
            "Repeating the last value": means["last"].map(lambda v: number(v, 3)),
            "The cohort's average": means["mean"].map(lambda v: number(v, 3)),
            "Inside the 95% interval": means["covered"].map(percent),
        }
    )
    worse = [
        cohort.schema.outputs[j]
        for j in means.index[means["model"] >= means[["last", "mean"]].min(axis=1)]
    ]
    named = means.set_axis(table["Measure"])
    return {
        "table": table,
        "is_last": holdout == "last",
        "n_individuals": sum(len(fold.targets) for fold in folds),
        "worse": listed(worse) if worse else None,
        "is_overconfident": means["covered"].min() < 0.9,
        "by_output": skill_picture(named) if cohort.schema.has_many_outputs else None,
        "is_averaged": len(result.members) > 1,
        "picture": _examples(result, sample, folds[0]),
    }


@torch.no_grad()
def _curves_beyond_the_data(model: MagmaClust, cohort: Panel) -> Iterator[str]:
    """Name the typical curves that reach values which nobody had."""
    x = cohort.grid[evenly(np.arange(len(cohort.grid)), _POINTS * cohort.schema.n_outputs)]
    curves = bands(processes_of(model), model.state, None, torch.from_numpy(x), 0.95)[0]
    outputs = x[:, -1] * (cohort.schema.n_outputs > 1)
    for place in np.unique(outputs).astype(int):
        y, own = to_numpy(cohort.y)[cohort.output_index() == place], curves[:, outputs == place]
        excess = np.maximum(y.min() - own, own - y.max())
        excess[model.state.empty_clusters] = 0
        if excess.max() > _BEYOND * np.ptp(y):
            cluster, point = np.unravel_index(excess.argmax(), excess.shape)
            reason = " The model carries it on after its members have left." * (
                processes_of(model).hazard is not None
            )
            yield (
                f"The typical curve of cluster {cluster} reaches {number(own[cluster, point], 3)}, "
                f"but {cohort.schema.outputs[place]} was only seen from {_span(y.min(), y.max())}. "
                f"That part of it is extrapolation, and should not be read.{reason} If the scale "
                "has a floor or a ceiling, fit again with limits."
            )


def _span(low: Any, high: Any) -> str:
    if isinstance(low, float) and abs(low) < 1e-4 < 1 < high:  # Spare the reader an exponent.
        low = round(low, 4) + 0.0
    return f"{number(low)} to {number(high)}"


def _examples(result: Selection, sample: Panel, fold: Any) -> str | None:
    if sample.schema.n_inputs != 1:
        return None
    lengths = fold.observed.lengths
    ids = fold.observed.ids[evenly(np.flatnonzero(lengths >= np.median(lengths)), _EXAMPLES)]
    observed, targets, whole = (
        panel.individuals(panel.ids.get_indexer(ids))
        for panel in (fold.observed, fold.targets, sample)
    )
    output = pictures.leading_outputs(result.best)[0]
    observed = processes_of(result.best).until_last_visit(observed)
    with held_back():  # Of unusual individuals, which the report lists anyway.
        prediction = result.predict(observed, pictures.along(result.best, whole))
    return pictures.embedded(
        pictures.forecasts(prediction, ids, targets=targets, output=output), (4.5, 3), 2
    )
