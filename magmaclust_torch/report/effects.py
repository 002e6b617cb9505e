"""The report's section on covariates: a table, pictures, and odds ratios in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..covariates.coding import FORMULAS, Coding
from ..covariates.design import Design
from ..covariates.expressions import is_basis
from ..covariates.parsing import CovariateFormula
from ..data.columns import DATE, NUMBER
from ..data.panel import Panel
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.coefficients import with_causes
from ..model.plain_language import listed, number
from . import pictures

_MOST_SENTENCES, _MOST_PICTURES, _MOST_ROWS = 16, 4, 20
_DAYS = 365.25


def effects_section(model: MagmaClust, cohort: Panel, reference: Any) -> dict[str, Any] | None:
    covariates = processes_of(model).covariates
    if covariates is None or not (
        (coding := covariates.coding).formulas or processes_of(model).hazard
    ):
        return None
    data = None if model.state.fitted.coefficients else cohort
    table = model.coefficients(data, reference=reference, exponentiate=True)
    table = with_causes(table[table["part"].isin(FORMULAS) & (table["term"] != "Intercept")])
    if table.empty:
        return None
    odds, n_terms = table[table["part"] == "membership"], len(table)
    if is_cut := cohort.schema.has_many_outputs and n_terms > _MOST_ROWS:
        is_ratio = table["scale"].str.endswith("ratio")
        table = table.loc[
            ((table["estimate"] - is_ratio).abs() / table["se"]).nlargest(_MOST_ROWS).index
        ]
    cut = f"These are the {len(table)} clearest of {n_terms} terms; `coefficients` gives all."
    names = coding.formulas["membership"].columns[:_MOST_PICTURES] if len(odds) else ()
    shares = [lambda plot, ax, n=name: plot.membership(model, cohort, n, ax=ax) for name in names]
    return {
        "sentences": list(_odds_in_words(odds, coding, reference))[:_MOST_SENTENCES],
        "guide": " ".join([*[cut] * is_cut, *_guide(table, coding, reference)]),
        "table": _shown(table),
        "forest": None
        if is_cut
        else pictures.embedded(
            [lambda plot, ax: plot.coefficients(model, data, reference=reference, ax=ax)],
            (9, min(0.28 * len(table) + 2, 12)),
        ),
        "shares": pictures.embedded(shares, (4.5, 3), 2) if shares else None,
    }


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    is_ratio, is_known = table["scale"].str.endswith("ratio"), table["estimate"].notna()
    estimate, lower, upper = (table[name].map(_number) for name in ("estimate", "lower", "upper"))
    is_clear = (table["lower"] - is_ratio) * (table["upper"] - is_ratio) > 0
    columns = {
        "Term": table["term"],
        "Cluster": table["cluster"].astype("string").fillna("all"),
        "Measure": table["scale"].where(is_ratio, "shift"),
        "Estimate": estimate.where(is_known, "unknown"),
        "95% interval": (lower + " to " + upper).where(is_known, table.get("note")),
        "Clear effect": np.where(is_known, np.where(is_clear, "yes", "no"), "-"),
    }
    return pd.DataFrame(columns)


def _odds_in_words(odds: pd.DataFrame, coding: Coding, reference: Any) -> Iterator[str]:
    for row in odds[odds["estimate"].notna()].itertuples():
        design, formula = coding.designs["membership"], coding.formulas["membership"]
        if (contrast := _contrast(design, formula, row.term)) is None:
            continue
        words, steps = contrast
        estimate, lower, upper = (_number(v**steps) for v in (row.estimate, row.lower, row.upper))
        caveat = "" if not row.lower < 1 < row.upper else ", so there may be no difference"
        yield (
            f"The odds of being in cluster {row.cluster} rather than {reference} are {estimate} "
            f"times as high {words} (95% interval {lower} to {upper}{caveat})."
        )


def _contrast(design: Design, formula: CovariateFormula, term: str) -> tuple[str, float] | None:
    """Return what a term compares, and by how many units; None if it has no plain meaning."""
    (key, place), *others = dict(design.columns)[term]
    factor = formula.factors[key]
    uses = [
        keys for _, keys in design.columns for k, _ in keys
        if set(formula.factors[k].columns) & set(factor.columns)
    ]  # fmt: skip
    if others or is_basis(factor.node) or any([k for k, _ in keys] != [key] for keys in uses):
        return None
    if (labels := design.labels(factor)) is not None:
        first = labels[design.reference(factor)]
        return f"where {factor.columns[0]} is {labels[place]} as where it is {first}", 1
    if design.kinds.get(factor.name, NUMBER) != NUMBER:
        return f"for each year more of {factor.name}", _DAYS
    return f"for each unit more of {factor.name}", 1


def _guide(table: pd.DataFrame, coding: Coding, reference: Any) -> Iterator[str]:
    is_odds = table["part"] == "membership"
    if is_odds.any():
        yield f"An odds ratio above 1 makes that cluster likelier against cluster {reference}."
    if (is_hazard := table["part"] == "event").any():
        yield (
            "A hazard ratio above 1 makes the event come sooner. The association is the ratio for "
            "one unit more of the curve, on the model's scale; a baseline compares a cluster with "
            f"cluster {reference}, at the average time of the events and all else being equal."
        )
    if (table["scale"].str.endswith("ratio") & ~is_odds & ~is_hazard).any():
        yield "Any other ratio multiplies the measurement, or its odds, for one more unit."
    if (shifts := table["scale"].isin(["data", "latent"])).any():
        scale = ", on the model's transformed scale" * bool(
            (table["scale"][shifts] == "latent").any()
        )
        yield f"A shift is the change in the measurement for one more unit of the term{scale}."
    if table["term"].str.contains("[T.", regex=False).any():
        yield "A term such as arm[T.drug] compares that category with the first one."
    kinds = {name: kind for d in coding.designs.values() for name, kind in d.kinds.items()}
    if times := [name for name, kind in kinds.items() if kind != NUMBER]:
        yield f"In the table, a unit of {listed(times)} is one day."
    if any(len(keys) > 1 for design in coding.designs.values() for _, keys in design.columns):
        dates = [name for name, kind in kinds.items() if kind.startswith(DATE)]
        yield (
            "A term with a colon is how much one effect changes with the other. Alone, each of the "
            "two is then the effect where the other is 0, or at its first category."
        )
        if dates:
            yield f"For a date that is 1 January 1970; center({dates[0]}) moves it to the average."


def _number(value: float) -> str:
    return number(float(value), 3)
