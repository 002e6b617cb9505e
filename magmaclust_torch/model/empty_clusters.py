"""A fitted model with further clusters that have no members, and so with the same bound."""

from __future__ import annotations

import torch
from torch import Tensor

from ..inference.sums import TERMS
from .magmaclust import MagmaClust


def copy_with_empty_clusters(fitted: MagmaClust, larger: MagmaClust) -> None:
    """Give all that `fitted` has learnt to a model that differs from it in its size alone."""
    values, extra = fitted.state_dict(), larger.n_clusters - fitted.n_clusters

    def extended(table: Tensor) -> Tensor:
        return torch.cat([table, table[:1].expand(extra, *table.shape[1:])])

    for name in (f"state.{term}" for term in TERMS):
        values[name] = torch.cat(
            [values[name], values[name].new_zeros(extra, *values[name].shape[1:])]
        )
    values["state.memberships"] = torch.nn.functional.pad(values["state.memberships"], (0, extra))
    # What differs by cluster, the new ones take from the first.
    names = [name for name in ("state.factor", "state.prior") if len(values[name]) > 1]
    names += [f"mean_process.regression.{part}" for part in ("membership", "cluster_effects")]
    for process in ("mean_process", "individual_process"):
        names += [f"{process}.offsets"] * (getattr(fitted, process).sharing == "cluster")
    larger.load_state_dict(values | {n: extended(values[n]) for n in names if n in values})
