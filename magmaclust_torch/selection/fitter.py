"""How the candidates of either search are built and fitted."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment

from ..covariates.coding import ARGUMENTS, Coding, coding_for, with_coding
from ..data.cohort import Data, as_panel
from ..data.panel import Panel
from ..events.event import covariate_options, read_event
from ..events.follow_up import EventColumns
from ..events.training import learn_event
from ..fitting.fit_in_progress import start_fit
from ..fitting.settings import Settings
from ..fitting.supervision import finish, go_on, run_towards
from ..fitting.warm_start import WarmStart, begin
from ..inference.layout import check_lengths
from ..likelihoods.transforms import copyable
from ..model import MagmaClust, standard_errors
from ..model.base import adopt, has_objects, keep_cohort, parts_of, processes_of
from ..prediction.forecaster import Forecaster
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_count, read_seed
from ..runtime.ranks import Ranks
from ..runtime.snapshot import grad_mode
from ..runtime.warn import held_back, warn
from ..runtime.workers import Workers, count_workers

FIT_OPTIONS = ("n_init", "max_iter", "tol", "optimizer")
SITE_NATS = 0.1  # For each individual's sites, which converge so fast that far less is left.
_MAX_ITERATIONS = 100  # As in `fit`.
_MOST_ROWS = 100_000  # Past this, a fit in each process would multiply the memory.


class Fitter:
    """Builds and fits candidates. `options` are split into the model's and those of its fit."""

    def __init__(
        self,
        options: dict[str, Any],
        seed: int | None,
        device: torch.device | str | None,
        n_jobs: int | None = None,
    ) -> None:
        self.fixed = {name: value for name, value in options.items() if name not in FIT_OPTIONS}
        self.settings = {name: value for name, value in options.items() if name in FIT_OPTIONS}
        self.seed, self.device, self.n_jobs = read_seed(seed), device, n_jobs
        count_workers(n_jobs)
        self._settings()
        self.build({})  # A fault in the fixed options is the user's to see, not a failed candidate.

    def read(self, data: Data, candidates: Sequence[dict[str, Any]] = ({},)) -> Panel:
        """Return the cohort, with its covariates coded once for all its samples and folds."""
        cohort = as_panel(data).detached()
        check_lengths(cohort, 1, torch.device(self.device or "cpu"))
        for candidate in [*candidates, *(c | self.deferred for c in candidates if self.deferred)]:
            # A fault in a candidate's own covariates fails that candidate alone, when it is fitted.
            with suppress(*(ValueError, TypeError) * bool(candidate.keys() & set(ARGUMENTS))):
                if event := read_event((arguments := self.fixed | candidate).get("event")):
                    cohort = with_coding(
                        cohort, learn_event(EventColumns.of(event), cohort, Ranks())
                    )
                if (options := covariate_options(arguments)) is not None:
                    cohort = with_coding(cohort, coding_for(options, cohort, Ranks()))
        # An offset is on one scale: the logarithm of counts, and else the data's own.
        if Coding(covariate_options(self.fixed) or {}).has_offset:
            are_counts = bool(((cohort.y >= 0) & (cohort.y % 1 == 0)).all())
            is_free = are_counts and self.fixed.get("transform") is None
            usual = {"likelihood": "negative_binomial" if is_free else None, "transform": None}
            self.fixed = usual | self.fixed
        return cohort

    @property
    def deferred(self) -> dict[str, Any]:
        """The fixed options without which kernels and likelihoods are compared.

        A hazard makes a fit many times dearer, and hardly changes what describes the curves best.
        """
        return {} if self.fixed.get("event") is None else {"event": None}

    def without_deferred(self) -> Fitter:
        return Fitter(
            self.fixed | self.settings | self.deferred, self.seed, self.device, self.n_jobs
        )

    def open(self, options: dict[str, Any]) -> dict[str, Any]:
        """Return those of `options` that the user has not fixed."""
        return {name: value for name, value in options.items() if name not in self.fixed}

    def build(self, options: dict[str, Any]) -> MagmaClust:
        """Return a model with its own copy of any modules, so that candidates do not share them."""
        options = self.fixed | options
        model = MagmaClust(
            **copy.deepcopy(options | {"transform": copyable(options.get("transform"))})
        )
        return model if self.device is None else model.to(self.device)

    def fit(
        self,
        model: MagmaClust,
        cohort: Panel,
        start: WarmStart | None = None,
        moves: tuple[str, ...] | None = None,
        goal: float = -math.inf,
        **defaults: Any,
    ) -> tuple[list[Warning], WarmStart]:
        """Fit a candidate, unless its VBIC cannot reach `goal`.

        Return its warnings, which matter only if it is chosen, and where it ended.
        """
        settings, max_iter = self._settings(**defaults)
        with held_back() as warned, grad_mode(True):
            # A module may draw at its first call, and each process has a generator of its own.
            with torch.random.fork_rng(devices=[], enabled=(is_own := has_objects(model))):
                if is_own:
                    torch.default_generator.manual_seed(self.seed)
                cohort = adopt(model, cohort)
            processes, state, inducing = parts_of(model)
            fit = start_fit(cohort, processes, inducing, replace(settings, moves=moves), Ranks())
            if start is not None:
                begin(fit, start)
            penalty = processes.n_learnt(len(cohort)) * math.log(len(cohort)) / 2
            run_towards(fit, max_iter, state, goal + penalty)
            end = WarmStart.of(fit)
            finish(processes, state)
        return warned, end

    def refit(self, model: MagmaClust, cohort: Panel, tol: float) -> list[Warning]:
        """Go on from a fitted model's parameters and clusters, on this cohort."""
        with held_back() as warned, grad_mode(True):
            go_on(parts_of(model), cohort, *self._settings(tol=tol))
        return warned

    def workers(self, function: Callable[[Any], Any], cohort: Panel) -> Workers:
        """Return those who fit candidates side by side. The threads share a large cohort."""
        is_on_cpu = torch.device(self.device or "cpu").type == "cpu"
        is_shared = is_on_cpu and (self.n_jobs is not None or len(cohort.y) <= _MOST_ROWS)
        return Workers(
            function, count_workers(self.n_jobs) if is_shared else 1, self.n_jobs is not None
        )

    def _settings(self, **defaults: Any) -> tuple[Settings, int]:
        options = defaults | self.settings
        check_count("max_iter", max_iter := options.pop("max_iter", _MAX_ITERATIONS), 0)
        return Settings.checked(**options, seed=self.seed), max_iter


@torch.no_grad()
def start_for(model: MagmaClust, end: WarmStart, cohort: Panel) -> WarmStart:
    """Return the `end` of a model's fit, with the memberships that it gives another cohort."""
    forecaster = Forecaster(processes_of(model), model.state, cohort, cohort.ids)
    memberships = forecaster.roughly(SITE_NATS).classify().log_memberships.exp()
    assert end.memberships is not None
    # The model's clusters have been renumbered since.
    order = linear_sum_assignment(to_numpy(-end.memberships.T @ model.state.memberships))[1]
    return end.for_memberships(memberships[:, order.tolist()])


def announce(
    model: MagmaClust, cohort: Panel, warned: list[Warning], with_errors: bool = True
) -> None:
    """Work out the chosen model's standard errors, and release its warnings.

    Under delayed entry they can take longer than the search, and wait until they are asked for.
    """
    event = processes_of(model).event
    if event is not None and event.entry is not None:
        keep_cohort(model, cohort)
    elif model.converged and with_errors:
        with grad_mode(True):
            standard_errors.finish(parts_of(model), cohort, Ranks())
    for warning in warned:
        warn(str(warning), type(warning))


def n_labels(cohort: Panel) -> int:
    """Return the fewest clusters that any known labels allow, in a cohort from `Fitter.read`."""
    return max(
        [1, *(len(coding.labels) for coding in cohort.codings if isinstance(coding, Coding))]
    )
