"""What was fitted, as text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from html import escape
from typing import Any

import pandas as pd

from ..covariates.coding import ARGUMENTS
from ..diagnostics.differences import Differences
from ..events.event import Event
from ..fitting.stochastic_m_step import needs_mini_batches
from ..inference.processes import Processes
from ..inference.state import State
from ..likelihoods.transforms import Learnt
from .hyperparameters import hyperparameters
from .plain_language import (
    assumptions,
    cautions,
    changes,
    cluster_table,
    listed,
    nearness,
    overview,
)

MAIN_OPTIONS = (
    "n_clusters",
    "mean_kernel",
    "individual_kernel",
    "mean_params",
    "individual_params",
)
"""Those by which a summary or a table names a model."""
_LEADING = 4  # Of many outputs, those that are named.
_OTHER_OPTIONS = ("likelihood", "transform", "limits", "individual_scale", *ARGUMENTS)


def describe(name: str, options: dict[str, Any]) -> str:
    """Return the options, as a call."""
    texts = {
        key: value.get("module") or f"mc.{Event(**value)}"
        if isinstance(value, dict)
        else repr(value)
        for key, value in options.items()
    }
    shown = [*MAIN_OPTIONS, *(key for key in _OTHER_OPTIONS if options.get(key) is not None)]
    return f"{name}({', '.join(f'{key}={texts[key]}' for key in shown)})"


def summary(name: str, options: dict[str, Any], processes: Processes, state: State) -> str:
    """Return a paragraph in plain words, the clusters, and then the technical details."""
    if state.record is None:
        return f"{describe(name, options)}, not fitted"
    table = cluster_table(state, known_labels(processes)).to_string(index=False)
    parts = (
        textwrap.fill(_paragraph(options, processes, state), 100),
        table,
        details(name, options, processes, state),
    )
    return "\n\n".join(parts)


def summary_html(name: str, options: dict[str, Any], processes: Processes, state: State) -> str:
    """Return the same for a notebook, with the details folded away."""
    if state.record is None:
        return f"<p>{escape(summary(name, options, processes, state))}</p>"
    table = cluster_table(state, known_labels(processes)).to_html(index=False, border=0)
    return (
        f"<p>{escape(_paragraph(options, processes, state))}</p>{table}"
        "<details><summary>Technical details</summary>"
        f"<pre>{escape(details(name, options, processes, state))}</pre></details>"
    )


def details(name: str, options: dict[str, Any], processes: Processes, state: State) -> str:
    """Return the call that makes the model, how its fit ended, and its parameters."""
    record, course = state.fitted, "Trained outside `fit`, so convergence is not tracked"
    if record.history:
        outcome = "Converged" if record.converged else "Not converged"
        count, bound = len(record.history), record.history[-1]["elbo"]
        iterations = f"{count} iteration{'s' * (count > 1)}"
        course = f"{outcome} after {iterations}, at a log evidence of {bound:.2f} or more"
    table = hyperparameters(processes, record)
    is_hidden = table["parameter"].str.startswith("transform")
    if is_many := record.schema.has_many_outputs:
        is_hidden |= table["parameter"].str.match(r"(variance|correlation|prior_mean|likelihood)\[")
    lines = list(_parameter_lines(table[~is_hidden]))
    for output, (_, warp) in zip(record.schema.outputs, processes.individual.outcomes, strict=True):
        if isinstance(warp, Learnt) and not is_many:
            lines.append(f"On the learnt scale of {output}, {warp.in_words()}.")
    if is_many:
        lines.append(
            f"`hyperparameters()` has {is_hidden.sum():,} more, for outputs and their pairs."
        )
    if record.coefficients and needs_mini_batches(processes):
        lines.append("Standard errors are for the coefficients alone, with the kernels held.")
    return "\n".join(
        [describe(name, options), f"{course}; means on {len(state.inducing)} points", *lines]
    )


def known_labels(processes: Processes) -> list[Any]:
    return [] if processes.covariates is None else processes.covariates.labels


def _paragraph(options: dict[str, Any], processes: Processes, state: State) -> str:
    leading, schema = list(nearness(processes, state)), state.fitted.schema
    if schema.has_many_outputs and processes.n_clusters > 1:
        names = [schema.outputs[j] for j in Differences.of(processes, state).order[:_LEADING]]
        leading += [f"They differ most in {listed(names)}."]
    return " ".join(
        [overview(state), *leading, *assumptions(options, state), *changes(state), *cautions(state)]
    )


def _parameter_lines(table: pd.DataFrame) -> Iterator[str]:
    if "scale" in table:
        yield "Parameters, on the latent scale:"
    width = max(map(len, table["parameter"]), default=0)
    for (process, name), rows in table.groupby(["process", "parameter"], sort=False):
        text = ", ".join(f"{value:.4g}" for value in rows["value"].iloc[:100])
        if rows["id"].notna().any():
            low, median, high = rows["value"].quantile([0.05, 0.5, 0.95])
            text = f"{median:.4g} (median; 90% of individuals from {low:.4g} to {high:.4g})"
        yield f"{process:<10}  {name:<{width}}  {text}"
