"""The report's section on an event: how often it came, and how well it is foretold."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..data.columns import decode_input
from ..data.ids import from_json
from ..data.panel import Panel
from ..data.sampling import sample_individuals
from ..diagnostics.survival import Landmark, follow_up_of, usual_window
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
    causes = [from_json(cause) for cause in processes.covariates.coding.causes]
    counts = np.bincount(follow_up_of(processes, cohort).cause + 1, minlength=len(causes) + 1)
    drawings = [lambda plot, ax: plot.survival(model, cohort, ax=ax)]
    return {
        "counts": pd.DataFrame(
            {"Follow-up ended with": ["no event", *causes], "Individuals": counts}
        ),
        "picture": pictures.embedded(drawings, (9, 3.6)) if cohort.schema.n_inputs == 1 else None,
        "is_associated": processes.hazard.is_associated,
        "scores": _scores(model, sample_individuals(cohort, _SCORED)),
    }


def _scores(model: MagmaClust, cohort: Panel) -> dict[str, Any] | None:
    follow_up = follow_up_of(processes_of(model), cohort)
    if (follow_up.cause >= 0).sum() < _FEWEST or not np.diff(window := usual_window(follow_up)):
        return None
    landmark = Landmark.of(cohort, follow_up, *window)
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
        "table": pd.DataFrame(table),
        "picture": pictures.embedded(
            [lambda plot, ax: plot.events.draw_calibration(landmark, risks, ax)], (4.2, 4)
        ),
    }
