"""Two forecasts that need no model of an individual, against which skill is measured."""

from __future__ import annotations

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.panel import Panel
from ..runtime.arrays import to_numpy
from .components import Components, Tails
from .forecaster import Forecaster
from .mixture import Mixture


@torch.no_grad()
def plain_forecasts(forecaster: Forecaster, targets: Panel) -> dict[str, Tensor]:
    """Return (T,) the "last" value observed before each target, and the cohort's "mean" there.

    Before an individual's first observation the last value is that first one, and without any it
    is the cohort's mean.
    """
    nobody = Forecaster(forecaster.processes, forecaster.state, None, pd.RangeIndex(1))
    mean = to_numpy(_typical_individual(nobody, torch.from_numpy(targets.grid)).mean)
    last = mean = mean[targets.grid_index]
    if (observed := forecaster.cohort) is not None:
        asked, known = (_keys(panel, forecaster.ids) for panel in (targets, observed))
        known["y"] = to_numpy(observed.y)[known.index]
        for direction in ("forward", "backward"):
            nearest = pd.merge_asof(asked, known, on="x", by=["id", "output"], direction=direction)
            values = nearest["y"].set_axis(asked.index).sort_index().to_numpy()
            last = np.where(np.isnan(values), last, values)
    return {"last": torch.from_numpy(last), "mean": torch.from_numpy(mean)}


def _typical_individual(nobody: Forecaster, x: Tensor) -> Mixture:
    """Return the forecast at x (a, d) of someone unmeasured, whose covariates are average."""
    latent, covariates = (
        nobody.separate(x, np.zeros(len(x), dtype=int)),
        nobody.processes.covariates,
    )
    if (
        covariates
        and (design := covariates.typical_design(x, nobody.state.fitted.schema)) is not None
    ):
        latent = latent._replace(mean=latent.mean + covariates.shift(design))
    degrees = None if nobody.process.scale is None else nobody.degrees.expand(len(x))
    output, weights = x[:, -1].to(nobody.device), nobody.log_memberships.T.expand_as(latent.mean)
    tails = Tails.of(degrees, nobody.processes, output)
    return Mixture([Components(nobody.process.outcomes, output, weights, *latent, tails)])


def _keys(cohort: Panel, ids: pd.Index) -> pd.DataFrame:
    owner, x = ids.get_indexer(cohort.ids)[cohort.owner], to_numpy(cohort.x[:, 0])
    frame = pd.DataFrame({"id": owner, "output": cohort.output_index(), "x": x})
    return frame.sort_values("x", kind="stable")
