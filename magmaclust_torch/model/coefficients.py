"""The table of coefficients as users ask for it: against any cluster, and as ratios."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..covariates.coding import SHIFTS
from ..data.ids import from_json
from ..data.panel import Panel
from ..events.status import cause_label
from ..fitting.model_parts import ModelParts
from ..inference.processes import Processes
from ..runtime.checks import check_choice, is_count
from .standard_errors import Estimate, from_data

_COLUMNS = ["part", "term", "cluster", "estimate", "se", "lower", "upper"]
_SCALES = {"membership": "log odds", "event": "log hazard ratio", "proportions": "share"}


def coefficient_table(
    model: ModelParts, cohort: Panel | None, reference: Any, exponentiate: bool
) -> pd.DataFrame:
    """Return the table that was kept or, given the training `cohort`, work it out."""
    check_choice("exponentiate", exponentiate, (True, False))
    kept, reference = model.state.fitted.coefficients, cluster_number(model.processes, reference)
    if cohort is None and kept is None:
        raise ValueError(
            "The model holds no standard errors: only a converged `fit` with covariates keeps "
            "them. Pass the training data, as in `model.coefficients(data)`."
        )
    rows = [Estimate(*row) for row in kept or ()] if cohort is None else from_data(model, cohort)
    table = pd.DataFrame(rows := _against(rows, reference), columns=Estimate._fields)
    table, notes = table[_COLUMNS].astype({"cluster": "Int64"}), table["note"]
    if model.processes.hazard is not None:
        table["cause"] = pd.Series([from_json(row.cause) for row in rows], dtype=object)
    is_latent = model.processes.individual.outcomes.are_latent
    if is_latent or exponentiate:
        usual = "latent" if is_latent else "data"
        table["scale"] = table["part"].map(lambda part: _SCALES.get(part, usual))
    if exponentiate:
        _exponentiate(table, model)
    return table.assign(note=notes) if notes.any() else table


def cluster_number(processes: Processes, reference: Any) -> int:
    """Return the number of the cluster that has this number or known label."""
    count, covariates = processes.n_clusters, processes.covariates
    labels = [] if covariates is None else list(map(from_json, covariates.labels))
    if is_count(reference, 0) and reference < count:
        return int(reference)
    if reference in labels:
        return labels.index(reference)
    raise ValueError(f"`reference` must be a cluster, from 0 to {count - 1}, not {reference!r}.")


def _against(rows: list[Estimate], reference: int) -> list[Estimate]:
    """Keep the log odds against one cluster. Those against a higher one are kept reversed."""
    odds = [row for row in rows if row.part == "membership" or _is_baseline(row)]
    chosen = [
        row._replace(
            cluster=row.reference, estimate=-row.estimate, lower=-row.upper, upper=-row.lower
        )
        for row in odds
        if row.cluster == reference
    ] + [row for row in odds if row.reference == reference]
    if len(chosen) < sum(row.reference == 0 for row in odds):
        raise ValueError(
            "This model was saved with its log odds against cluster 0 alone. Pass the training "
            "data, as in `model.coefficients(data, reference=1)`."
        )
    parts = list(dict.fromkeys(row.part for row in rows))
    others = [row for row in rows if row.part != "membership" and not _is_baseline(row)]
    return sorted(others + chosen, key=lambda row: parts.index(row.part))


def _is_baseline(row: Estimate) -> bool:
    return row.part == "event" and row.cluster is not None


def _exponentiate(table: pd.DataFrame, model: ModelParts) -> None:
    """Turn the logarithms of ratios into ratios, with standard errors by the delta method."""
    ratios = pd.Series(np.where(table["part"] == "membership", "odds ratio", ""))
    ratios[(ratios != "") & (table["term"] == "Intercept")] = "odds"
    ratios[table["part"] == "event"] = "hazard ratio"
    outputs = model.state.fitted.schema.outputs
    for output, outcome in zip(outputs, model.processes.individual.outcomes, strict=True):
        is_its = table["term"].str.endswith(f" [{output}]") | (len(outputs) == 1)
        ratios[table["part"].isin(SHIFTS) & is_its] = outcome.ratio_name
    rows, ends = ratios != "", ["estimate", "lower", "upper"]
    with np.errstate(over="ignore"):
        table.loc[rows, ends] = np.exp(table.loc[rows, ends])
    table.loc[rows, "se"] = (table["se"] * table["estimate"]).fillna(np.inf)
    table.loc[rows, "scale"] = ratios


def with_causes(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the cause in each term of an event, if there are several."""
    if "cause" not in table or table["cause"].nunique() < 2:
        return table
    named = table["term"] + " (" + table["cause"].map(cause_label) + ")"
    return table.assign(term=named.where(table["part"] == "event", table["term"]))
