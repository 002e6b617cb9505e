"""Writing a fit's progress to a file, and carrying on from it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ..events.migration import take_hazard
from ..runtime.archive import digest, read_archive, write_archive
from ..runtime.warn import warn
from ..runtime.writing import PathLike
from .fit_in_progress import Fit

_PROGRESS = ("history", "converged", "is_warm", "tried")


class Checkpoint:
    """One rank's file. It is tied to the data, the settings and whatever else is in `options`."""

    def __init__(self, path: PathLike, every: int, fit: Fit, *options: Any) -> None:
        self.fit, self.every, self.path = fit, every, Path(path)
        if fit.ranks.size > 1:
            self.path = self.path.with_name(f"{self.path.name}.{fit.ranks.rank}")
        data = (fit.cohort.x, fit.cohort.y, fit.cohort.lengths, fit.cohort.noise_variance)
        names = ("censoring", "design", "traits", "weights", "known")
        others = [column for name in names if (column := getattr(fit.cohort, name)) is not None]
        if (design := fit.cohort.design) is not None and not fit.is_stochastic:
            # As in the files of earlier releases.
            others = [fit.processes.covariates.expanded(c) if c is design else c for c in others]
        self.identity = digest(*data, *others, fit.settings.describe(), *options)

    def write(self) -> None:
        """Write the fit if it is time to."""
        fit = self.fit
        if len(fit.history) % self.every:
            return
        content = {
            "identity": self.identity,
            "iteration": len(fit.history),
            "processes": [part.state_dict() for part in fit.processes.modules],
            "trainer": {
                "inducing": fit.inducing,
                "memberships": fit.memberships.contiguous(),
                "optimizer": fit.optimiser.state_dict(),
                "progress": {name: getattr(fit, name) for name in _PROGRESS},
            },
        }
        write_archive(self.path, "checkpoint", content)

    def resume(self) -> None:
        """Put the fit where the file left it, if there is something to carry on from."""
        fit = self.fit
        saved = read_archive(self.path, "checkpoint") if self.path.exists() else None
        if saved is not None and saved["identity"] != self.identity:
            raise ValueError(
                f"The checkpoint {self.path} belongs to other data or options. Delete it, or name "
                "another file."
            )
        if len(np.unique(fit.ranks.gather(saved["iteration"] if saved else 0))) > 1:
            warn("The ranks' checkpoints are from different iterations, so the fit starts afresh.")
        elif saved is not None:
            former = filter(None, [take_hazard(saved["processes"][0])])
            for part, values in zip(
                fit.processes.modules, [*saved["processes"], *former], strict=True
            ):
                part.load_state_dict(values)
            trainer, device = saved["trainer"], fit.processes.device
            fit.set_inducing(trainer["inducing"].to(device))
            fit.set_memberships(trainer["memberships"].to(device))
            fit.settle_factors()
            fit.optimiser = fit.new_optimiser()  # The units of raw values come with the file.
            fit.optimiser.load_state_dict(trainer["optimizer"])
            for name in _PROGRESS:
                setattr(fit, name, trainer["progress"].get(name, getattr(fit, name)))
