"""Values that users give for each individual: labels, memberships and log weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..runtime.arrays import as_float64, to_numpy
from .ids import as_index, factorize
from .panel import Panel


def read_memberships(supplied: Any, ids: pd.Index, n_clusters: int, argument: str) -> Tensor:
    """Return (M, K) memberships from a label or a row of probabilities for each individual."""
    values = _aligned(supplied, ids, argument)
    if values.ndim == 1:
        return torch.from_numpy(
            np.eye(n_clusters)[_cluster_numbers(values, ids, n_clusters, argument)]
        )
    table = _table(values, ids, n_clusters, argument).detach()
    totals = table.sum(1, keepdim=True)
    _refuse(
        ~((table >= 0).all(1) & ((totals[:, 0] - 1).abs() < 0.02)),
        ids,
        f"`{argument}` must hold probabilities that add up to 1",
    )
    return table / totals


def observed_rows(table: Any, cohort: Panel, argument: str) -> Any:
    """Drop from an array with a row for everybody those who have no observations."""
    if table is None or len(cohort.everybody) == len(cohort):
        return table
    return _aligned(table, cohort.everybody, argument)[cohort.everybody.get_indexer(cohort.ids)]


def read_log_weights(
    supplied: Any, ids: pd.Index, n_clusters: int, device: torch.device
) -> Tensor | None:
    """Return normalised log weights (M, K), keeping their graph."""
    if supplied is None:
        return None
    table = _table(_aligned(supplied, ids, "log_weights"), ids, n_clusters, "log_weights")
    table = table.to(device).log_softmax(1)
    _refuse(table.isnan().any(1), ids, "`log_weights` must be numbers or -inf, at least one finite")
    return table


def _aligned(table: Any, ids: pd.Index, argument: str) -> Tensor | np.ndarray:
    """Order by ID what is indexed by ID; anything else must follow `ids` already."""
    if isinstance(table, Mapping):
        table = pd.Series(list(table.values()), index=as_index(list(table)))
    if isinstance(table, pd.Series | pd.DataFrame):
        if not table.index.is_unique:
            raise ValueError(f"`{argument}` lists an ID twice. Give one entry for each individual.")
        rows = table.index.get_indexer(ids)
        _refuse(rows < 0, ids, f"`{argument}` must be indexed by ID, with an entry for everybody")
        return table.to_numpy()[rows]
    values = table if isinstance(table, Tensor) else np.asarray(table)
    if values.ndim == 0 or len(values) != len(ids):
        raise ValueError(
            f"`{argument}` has shape {tuple(values.shape)}, but there are {len(ids)} individuals. "
            "Give one entry for each, in the order of `cohort.ids`, or index it by ID."
        )
    return values


def _table(values: Tensor | np.ndarray, ids: pd.Index, n_clusters: int, argument: str) -> Tensor:
    if tuple(values.shape) != (len(ids), n_clusters):
        raise ValueError(
            f"`{argument}` has shape {tuple(values.shape)}. It needs ({len(ids)}, {n_clusters}): a "
            "row for each individual and a column for each cluster."
        )
    return as_float64(values, argument)


def _cluster_numbers(labels: Any, ids: pd.Index, n_clusters: int, argument: str) -> np.ndarray:
    """Keep labels 0..K-1 as they are; number any others in sorted order."""
    codes, distinct = factorize(labels)
    _refuse(codes < 0, ids, f"`{argument}` needs a label for everybody")
    if set(distinct) <= set(range(n_clusters)):
        return distinct.to_numpy().astype(int)[codes]
    if len(distinct) > n_clusters or (argument != "init" and len(distinct) < n_clusters):
        raise ValueError(
            f"`{argument}` has the {len(distinct)} labels {distinct[:10].tolist()}, but the model "
            f"has {n_clusters} clusters. Use the labels 0 to {n_clusters - 1}, or change "
            "`n_clusters`."
        )
    return codes


def _refuse(faults: Tensor | np.ndarray, ids: pd.Index, rule: str) -> None:
    if faults.any():
        first = (to_numpy(faults) if isinstance(faults, Tensor) else faults).argmax()
        raise ValueError(f"{rule}; that fails for individual {ids[[first]].tolist()[0]!r}.")
