"""How clearly a model sorts individuals: the figures that trajectory studies report."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ..inference.state import State
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.warn import warn

# Under either, a cluster's mean is mostly chance, and it seldom comes back in another cohort.
_TINY_SHARE, _TINY_SIZE = 0.02, 5
_SAME = 0.05  # A mean change of memberships under which equal IDs are the training individuals.


@dataclass(frozen=True)
class Diagnostics:
    """The result of `MagmaClust.diagnostics`.

    Attributes:
        clusters: A row for each cluster. `size` counts those for whom it is the likeliest, `share`
            is their fraction, and `proportion` the model's. `average_probability` is their mean
            probability of it, and `odds` the odds of correct classification. After resampling,
            `stability` is the fraction of refits in which it came back, and `jaccard` its mean
            overlap with the most similar cluster of a refit.
        overall: `individuals`, relative `entropy`, `average_probability` and the `smallest` share.
    """

    clusters: pd.DataFrame
    overall: pd.Series

    def __repr__(self) -> str:
        whole = self.overall
        return (
            f"{self.clusters.to_string(float_format='{:.3f}'.format)}\n\n"
            f"{whole['individuals']:,.0f} individuals; relative entropy {whole['entropy']:.3f}; "
            f"average probability {whole['average_probability']:.3f}"
        )


def entropy(memberships: np.ndarray) -> float:
    """Return the entropy of memberships (M, K), in nats."""
    return float(entr(memberships).sum())


def relative_entropy(memberships: np.ndarray) -> float:
    """Return 1 if everybody's cluster is certain, down to 0 if all clusters are equally likely."""
    size, count = memberships.shape
    return 1 - entropy(memberships) / (size * math.log(count)) if count > 1 else 1.0


def as_fitted(classified: Forecaster, state: State) -> np.ndarray:
    """Return (M, K) memberships: the fit's own for its individuals, so that all tables agree."""
    probabilities, fitted = to_numpy(classified.log_memberships.exp()), to_numpy(state.memberships)
    is_same = (
        classified.ids.equals(state.fitted.ids)
        and abs(probabilities - fitted).sum(1).mean() < _SAME
    )
    return fitted if is_same else probabilities


def by_cluster(memberships: np.ndarray, proportions: np.ndarray) -> pd.DataFrame:
    """Return a row for each cluster; the probability and odds of an empty one are missing."""
    labels, count = memberships.argmax(1), len(proportions)
    sizes = np.bincount(labels, minlength=count)
    with np.errstate(divide="ignore", invalid="ignore"):
        average = (np.bincount(labels, memberships.max(1), count) / sizes).clip(max=1)
        odds = average / (1 - average) * (1 - proportions) / proportions if count > 1 else np.inf
    columns: dict[str, Any] = {
        "size": sizes,
        "share": sizes / len(labels),
        "proportion": proportions,
    }
    columns |= {"average_probability": average, "odds": odds}
    return pd.DataFrame(columns).rename_axis("cluster")


def diagnose(memberships: np.ndarray, state: State) -> Diagnostics:
    """Return the figures of `memberships` (M, K), and warn of clusters that rest on very few."""
    clusters, members = by_cluster(memberships, to_numpy(state.sums.proportions)), state.sizes
    tiny = np.flatnonzero(members < max(_TINY_SHARE * state.n_individuals, _TINY_SIZE - 0.5))
    if len(tiny) and len(members) > 1:
        sizes = ", ".join(f"{k} ({members[k]:.0f} of {state.n_individuals:,})" for k in tiny)
        warn(
            f"These clusters are tiny: {sizes}. They may be a few unusual individuals rather than "
            "groups. Look at their members, try `n_resamples=20`, or fit fewer clusters."
        )
    overall = {
        "individuals": len(memberships),
        "entropy": relative_entropy(memberships),
        "average_probability": memberships.max(1).mean(),
        "smallest": clusters["share"].min(),
    }
    return Diagnostics(clusters, pd.Series(overall))
