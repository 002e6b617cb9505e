"""Writing a fit's progress to a file, and carrying on from it."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ._archive import read_archive, write_archive
from ._files import PathLike
from ._warnings import warn
from .data.cohort import to_numpy
from .inference.loop import Fit, Trainer


class Checkpoint:
    """One rank's file. It is tied to the data, the settings and whatever else is in `options`."""

    def __init__(self, path: PathLike, fit: Fit, *options: Any) -> None:
        self.fit, self.path = fit, Path(path)
        if fit.team.size > 1:
            self.path = self.path.with_name(f"{self.path.name}.{fit.team.rank}")
        cohort, settings = fit.cohort, fit.settings
        data = (cohort.x, cohort.y, cohort._lengths, cohort._noise_variance)
        self.identity = digest(*data, settings.describe(), *options)

    def write(self, trainer: Trainer) -> None:
        content = {
            "identity": self.identity,
            "iteration": len(trainer.history),
            "processes": [process.state_dict() for process in self.fit.processes],
            "trainer": trainer.state_dict(),
        }
        write_archive(self.path, "checkpoint", content)

    def resume(self) -> Trainer | None:
        """Return the trainer in the file, or None if there is nothing to carry on from."""
        saved = read_archive(self.path, "checkpoint") if self.path.exists() else None
        if saved is not None and saved["identity"] != self.identity:
            raise ValueError(
                f"The checkpoint {self.path} belongs to other data or options. Delete it, or name "
                "another file."
            )
        reached = self.fit.team.gather(saved["iteration"] if saved else 0)
        if len(np.unique(reached)) > 1:
            warn("The ranks' checkpoints are from different iterations, so the fit starts afresh.")
        elif saved is not None:
            for process, values in zip(self.fit.processes, saved["processes"], strict=True):
                process.load_state_dict(values)
            return self.fit.resume(saved["trainer"])
        return None


def digest(*parts: Any) -> str:
    """Return a fingerprint of tensors, arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        array = to_numpy(part) if isinstance(part, Tensor) else part
        total.update(array.tobytes() if isinstance(array, np.ndarray) else repr(part).encode())
    return total.hexdigest()
