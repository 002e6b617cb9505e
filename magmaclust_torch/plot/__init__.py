"""Pictures of cohorts, models and forecasts. They need matplotlib, the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the `Axes`. A cluster has the same
colour in all of them. With several outputs, `output` names the one to draw; by default the first.
"""

from ..runtime.extras import require

require("matplotlib", "plot", "Drawing")

from . import outputs  # noqa: E402, F401
from .cohorts import cohort, mean_processes, members, surface  # noqa: E402
from .covariates import coefficients, membership  # noqa: E402
from .diagnostics import calibration, history, selection  # noqa: E402
from .events import risk, risk_calibration, survival  # noqa: E402
from .forecasts import animate, clusters, forecast  # noqa: E402
from .model_checks import flow, residuals  # noqa: E402
from .variation import modes  # noqa: E402

__all__ = [
    "animate",
    "calibration",
    "clusters",
    "coefficients",
    "cohort",
    "flow",
    "forecast",
    "history",
    "mean_processes",
    "members",
    "membership",
    "modes",
    "residuals",
    "risk",
    "risk_calibration",
    "selection",
    "surface",
    "survival",
]
