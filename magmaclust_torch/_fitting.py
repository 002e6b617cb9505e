"""Running a fit for a model: progress, callbacks, checkpoints, interruption and the outcome."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor
from tqdm.auto import tqdm

from ._base import ModelBase
from ._checkpoint import Checkpoint, digest
from ._files import PathLike
from ._record import Record, span_of
from ._snapshot import Snapshot
from ._team import Team
from ._warnings import warn
from .data.cohort import Cohort, Data, as_cohort, read_frame, to_numpy
from .data.frames import names_in
from .data.tables import read_memberships
from .inference.em import EM
from .inference.loop import Fit, Trainer
from .inference.posterior import Basis
from .inference.settings import Settings
from .inference.sums import Sums
from .processes import initial

EMPTY = 0.5
"""A cluster with fewer expected members is empty."""


def progress_bar(progress: bool | str, **options: Any) -> tqdm:
    """Return a bar on stderr; with "auto", only in a terminal or notebook, after a second."""
    automatic = progress == "auto"
    return tqdm(
        disable=None if automatic else not progress, delay=automatic, leave=not automatic, **options
    )


def read_training_data(
    model: ModelBase, data: Data, init: Any, team: Team
) -> tuple[Cohort, Tensor | None]:
    """Check a cohort to fit and its `init`, and shape the model for it."""
    cohort = _training_cohort(model, data)
    if init is not None:
        init = read_memberships(init, cohort.ids, model.n_clusters, "init")
    size = int(team.add(len(cohort)))
    if size < model.n_clusters:
        raise ValueError(
            f"There are more clusters ({model.n_clusters}) than individuals ({size}) in column "
            f"{cohort._schema.id!r}. Lower `n_clusters`."
        )
    model._adopt(cohort)
    return cohort, init


class Outcome(NamedTuple):
    """What a model keeps of EM. Taking it costs nothing, and it holds no graph."""

    cohort: Cohort
    inducing: Tensor
    memberships: Tensor
    sums: Sums

    @classmethod
    def of(cls, em: EM) -> Outcome:
        return cls(em.cohort, em.layout.inducing, em.memberships, em.sums.detach())


@torch.no_grad()
def store(
    model: ModelBase,
    outcome: Outcome,
    history: Sequence[dict[str, float]] = (),
    converged: bool = False,
    variance_scale: float = 1.0,
) -> None:
    """Make `outcome`, reached at the model's present parameters, its state."""
    cohort, inducing, memberships, sums = outcome
    model.state.store(Basis(model.mean_process, inducing), sums, memberships)
    size = round(float(sums.counts.sum()))
    model._record = Record(
        cohort._schema, cohort.ids, size, span_of(cohort), list(history), converged, variance_scale
    )


@dataclass
class Run:
    """One call of `fit`."""

    model: ModelBase
    settings: Settings
    team: Team
    max_iter: int
    progress: bool | str = False
    callback: Callable[[Any], Any] | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: int = 1

    def __call__(self, data: Data, init: Any) -> None:
        model, before = self.model, Snapshot(self.model)
        self._last: tuple[Snapshot, Outcome, int] | None = None
        self._stopped = False
        try:
            cohort, init = read_training_data(model, data, init, self.team)
            self._agree(cohort, init)
            self._named = init is not None or model.mean_process.names_clusters
            self._trainer = trainer = self._start(cohort, init)
            self._iterate(trainer)
            self._finish(Outcome.of(trainer.em), trainer.history, trainer.converged)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and self._last is not None:
                parameters, outcome, count = self._last
                parameters.restore()
                self._finish(outcome, self._trainer.history[:count], converged=False)
            else:
                before.restore()
            raise

    def _agree(self, cohort: Cohort, init: Tensor | None) -> None:
        """Check that the ranks will take the same steps, and give them the first one's seed."""
        model, schema = self.model, cohort._schema
        self.settings = replace(self.settings, seed=int(self.team.first(self.settings.seed)))
        options = (
            model._recipe.describe(),
            model._inducing,
            self.settings.describe(),
            self.max_iter,
        )
        flags = (init is None, self.checkpoint is None)
        own = digest(
            schema.outputs, schema.kinds, len(model._processes.trainable()), *options, flags
        )
        if len(np.unique(self.team.gather(int(own[:12], 16)))) > 1:
            raise ValueError(
                "The ranks disagree. Give each the same model, options, inputs and outputs, and "
                "`init` on all or on none."
            )

    def _start(self, cohort: Cohort, init: Tensor | None) -> Trainer:
        model = self.model
        fit = Fit(cohort, model._processes, model._inducing, self.settings, self.team)
        self._file = None
        if self.checkpoint is None:
            return fit.trainer(init)
        self._file = Checkpoint(
            self.checkpoint, fit, init, model._inducing, model._recipe.describe()
        )
        return self._file.resume() or fit.trainer(init)

    def _iterate(self, trainer: Trainer) -> None:
        shown = self.progress if self.team.rank == 0 else False
        with progress_bar(shown, desc="Fitting", initial=len(trainer.history)) as bar:
            while not (trainer.converged or self._stopped) and len(trainer.history) < self.max_iter:
                trainer.iterate()
                count, outcome = len(trainer.history), Outcome.of(trainer.em)
                self._last = (Snapshot(*self.model._processes), outcome, count)
                bar.set_postfix(elbo=f"{trainer.history[-1]['elbo']:.2f}", refresh=False)
                bar.update()
                if self._file is not None and count % self.checkpoint_every == 0:
                    self._file.write(trainer)
                stop = False
                if self.callback is not None:
                    store(self.model, outcome, trainer.history, trainer.converged)
                    stop = self.callback(self.model)
                self._stopped = bool(self.team.add(isinstance(stop, bool | np.bool_) and stop))

    @torch.no_grad()
    def _finish(self, outcome: Outcome, history: list[dict[str, float]], converged: bool) -> None:
        model = self.model
        store(model, outcome, history, converged)
        initial.remember(model._processes)
        if self._named:
            return
        # Equal sizes are told apart by the level of the mean, which no renaming of IDs changes.
        posterior = model.state.posterior(model.mean_process)
        levels = to_numpy(posterior.mean(model.state.inducing[:1])[:, 0])
        order = np.lexsort((levels, -to_numpy(model.state.sums.counts).round(6)))
        index = torch.from_numpy(order).to(model._processes.device)
        model.state.reorder(index)
        for process in model._processes:
            if process.per_cluster:
                process.set_offsets(process.offsets[index])

    def report(self) -> None:
        """Warn of whatever the user should know about the result."""
        trainer, em = self._trainer, self._trainer.em
        if not trainer.converged and not self._stopped:
            hint = (
                ""
                if self.settings.optimizer is None
                else ", or change the step size of `optimizer`"
            )
            warn(
                f"The fit did not converge in {len(trainer.history)} iterations. Raise `max_iter` "
                f"or `tol`{hint}.",
                ConvergenceWarning,
            )
        if empty := (self.model.state.sums.counts < EMPTY).nonzero().flatten().tolist():
            warn(
                f"Clusters {empty} are empty: the data support fewer than {self.model.n_clusters}. "
                "Lower `n_clusters`, or let `select_n_clusters` choose."
            )
        trainer.fit.points.warn_at_cap(len(em.layout.inducing), em.shortfall)


def _training_cohort(model: ModelBase, data: Data) -> Cohort:
    """Read a frame under the names of the last fit if it has them, and detach a cohort."""
    if isinstance(data, Cohort):
        return data._detached()
    if model._record is not None and isinstance(data, pd.DataFrame):
        found = names_in(data, model._record.schema)
        if {*found.inputs, *found.values} <= set(data.columns):
            return read_frame(data, found)
    return as_cohort(data)
