"""The report's section on an event: how often it came, and how well it is foretold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import decode_input
from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..diagnostics.survival import Landmark, follow_up_of, sampling_weights, usual_window
from ..events.follow_up import FollowUp
from ..events.status import cause_label
from ..inference.processes import Processes
from ..model import MagmaClust
from ..model.base import processes_of
from ..model.plain_language import number
from ..selection.risk_validation import held_out_risks
from . import pictures

_SCORED, _FEWEST = 1500, 20  # Individuals enough for a score; events without which it is chance.


def events_section(model: MagmaClust, cohort: Panel) -> dict[str, Any] | None:
    processes = processes_of(model)
    if processes.hazard is None:
        return None
    causes, follow_up = (
        list(map(cause_label, processes.event.causes)),
        follow_up_of(processes, cohort),
    )
    outcomes = np.eye(len(causes) + 1)[follow_up.cause + 1]
    counts = {"Follow-up ended with": ["no event", *causes], "Individuals": outcomes.sum(0)}
    if model.n_clusters > 1:
        labels = model.memberships(cohort).loc[cohort.ids].to_numpy().argmax(1)
        counts |= {f"In cluster {k}": outcomes[labels == k].sum(0) for k in np.unique(labels)}
    drawings = [lambda plot, ax: plot.survival(model, cohort, ax=ax)]
    return {
        "counts": pd.DataFrame(counts).astype(dict.fromkeys(list(counts)[1:], int)),
        "follow_up": _follow_up_in_words(processes, follow_up, cohort),
        "picture": pictures.embedded(drawings, (9, 4.4)) if cohort.schema.n_inputs == 1 else None,
        "is_associated": processes.hazard.is_associated,
        "scores": _scores(model, sample_individuals(cohort, _SCORED)),
    }


def _follow_up_in_words(processes: Processes, follow_up: FollowUp, cohort: Panel) -> str:
    event, name = processes.event, cohort.schema.inputs[0]
    ends = np.array([follow_up.entry.min(), follow_up.entry.max(), follow_up.time.max()])
    first, latest, end = (number(v, 3) for v in decode_input(ends, cohort.schema.kinds[0]).tolist())
    source = "first measurement" if event.entry is None else f"entry, in column {event.entry}"
    text = f"Each individual is at risk from its {source}, until the time in column {event.time}. "
    if processes.hazard.seen.is_delayed:
        text += (
            f"Entry is delayed: it lies between {name} {first} and {latest}, and the model allows "
            "for each having had to reach it without an event. "
        )
    else:
        text += f"All entered at {name} {first}. "
    return (
        f"{text}The last left at {end}. For each cause, the logarithm of the baseline hazard is a "
        f"straight line in {name}{', for each cluster its own,' * (processes.n_clusters > 1)} plus "
        "a smooth curve of four bumps."
    )


def _scores(model: MagmaClust, cohort: Panel) -> dict[str, Any] | None:
    follow_up = follow_up_of(processes_of(model), cohort)
    if (follow_up.cause >= 0).sum() < _FEWEST or not np.diff(window := usual_window(follow_up)):
        return None
    landmark = Landmark.of(
        cohort, follow_up, *window, sampling_weights(processes_of(model), cohort)
    )
    risks = held_out_risks(model, cohort, landmark)
    (brier, auc), plain = landmark.scores(risks), np.full(len(risks), landmark.incidence())
    start, end = (
        number(v, 3) for v in decode_input(np.array(window), cohort.schema.kinds[0]).tolist()
    )
    table = {
        "Risks from": ["This model", "The same risk for everybody"],
        "Brier score": [f"{brier:.3f}", f"{landmark.scores(plain)[0]:.3f}"],
        "AUC": [f"{auc:.2f}", "0.50"],
    }
    return {
        "window": f"{cohort.schema.inputs[0]} {start} and {end}",
        "size": len(risks),
        "verdict": _verdict(landmark.squared_errors(plain), landmark.squared_errors(risks)),
        "table": pd.DataFrame(table),
        "picture": pictures.embedded(
            [lambda plot, ax: plot.events.draw_calibration(landmark, risks, ax)], (4.2, 4)
        ),
    }


def _verdict(plain: np.ndarray, ours: np.ndarray) -> dict[str, Any]:
    """Say whether the model's squared errors (m,) are clearly below those of one risk for all."""
    gain, error = (plain - ours).mean(), (plain - ours).std() / np.sqrt(len(ours))
    if gain <= 0:
        text = "This is no gain: the model's risks were no better than the same risk for everybody."
    else:
        text = f"The model's Brier score is {gain / plain.mean():.0%} lower"
        text += "." if gain > 2 * error else ", which is no clear gain: chance could explain it."
    return {"is_gain": gain > 2 * error, "text": text}
