"""Whether clusters follow when individuals were measured, rather than what was measured."""

from __future__ import annotations

import numpy as np
from sklearn.metrics import cohen_kappa_score
from sklearn.tree import DecisionTreeClassifier

from ..data.panel import Panel
from ..data.sampling import evenly
from ..runtime.warn import warn

_FOLDS, _MOST = 5, 2000
_KAPPA = 0.4  # From "moderate" agreement on, by Landis and Koch (1977).
_CHANCE = 3.5  # Standard errors of a kappa, which is about 1 / sqrt(M) by chance.


def warn_of_schedule(cohort: Panel, memberships: np.ndarray) -> None:
    """Warn if the visits alone predict the likeliest of the `memberships` (M, K), held out."""
    x, name = cohort.grid[cohort.grid_index, 0], cohort.schema.inputs[0]
    features = {
        f"the first {name}": np.minimum.reduceat(x, cohort.starts),
        f"the last {name}": np.maximum.reduceat(x, cohort.starts),
        f"the average {name}": np.add.reduceat(x, cohort.starts) / cohort.lengths,
        "the number of measurements": cohort.lengths,
    }
    # Ranks, since a tree rounds to float32; and in an order that IDs cannot change.
    ranks = np.array([np.unique(v, return_inverse=True)[1] for v in features.values()])
    rows = evenly(np.lexsort((*ranks, labels := memberships.argmax(1))), _MOST)
    table, labels = ranks.T[rows], labels[rows]
    if not ranks.any() or len(np.unique(labels)) < 2 or len(labels) < 2 * _FOLDS:
        return
    tree = DecisionTreeClassifier(
        max_leaf_nodes=2 * memberships.shape[1], min_samples_leaf=2, random_state=0
    )
    guesses, folds = np.empty_like(labels), np.arange(len(labels)) % _FOLDS
    for held_out in (folds == fold for fold in range(_FOLDS)):
        guesses[held_out] = tree.fit(table[~held_out], labels[~held_out]).predict(table[held_out])
    if cohen_kappa_score(labels, guesses) > max(_KAPPA, _CHANCE / np.sqrt(len(labels))):
        chief = list(features)[tree.feature_importances_.argmax()]
        right, largest = np.mean(guesses == labels), np.bincount(labels).max() / len(labels)
        warn(
            f"The visit schedule alone, above all {chief}, predicts the cluster of {right:.0%} of "
            f"the individuals, where the largest holds {largest:.0%}. So the clusters may reflect "
            "batches or dropout. Align the series, or put the batch in `effects`."
        )
