"""The candidate with which to describe a cohort, whether or not it has separate groups."""

from __future__ import annotations

import math

from .counting import carried_on
from .trials import Trial, Trials

PLAUSIBLE = 20.0
"""Nats by which a split may trail, since a supple kernel imitates groups for a few parameters."""


def describing(trials: Trials) -> Trial | None:
    """Return the split that gains most over one cluster for its size; a separate one if plausible.

    The score goes on rising while finer splits mend details of the model, long after the groups
    are found. So gains are divided by the root of the size: each further cluster must bring about
    half of what the earlier ones did.
    """
    ranked = trials.ranked()
    splits = [trial for trial in ranked if trial.n_clusters > 1]
    splits = [trial for trial in splits if trial.is_full] or splits
    if not splits:
        return None
    if not (lone := trials.ranked(1)):  # Without it there are no gains to compare.
        return carried_on(trials, [next((t for t in splits if t.is_separate), splits[0])])[0]
    floor = min(lone[0].score, ranked[0].score - PLAUSIBLE)
    splits = (
        [trial for trial in splits if trial.score > floor and trial.is_separate]
        or [trial for trial in splits if trial.has_groups]
        or splits
    )

    def merit(trial: Trial) -> float:
        gain = trial.score - lone[0].score
        return gain / math.sqrt(trial.n_clusters) if gain > 0 else gain

    return carried_on(trials, [max(splits, key=merit)])[0]
