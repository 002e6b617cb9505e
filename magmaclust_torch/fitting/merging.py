"""Merging clusters, at fixed parameters, in the order that costs the bound least."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.hyper_posterior import HyperPosterior
from ..core.sums import Sums
from ..runtime.ranks import Ranks

_BATCH_ENTRIES = 400_000  # Of the pairs compared in one call, so that they stay in the cache.
_DESERTED = 0.01  # Expected members below which a cluster is merged before all others.


def merge(memberships: Tensor, sums: Sums, n_clusters: int, ranks: Ranks) -> Tensor:
    """Join the two clusters whose union costs the bound least, until `n_clusters` are left."""
    precision, shift, counts = sums.precision.clone(), sums.shift.clone(), sums.counts.clone()
    memberships = memberships.clone()

    def worth(precision: Tensor, shift: Tensor, counts: Tensor, memberships: Tensor) -> Tensor:
        (certainty,) = ranks.total(torch.xlogy(memberships, memberships).sum(0))
        return (
            HyperPosterior(precision, shift).log_normaliser
            + torch.xlogy(counts, counts)
            - certainty
        )

    def gains(i: Tensor, j: Tensor) -> Tensor:
        pooled = memberships[:, i] + memberships[:, j]
        union = worth(
            precision[i] + precision[j], shift[i] + shift[j], counts[i] + counts[j], pooled
        )
        # Empty clusters go first, so that those that remain have members.
        return (
            union
            - separately[i]
            - separately[j]
            + 1e12 * (torch.minimum(counts[i], counts[j]) < _DESERTED)
        )

    separately = worth(precision, shift, counts, memberships)
    alive = list(range(len(counts)))
    table = separately.new_full((len(separately), len(separately)), -torch.inf)
    index = torch.arange(len(separately), device=separately.device)
    if len(alive) > n_clusters:
        pairs = torch.triu_indices(len(separately), len(separately), 1, device=separately.device)
        entries = max(precision[0].numel(), int(ranks.gather(len(memberships)).max()))
        for i, j in pairs.split(max(_BATCH_ENTRIES // entries, 1), dim=1):
            table[i, j] = gains(i, j)
    while len(alive) > n_clusters:
        kept, gone = divmod(
            int(table.nan_to_num(-1e300, neginf=-torch.inf).argmax()), len(separately)
        )
        alive.remove(gone)
        for term in (precision, shift, counts, memberships.T):
            term[kept] += term[gone]
        one = index[kept, None]
        separately[one] = worth(precision[one], shift[one], counts[one], memberships[:, one])
        table[gone], table[:, gone], table[:, kept] = -torch.inf, -torch.inf, -torch.inf
        others = index[[cluster for cluster in alive if cluster != kept]]
        table[kept, others] = gains(one, others)
    return memberships[:, alive]
