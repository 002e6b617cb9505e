"""Cohorts as PyTorch datasets, for `partial_fit` from a `DataLoader`."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch.utils.data import Dataset

from .cohort import Cohort, Data, as_panel
from .panel import Panel


class CohortDataset(Dataset[Cohort]):
    """A dataset whose items are individuals, each a `Cohort` of one. Use it with `collate`.

    Args:
        data: A cohort, or a frame with the columns ID, Input and Output.

    Examples:
        >>> import magmaclust_torch as mc
        >>> len(mc.CohortDataset(mc.simulate()))
        50
    """

    def __init__(self, data: Data) -> None:
        self._cohort = as_panel(data).detached()

    def __len__(self) -> int:
        return len(self._cohort)

    def __getitem__(self, index: int) -> Cohort:
        return self.__getitems__([operator.index(index)])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[Cohort]:
        """Fetch a whole batch at once, as `DataLoader` does where it can."""
        # A sampler that draws with replacement may repeat an individual; it counts once.
        return [Cohort(self._cohort.individuals(np.unique(np.asarray(indices))))]


def collate(items: Sequence[Data]) -> Cohort:
    """Join cohorts or frames of different individuals into one; a `collate_fn` for `DataLoader`.

    Args:
        items: Cohorts or frames, with no individual in two of them.

    Returns:
        One cohort of them all.

    Examples:
        >>> import magmaclust_torch as mc
        >>> from torch.utils.data import DataLoader
        >>> dataset = mc.CohortDataset(mc.simulate())
        >>> [len(batch) for batch in DataLoader(dataset, 20, collate_fn=mc.collate)]
        [20, 20, 10]
    """
    if not items:
        raise ValueError("There is nothing to collate. Pass at least one cohort or frame.")
    first = as_panel(items[0])
    if len(items) == 1:
        return Cohort(first)
    cohorts = [first, *(as_panel(item, first.schema) for item in items[1:])]
    ids = first.ids.append([cohort.ids for cohort in cohorts[1:]])
    if ids.has_duplicates:
        raise ValueError(
            f"Individual {ids[ids.duplicated()][:1].tolist()[0]!r} is in two items of one batch. "
            "Give each individual an ID of its own, and keep its observations in one item."
        )
    variances = [cohort.noise_variance for cohort in cohorts if cohort.noise_variance is not None]
    if len(variances) not in (0, len(cohorts)):
        raise ValueError("Only some items have a noise variance. Give it for all or for none.")
    sides = [
        torch.zeros(len(cohort.y), dtype=torch.int8, device="cpu")
        if cohort.censoring is None
        else cohort.censoring
        for cohort in cohorts
    ]
    joined = Panel(
        first.schema,
        ids.repeat(np.concatenate([cohort.lengths for cohort in cohorts])),
        torch.cat([cohort.x for cohort in cohorts]),
        torch.cat([cohort.y for cohort in cohorts]),
        torch.cat(variances) if variances else None,
        torch.cat(sides),
        roster=None
        if first.roster is None
        else first.roster.append([c.everybody for c in cohorts[1:]]),
        columns=_stacked([c.columns for c in cohorts], [len(c.y) for c in cohorts]),
        arrival=None
        if first.arrival is None
        else np.concatenate([np.argsort(c.as_given()) for c in cohorts]),
    )
    idle = [cohort.unmeasured for cohort in cohorts if cohort.unmeasured is not None]
    joined.unmeasured = pd.concat(idle) if idle else None
    return Cohort(joined)


def _stacked(tables: list[pd.DataFrame | None], sizes: list[int]) -> pd.DataFrame | None:
    if all(table is None for table in tables):
        return None
    pairs = zip(tables, sizes, strict=True)
    return pd.concat(
        [pd.DataFrame(index=range(n)) if table is None else table for table, n in pairs]
    )
