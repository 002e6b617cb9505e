"""What was fitted, as text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..data.arrays import to_numpy
from ..diagnostics.classification import by_cluster
from ..inference.state import State
from ..processes.covariates import ARGUMENTS
from ..processes.processes import Processes
from .hyperparameters import hyperparameters

MAIN_OPTIONS = (
    "n_clusters",
    "mean_kernel",
    "individual_kernel",
    "mean_params",
    "individual_params",
)
"""Those by which a summary or a table names a model."""
_OTHER_OPTIONS = ("likelihood", "transform", "limits", "individual_scale", *ARGUMENTS)


def describe(name: str, options: dict[str, Any]) -> str:
    """Return the options, as a call."""
    texts = {
        key: value["module"] if isinstance(value, dict) else repr(value)
        for key, value in options.items()
    }
    shown = [*MAIN_OPTIONS, *(key for key in _OTHER_OPTIONS if options.get(key) is not None)]
    return f"{name}({', '.join(f'{key}={texts[key]}' for key in shown)})"


def summary(title: str, processes: Processes, state: State) -> str:
    """Return a few lines on the cohort, the clusters, the parameters and convergence."""
    record = state.record
    if record is None:
        return f"{title}, not fitted"
    memberships = to_numpy(state.memberships)
    clusters = by_cluster(memberships, to_numpy(state.sums.proportions)).reset_index()
    clusters = clusters.rename(columns={"average_probability": "certainty"})
    clusters = clusters[["cluster", "size", "proportion", "certainty"]]
    if record.history:
        outcome = "Converged" if record.converged else "Not converged"
        count, bound = len(record.history), record.history[-1]["elbo"]
        course = f"{outcome} after {count} iterations, ELBO {bound:.2f}"
    else:
        course = "Trained outside `fit`, so convergence is not tracked"
    scale = record.variance_scale
    widening = [f"Forecast variances are multiplied by {scale:.3g}"] if scale != 1 else []
    outputs, inputs = (
        ", ".join(map(str, names)) for names in (record.schema.outputs, record.schema.inputs)
    )
    return "\n".join(
        [
            title,
            f"{outputs} against {inputs}: {len(record.ids)} individuals, means on "
            f"{len(state.inducing)} points",
            f"{course}; mean certainty of membership {memberships.max(1).mean():.3f}",
            *widening,
            "",
            clusters.to_string(index=False, float_format="{:.3f}".format, na_rep="-"),
            "",
            *_parameter_lines(hyperparameters(processes, record)),
        ]
    )


def _parameter_lines(table: pd.DataFrame) -> Iterator[str]:
    if "scale" in table:
        yield "Parameters, on the latent scale:"
    width = int(table["parameter"].str.len().max())
    for (process, name), rows in table.groupby(["process", "parameter"], sort=False):
        text = ", ".join(f"{value:.4g}" for value in rows["value"].iloc[:100])
        if rows["id"].notna().any():
            low, median, high = rows["value"].quantile([0.05, 0.5, 0.95])
            text = f"{median:.4g} (median; 90% of individuals from {low:.4g} to {high:.4g})"
        yield f"{process:<10}  {name:<{width}}  {text}"
