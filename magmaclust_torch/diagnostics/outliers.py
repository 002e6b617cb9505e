"""Individuals and observations that no cluster explains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc, ndtr, ndtri

from ..data.panel import Panel
from ..data.sampling import by_level
from ..fitting.cross_fitting import CrossFit
from ..fitting.model_parts import ModelParts
from ..inference.state import State, checksums_of
from ..prediction.forecaster import Forecaster, affordable
from ..prediction.quantile_residuals import residuals
from ..runtime.arrays import to_numpy
from ..runtime.warn import warn

_SUSPECT = 0.01  # The tail of a distance, which is at hand, below which residuals are worked out.
_FALSE_ALARM = 1e-3  # The chance of a warning about a batch from the model, whatever its size.
# Real people differ in variability, and a variance is only estimated. So an outlier must be too
# far even for this many times the model's variance.
_LATITUDE = 3.0
_MOST_WILD = 5  # Values of one individual that are set aside in turn.
_NAMED = 5  # IDs in a warning.
_MANY = 1000  # Individuals among whom one hardly pulls a mean.
_FOLDS = 5  # Of a training cohort. Each takes a pass over it, and the means keep 80% of their data.


@dataclass(frozen=True)
class Outliers:
    """The result of `MagmaClust.outliers`.

    In both tables, `p_value` is a tail probability that is uniform on data from the model, and
    `outlier` marks those below `level` divided by the number of rows.

    Attributes:
        individuals: A row for each ID, with its likeliest `cluster` and its `distance`: the root
            mean square of its residuals, which is about 1 for a typical member.
        observations: A row for each observation, with the mean `expected` from the individual's
            other observations but for outliers, and the `residual` in standard normal units.
    """

    individuals: pd.DataFrame
    observations: pd.DataFrame

    def __repr__(self) -> str:
        parts = []
        for name, table in vars(self).items():
            marked = table[table["outlier"]].drop(columns="outlier").sort_values("p_value")
            parts.append(f"{len(marked)} of {len(table):,} {name} are outliers.")
            if len(marked):
                parts.append(marked.head(10).to_string(index=name == "individuals") + "\n")
        return "\n".join(parts).rstrip()


def outliers(
    parts: ModelParts,
    cohort: Panel,
    level: float,
    seed: int,
    tested: np.ndarray | None = None,
    tolerance: float = Forecaster.tolerance,
) -> Outliers:
    """Test a cohort's individuals, or those at the positions `tested`, and their observations."""
    positions = np.arange(len(cohort)) if tested is None else np.sort(tested)
    few = cohort if tested is None else cohort.individuals(positions)
    limit = -ndtri(level / len(few.y) / 2)
    clusters, squares = np.zeros(len(few), dtype=int), np.zeros(len(few))
    expected, scores = np.zeros((2, len(few.y)))
    for turn, (is_judged, state) in enumerate(_judges(parts, cohort)):
        if not (chosen := is_judged[positions]).any():
            continue
        group, rows = few.individuals(np.flatnonzero(chosen)), chosen[few.owner]
        forecaster = Forecaster(parts.processes, state, group, group.ids).roughly(tolerance)
        in_order = residuals(forecaster.classify(), in_order=True)
        clusters[chosen] = to_numpy(forecaster.log_memberships).argmax(1)
        squares[chosen] = _squares(group, in_order.scores(seed + turn))
        expected[rows], scores[rows] = _left_out(forecaster, state, limit, seed + turn)
    individuals = {
        "cluster": clusters,
        "distance": np.sqrt(squares / few.lengths),
        **_tested(chdtrc(few.lengths, squares), level),
    }
    observations = {
        "expected": expected,
        "residual": scores,
        **_tested(2 * ndtr(-np.abs(scores)), level),
    }
    marked = parts.processes.read(few, training=False).to_frame()
    return Outliers(
        pd.DataFrame(individuals, index=few.ids),
        pd.concat([marked, pd.DataFrame(observations)], axis=1),
    )


def _judges(parts: ModelParts, cohort: Panel) -> Iterator[tuple[np.ndarray, State]]:
    """Yield (M,) marks on some individuals, with means that have not been pulled towards them."""
    record = parts.state.fitted
    is_whole = len(cohort) == parts.state.n_individuals > 1 and record.ids.equals(cohort.ids)
    is_training = is_whole and np.allclose(record.checksums or np.nan, checksums_of(cohort), 1e-12)
    is_dear = affordable(parts.processes, parts.state, cohort, _MANY) < _MANY
    if not is_training or (len(cohort) > _MANY and is_dear):
        yield np.ones(len(cohort), dtype=bool), parts.state
        return
    cross_fit, folds = CrossFit(parts, cohort), np.empty(len(cohort), dtype=int)
    order = by_level(cohort)
    labels = to_numpy(parts.state.memberships).argmax(1)
    folds[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(cohort)) % _FOLDS
    for fold in np.unique(folds):
        yield folds == fold, cross_fit.without(folds == fold)


@torch.no_grad()
def warn_of_out_of_distribution(forecaster: Forecaster, state: State) -> None:
    """Name the individuals, already classified or forecast, who are like no cluster."""
    if (cohort := forecaster.cohort) is None:
        return
    distances = to_numpy(forecaster.distances)[forecaster.observed]
    suspects = np.flatnonzero(chdtrc(cohort.lengths, distances / _LATITUDE) < _SUSPECT)
    if not len(suspects):
        return
    few = cohort.detached().individuals(suspects)
    again = Forecaster(forecaster.processes, state, few, few.ids).roughly()
    scores = residuals(again, in_order=True).scores(None)
    latitude = _LATITUDE * max(state.fitted.variance_scale, 1)
    tails = chdtrc(few.lengths, _squares(few, scores) / latitude)
    order = np.argsort(tails, kind="stable")
    if names := few.ids[order[tails[order] < _FALSE_ALARM / len(cohort)]].tolist():
        more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
        warn(
            f"No cluster fits {cohort.schema.id} {', '.join(map(repr, names[:_NAMED]))}{more}, so "
            "their memberships and forecasts are not to be trusted. Check their values and units; "
            "`model.outliers(data)` shows which observations are at fault."
        )


def _left_out(
    forecaster: Forecaster, state: State, limit: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (T,) forecasts from each individual's other observations, and the residuals.

    A residual past the `limit` would spoil its neighbours', so those are found again without it.
    """
    left_out = residuals(forecaster, in_order=False)
    cohort = left_out.cohort
    expected, scores, rows = *np.zeros((2, len(cohort.y))), np.arange(len(cohort.y))
    for _ in range(_MOST_WILD):
        expected[rows], scores[rows] = (
            to_numpy((mixture := left_out.mixture).mean),
            left_out.scores(seed),
        )
        scored = left_out.cohort
        # Scores stop where tail probabilities underflow, and there the plain error decides.
        error = np.abs(to_numpy(scored.y) - expected[rows]) / to_numpy(
            mixture.variance.sqrt() + 1e-300
        )
        size = np.abs(scores[rows]) + 1e-9 * np.log1p(error)
        worst = np.maximum.reduceat(size, scored.starts)[scored.owner]
        if not len(rows := rows[(worst > limit) & (size < worst)]):
            break
        rest = cohort.rows(rows)
        again = Forecaster(forecaster.processes, state, rest, rest.ids)
        left_out = residuals(again.roughly(forecaster.tolerance), in_order=False)
    return expected, scores


def _squares(cohort: Panel, scores: np.ndarray) -> np.ndarray:
    return np.add.reduceat(np.square(scores), cohort.starts)


def _tested(p_values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    return {"p_value": p_values, "outlier": p_values < level / len(p_values)}
