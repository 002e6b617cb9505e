"""What a fitted model says, in the plain words that its summary and its report share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.schema import Schema
from ..diagnostics.classification import by_cluster
from ..diagnostics.differences import Differences
from ..inference.processes import Processes
from ..inference.state import State
from ..likelihoods.family import Family
from ..likelihoods.options import FAMILIES
from ..runtime.arrays import to_numpy

CLEAR = 0.8
"""The probability from which an individual's cluster counts as clear."""

# Of the least of the clusters' average probabilities; Nagin (2005) asks for 0.7.
_VERDICTS = (
    (0.9, "The clusters are easy to tell apart."),
    (0.7, "The clusters overlap somewhat."),
    (0.0, "The clusters overlap so much that an individual's cluster says little."),
)
_NEAR = 0.5  # In standard deviations of the members.
_SCALES = {
    "sqrt": "is modelled on the square-root scale",
    "log": "is modelled on the log scale",
    "logit": "is modelled as a share of its range",
    "learnt": "is modelled on a power scale learnt from the data",
    "quantile": "is modelled by the normal scores of its ranks",
}
_COVARIATES = {
    "membership": "The chance of each cluster depends on {}.",
    "effects": "The values are shifted by {}.",
    "cluster_effects": "Each cluster responds in its own way to {}.",
    "weights": "Individuals are weighted by {}.",
    "labels": "Where {} gives an individual's cluster, that is held fixed.",
    "nested_in": "Standard errors allow for individuals with the same {} being alike.",
}
_ONE_CLUSTER = {"membership": "", "labels": "", "cluster_effects": _COVARIATES["effects"]}


def overview(state: State) -> str:
    """Say what was fitted, and how clearly it sorts the individuals."""
    schema, count = state.fitted.schema, len(state.counts)
    data = (
        f"The model describes {outputs_in_words(schema)} against {listed(schema.inputs)} in "
        f"{state.n_individuals:,} individuals."
    )
    if count == 1:
        return f"{data} It takes them as one cluster, around one typical curve."
    memberships = to_numpy(state.memberships)
    sorted_into = f"{data} It sorts them into {count} clusters, each with its own typical curve."
    if not len(memberships):
        return sorted_into
    if len(np.unique(memberships.argmax(1))) == 1:
        return f"{data} It was given {count} clusters, but puts everybody in one."
    surest = memberships.max(1)
    least = by_cluster(memberships, to_numpy(state.sums.proportions))["average_probability"].min()
    verdict = next(text for floor, text in _VERDICTS if least >= floor)
    return (
        f"{sorted_into} On average, an individual belongs to its likeliest cluster with a "
        f"probability of {percent(surest.mean())}, and for {percent((surest >= CLEAR).mean())} of "
        f"them that probability is {CLEAR:.0%} or more. {verdict}"
    )


def nearness(processes: Processes, state: State) -> Iterator[str]:
    """Say so if the clusters' curves mostly coincide, however surely individuals are sorted."""
    full = np.setdiff1d(range(len(state.counts)), state.empty_clusters)
    if len(full) < 2:
        return
    gaps = np.ptp(Differences.of(processes, state).standardised[full], axis=0)
    if np.median(gaps, 1).max() < _NEAR:
        yield (
            f"Over most of the range of {state.fitted.schema.inputs[0]}, the clusters' curves "
            "nearly coincide: they differ by less than half the spread of their members."
        )


def cluster_table(state: State, labels: list[Any]) -> pd.DataFrame:
    """Return a row of text for each cluster; `labels` are the known names of the first ones."""
    table = by_cluster(to_numpy(state.memberships), to_numpy(state.sums.proportions))
    columns = {
        "Cluster": table.index,
        "Members": table["size"].map("{:,}".format),
        "Share": table["proportion"].map(percent),
        "Certainty": table["average_probability"].map(percent),
    }
    if labels and labels != list(table.index):
        columns["Label"] = [*map(str, labels), *["-"] * (len(table) - len(labels))]
    return pd.DataFrame(columns).reset_index(drop=True)


def assumptions(options: dict[str, Any], state: State) -> Iterator[str]:
    """Say what the model takes into account beyond the paper's."""
    settings = [
        {
            key: _for_output(key, options.get(key), j)
            for key in ("likelihood", "transform", "limits")
        }
        for j in range(state.fitted.schema.n_outputs)
    ]
    yield from outcome_sentences(state.fitted.schema, settings)
    if options.get("individual_scale"):
        yield "Some individuals vary more than others."
    texts = _COVARIATES | (_ONE_CLUSTER if len(state.counts) == 1 else {})
    yield from (text.format(options[key]) for key, text in texts.items() if text and key in options)
    if event := options.get("event"):
        drivers = [
            "time",
            *["the cluster"] * (len(state.counts) > 1),
            *["the current value of the curve"] * event["association"],
            *filter(None, [event["effects"]]),
        ]
        yield f"The hazard of {event['status']} depends on {listed(drivers)}."
        if event["association"]:
            yield "A typical curve is the one that individuals would have followed had none left."
    if (scale := state.fitted.variance_scale) != 1:
        yield f"Forecast variances are multiplied by {scale:.3g}, to keep the intervals honest."


def changes(state: State) -> Iterator[str]:
    """Say what `refit` has changed, if that made the model."""
    if (changed := state.fitted.changes) is None:
        return
    left = f", and {changed['n_left']:,} left" * (changed["n_left"] > 0)
    yield f"Since the earlier fit, {changed['n_joined']:,} individuals joined{left}."
    if len(state.counts) > 1:
        before, after = (
            listed(f"{share:.1%}" for share in shares)
            for shares in (changed["proportions"], state.sums.proportions.tolist())
        )
        yield (
            f"Of the {changed['n_kept']:,} in both fits, {changed['n_moved']:,} moved to another "
            f"cluster. The shares went from {before} to {after}."
        )


def cautions(state: State) -> Iterator[str]:
    """Say what is wrong with the fit itself."""
    if state.fitted.history and not state.fitted.converged:
        yield "The fit was stopped before it had settled, so these results may still change."
    if empty := state.empty_clusters:
        yield f"Nobody is in cluster {listed(empty, 'or')}: another number would suit better."


def outputs_in_words(schema: Schema) -> str:
    return f"{schema.n_outputs} outputs" if schema.has_many_outputs else listed(schema.outputs)


def outcome_sentences(schema: Schema, settings: list[dict[str, Any]]) -> Iterator[str]:
    """Say what each output's options mean; of many outputs, once for all that are alike."""
    groups: dict[Any, list[Any]] = {}
    for name, options in zip(schema.outputs, settings, strict=True):
        if traits := tuple(outcome_traits(**options)):
            groups.setdefault((traits, schema.has_many_outputs or name), []).append(name)
    for (traits, _), names in groups.items():
        who = "Each output" if len(names) == schema.n_outputs else f"Each of {listed(names)}"
        yield f"{who if len(names) > 1 else names[0]} {listed(traits)}."


def outcome_traits(
    likelihood: Any = None, transform: Any = None, limits: Any = None
) -> Iterator[str]:
    """Yield what the options of one output say of it."""
    if transform is not None:
        yield _SCALES.get(str(transform), "is modelled on a transformed scale")
    if description := FAMILIES.get(str(likelihood), Family).description:
        yield description
    for name, limit in zip(("floor", "ceiling"), limits or (None, None), strict=True):
        if limit is not None:
            yield f"has a {name} at {limit:g}"


def percent(share: float) -> str:
    """Never round a doubt away."""
    if np.isnan(share):
        return "-"
    return (
        "over 99%"
        if 0.995 <= share < 1 - 1e-9
        else "under 1%"
        if 1e-9 < share < 0.005
        else f"{share:.0%}"
    )


def number(value: Any, digits: int = 4) -> str:
    """Round for a reader, and never to an exponent in the usual range."""
    if not isinstance(value, float):
        return str(value).removesuffix(" 00:00:00")
    if value and not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return np.format_float_positional(
        value, max(digits, len(f"{abs(value):.0f}")), fractional=False, trim="-"
    )


def listed(names: Any, last: str = "and") -> str:
    *others, final = map(str, names)
    return f"{', '.join(others)} {last} {final}" if others else final


def _for_output(key: str, value: Any, place: int) -> Any:
    is_list = isinstance(value, list) and (
        key != "limits" or any(isinstance(v, list) for v in value)
    )
    return value[place] if is_list else value
