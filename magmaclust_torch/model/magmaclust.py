"""MagmaClust, the module that users hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal, Self

import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..core.sums import variational_bic
from ..data.cohort import Data, as_panel
from ..data.tables import observed_rows, read_memberships
from ..diagnostics.bands import band_frame
from ..diagnostics.classification import Diagnostics, as_fitted, diagnose
from ..diagnostics.comparison import compare
from ..diagnostics.extrapolation import warn_of_far_data, warn_of_far_queries, warn_of_unreliable
from ..diagnostics.information import check_memory
from ..diagnostics.outliers import Outliers, outliers, warn_of_out_of_distribution
from ..diagnostics.schedule import warn_of_schedule
from ..diagnostics.stability import stability
from ..events.event import Event, read_event
from ..fitting import full_batch, minibatch, online
from ..fitting.checkpoint import Checkpoint
from ..fitting.fit_in_progress import start_fit
from ..fitting.inducing import Inducing, check_inducing
from ..fitting.m_step import OptimizerFactory
from ..fitting.settings import Settings
from ..fitting.supervision import report, run
from ..inference.state import checksums_of
from ..layer.layer import MagmaClustLayer
from ..likelihoods.options import LikelihoodOption, LimitsOption, TransformOption
from ..likelihoods.transforms import copyable
from ..prediction.forecaster import Forecaster, check_joint_size
from ..prediction.means import mean_distribution, slope_distribution, typical_curves
from ..prediction.prediction import Prediction, forecast_of
from ..prediction.queries import read_queries
from ..prediction.risk import RiskRequest
from ..prediction.slopes import check_derivative
from ..prediction.smoothing import Smoother
from ..processes.options import IndividualSharing, MeanSharing
from ..processes.penalties import added_loss, log_prior
from ..processes.posterior import Basis
from ..runtime.archive import write_archive
from ..runtime.arrays import to_numpy
from ..runtime.checks import check_choice, check_count, check_level, read_seed
from ..runtime.entry import entry
from ..runtime.progress import Progress
from ..runtime.ranks import DistributedRanks, Ranks
from ..runtime.snapshot import all_or_nothing, grad_mode
from ..runtime.wrappers import ranks_of
from ..runtime.writing import PathLike
from ..storage import saving
from . import layers, refitting, standard_errors
from .base import ModelBase, has_objects, options_of, processes_of
from .coefficients import coefficient_table
from .forecasting import Request, forecast
from .hyperparameters import hyperparameters
from .recipe import Recipe
from .summary import summary, summary_html


class MagmaClust(ModelBase):
    """A mixture of Gaussian processes with a mean process for each cluster.

    Individual i in cluster k is y_i = mu_k + f_i + noise, with mu_k ~ GP(prior_mean, mean_kernel)
    and f_i ~ GP(0, individual_kernel). Under a transform or another likelihood, that describes a
    latent value, and so do the hyper-parameters; all else is in the data's own units. Parameters
    that you have not set or frozen start from the data.

    Below, M counts individuals and K clusters. `data` and `cohort` are a `Cohort`, or a table
    with the columns ID, Input and Output or those that the model was fitted with. `log_weights`
    (M, K), in the order of `cohort.ids` or indexed by ID, take the place of the log proportions.

    Args:
        n_clusters: K. With 1, the model is Magma.
        mean_kernel: A GPyTorch kernel, or a formula such as "rbf + matern12".
        individual_kernel: Likewise.
        prior_mean: A GPyTorch mean, a fixed number, or K of them. By default a learnt constant.
        likelihood: The law of an observation: "gaussian" (the default), "student", "poisson",
            "negative_binomial", "zero_inflated_poisson", "zero_inflated_negative_binomial",
            "bernoulli", "ordinal", or a one-dimensional GPyTorch likelihood.
        mean_params: Whether the mean kernel and prior mean are "shared" or per "cluster".
        individual_params: Whether the individual kernel and noise are "shared", per "cluster" or
            per "individual". "integrated" fits as the last does, and averages forecasts over what
            a new individual's parameters may be, where "individual" takes their estimate as known.
        inducing: The inputs on which mean processes are represented: "auto", None for all (the
            exact method), a largest count, or locations (r, d).
        n_latent: With several outputs, the number of copies of each kernel, each with its own
            correlation between the outputs.
        transform: The scale on which the output is modelled: "log", "sqrt", "logit" (between the
            limits), "learnt", "quantile" (normal scores), or a torch `Transform` to that scale.
        limits: The output's floor and ceiling, either of which may be None. A value on one means
            "this or beyond". Like `likelihood` and `transform`, it may be a list by output.
        individual_scale: Whether each individual's kernel and noise are multiplied by a scale of
            its own. The scale is integrated out, so forecasts have heavy tails.
        membership: A formula, such as "age + sex", of columns that predict the cluster.
        effects: A formula of columns that shift the output. They may vary in time.
        cluster_effects: The same, with a coefficient for each cluster.
        weights: The column of each individual's sampling weight.
        labels: The column of each individual's cluster where that is known, and empty elsewhere.
        nested_in: The column of each individual's centre, school or family, whose members are not
            independent. Standard errors are then robust, and resampling keeps them together.
        event: An `Event`, such as death or dropout, whose hazard is modelled with the curves.

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate()
        >>> model = mc.MagmaClust(3, individual_kernel="matern32").fit(data)
        >>> model.memberships().shape
        (50, 3)
    """

    def __init__(
        self,
        n_clusters: int = 3,
        mean_kernel: Kernel | str = "rbf",
        individual_kernel: Kernel | str = "rbf",
        prior_mean: Mean | float | Sequence[float] | None = None,
        likelihood: LikelihoodOption = None,
        mean_params: MeanSharing = "shared",
        individual_params: IndividualSharing = "shared",
        inducing: Inducing = "auto",
        *,
        n_latent: int = 1,
        transform: TransformOption = None,
        limits: LimitsOption = None,
        individual_scale: bool = False,
        membership: str | None = None,
        effects: str | None = None,
        cluster_effects: str | None = None,
        weights: str | None = None,
        labels: str | None = None,
        nested_in: str | None = None,
        event: Event | None = None,
    ) -> None:
        recipe = Recipe(
            n_clusters, mean_kernel, individual_kernel, prior_mean, likelihood,
            mean_params, individual_params, n_latent, copyable(transform), limits,
            individual_scale, membership, effects, cluster_effects, weights, labels, nested_in,
            read_event(event),
        )  # fmt: skip
        super().__init__(recipe, check_inducing(inducing))

    @entry
    def fit(
        self,
        data: Data,
        init: Any = None,
        n_init: int | Literal["auto"] = "auto",
        max_iter: int = 100,
        tol: float = 1e-4,
        optimizer: OptimizerFactory | None = None,
        seed: int | None = 0,
        progress: Progress = "auto",
        callback: Callable[[Self], Any] | None = None,
        *,
        process_group: torch.distributed.ProcessGroup | None = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: int = 1,
    ) -> Self:
        """Fit by variational EM.

        An error leaves the model as it was; Ctrl-C leaves it at its last complete iteration.
        Where many outputs make the parameters hundreds or more, an iteration is 40 steps on
        mini-batches, and only the last one classifies everybody.

        Args:
            data: The cohort.
            init: Labels (M,) or memberships (M, K) to start from; they keep their numbering.
                Otherwise clusters are numbered by decreasing proportion.
            n_init: The number of starts compared, if there is no `init`.
            max_iter: The most iterations.
            tol: Stop when an iteration gains less than this, in nats per observation.
            optimizer: Builds the M-step's optimiser from a list of parameters, as in
                `lambda params: torch.optim.Adam(params, lr=0.1)`. By default Fisher scoring.
            seed: Seeds the starts; None draws one. No global random state is used.
            progress: Whether to show a bar or, in a log, a few lines. "auto" shows a bar in a
                terminal if the fit takes a while.
            callback: Called with the model after each iteration. Returning True stops the fit.
            process_group: The ranks that each pass their own share of the individuals.
            checkpoint: A file to write progress to, and to resume from if it exists.
            checkpoint_every: The iterations between two checkpoints.

        Returns:
            The model itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> model = mc.MagmaClust(3).fit(mc.simulate())
            >>> model.converged
            True
        """
        ranks = Ranks()
        if process_group is not None:
            ranks = DistributedRanks(process_group, self._processes.device)
        with grad_mode(True), ranks.together(), all_or_nothing(self) as fallback:
            check_count("max_iter", max_iter, 0)
            check_count("checkpoint_every", checkpoint_every)
            check_choice("progress", progress, (True, False, "auto"))
            settings = Settings.checked(tol, n_init, seed, optimizer)
            cohort, init = self._adopt(data, init, ranks)
            options = (self._inducing, self._recipe.describe())
            shapes = (cohort.schema.outputs, cohort.schema.kinds, len(self._processes.trainable()))
            settings = settings.agreed(
                ranks, *options, shapes, max_iter, init is None, not checkpoint
            )
            fit = start_fit(cohort, self._processes, self._inducing, settings, ranks)
            file = None
            if checkpoint is not None:
                file = Checkpoint(checkpoint, checkpoint_every, fit, init, *options)
            watch = None if callback is None else partial(callback, self)
            stopped = run(fit, init, max_iter, self.state, fallback, progress, watch, file)
            if fit.converged:
                standard_errors.finish(self._parts, fit.cohort, ranks)
        report(fit, self.state, stopped)
        return self

    @entry
    def partial_fit(
        self, batch: Data, n_total: int | None = None, *, memberships: Any = None
    ) -> Self:
        """Learn from a batch of whole individuals without the earlier data.

        An unfitted model starts by fitting the batch.

        Args:
            batch: B individuals.
            n_total: If None, they are new: they are added to the posterior, and the parameters
                stay. Otherwise they are a random sample of a cohort of this size, and posterior
                and parameters take a stochastic step; `memberships()` then lists the last batch.
            memberships: Their labels (B,) or memberships (B, K), if these are known.

        Returns:
            The model itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data.query("ID <= 40"))
            >>> model.partial_fit(data.query("ID > 40")).memberships().shape
            (50, 3)
        """
        record = self.state.record
        cohort = as_panel(batch, None if record is None else record.schema).detached()
        online.check_total(n_total, len(cohort))
        if memberships is not None:
            memberships = observed_rows(memberships, cohort, "memberships")
            memberships = read_memberships(memberships, cohort.ids, self.n_clusters, "memberships")
        with grad_mode(True), all_or_nothing(self):
            if record is not None:
                online.update(self._parts, cohort, n_total, memberships)
            elif memberships is None:
                self.fit(cohort, progress=False)
            else:
                self._adopt(cohort, None, Ranks(), fewest=1)
                online.start_known(self._parts, cohort, memberships)
            if record is None and n_total is not None:
                online.extrapolate(self._parts, n_total / len(cohort))
        return self

    @entry
    def prepare(
        self, cohort: Data, log_weights: Any = None, *, init: Any = None, seed: int | None = 0
    ) -> Self:
        """Create and start the parameters and the first memberships, for a loop of your own.

        Call it before you build your optimiser.

        Args:
            cohort: The individuals.
            log_weights: (M, K) in place of the log proportions.
            init: As in `fit`.
            seed: As in `fit`.

        Returns:
            The model itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> model = mc.MagmaClust(3).prepare(mc.simulate())
            >>> model.proportions.shape
            torch.Size([3])
        """
        with grad_mode(False), all_or_nothing(self):
            panel, init = self._adopt(cohort, init, Ranks())
            weights = self._weights(observed_rows(log_weights, panel, "log_weights"), panel.ids)
            full_batch.prepare(self._parts, panel, weights, init, Settings.checked(seed=seed))
        return self

    def e_step(self, cohort: Data, log_weights: Any = None, *, n_total: int | None = None) -> Self:
        """Update the memberships and then the mean processes, in closed form, without gradient.

        Under `DistributedDataParallel`, all ranks take the step together.

        Args:
            cohort: The individuals. Without `n_total` they become the model's cohort.
            log_weights: (M, K) in place of the log proportions.
            n_total: The size of a cohort of which they are a random batch. The posterior then takes
                a natural-gradient step; in eval mode, nothing is changed.

        Returns:
            The model itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).prepare(data)
            >>> before = model.elbo(data).item()
            >>> model.e_step(data).elbo(data).item() > before - 1e-6
            True
        """
        self._e_step(cohort, log_weights, n_total)
        return self

    def elbo(self, cohort: Data, log_weights: Any = None, *, n_total: int | None = None) -> Tensor:
        """Return the bound in nats, plus any log priors. It changes nothing in the model.

        Args:
            cohort: The individuals. Without `n_total` the bound is theirs alone, at the last
                E-step's memberships if that step was on them.
            log_weights: (M, K) in place of the log proportions.
            n_total: The size of a cohort of which they are a random batch. The result is then an
                unbiased estimate of that cohort's bound under the present posterior.

        Returns:
            A scalar, with gradients for the parameters, the inputs, the outputs and the weights.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).prepare(data)
            >>> optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
            >>> (-model.e_step(data).elbo(data)).backward()
            >>> optimiser.step()
        """
        return self._elbo(cohort, log_weights, n_total)

    @entry
    def log_prob(self, cohort: Data, log_weights: Any = None) -> Tensor:
        """Return the predictive log density of new individuals.

        Args:
            cohort: The individuals.
            log_weights: (M, K) in place of the log proportions.

        Returns:
            (M,) in nats, with gradients.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.log_prob(data).shape
            torch.Size([50])
        """
        with grad_mode(torch.is_grad_enabled()):
            forecaster = self._forecaster(cohort, log_weights).classify()
            return forecaster.log_density.to(self.individual_process.dtype)

    @entry
    def forward(
        self,
        observed: Data | None,
        at: Any,
        noise: bool = True,
        log_weights: Any = None,
        *,
        update_memberships: bool = True,
        derivative: int = 0,
    ) -> Prediction:
        """Do what `predict` does, with gradients.

        Args:
            observed: As in `predict`.
            at: As in `predict`.
            noise: As in `predict`.
            log_weights: (M, K) in place of the log proportions.
            update_memberships: As in `predict`.
            derivative: As in `predict`.

        Returns:
            A forecast whose tensors have gradients.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model(data, [9.0]).mean.sum().backward()
        """
        with grad_mode(torch.is_grad_enabled()):
            request = Request.read(self, observed, at, log_weights)
            made = forecast(self, request, noise, update_memberships, derivative=derivative)
            return Prediction(made.checked())

    @entry
    @torch.no_grad()
    def predict(
        self,
        observed: Data | None,
        at: Any,
        noise: bool = True,
        log_weights: Any = None,
        *,
        update_memberships: bool = True,
        derivative: int = 0,
    ) -> Prediction:
        """Forecast new individuals, all in one batched call, and warn of any that no cluster fits.

        Args:
            observed: What has been measured of them; None for someone not yet measured.
            at: Inputs (a,) or (a, d) common to all, or a frame or cohort of (ID, input) rows.
            noise: Whether to forecast an observation, or else the curve beneath it.
            log_weights: See the class.
            update_memberships: False keeps the clusters' probabilities at the proportions,
                whatever has been observed (the paper's step 3ter).
            derivative: 1 forecasts the slope of the curve, per unit of the first input and without
                noise. Both kernels must be smooth.

        Returns:
            The forecast, with a row for each individual and input.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> prediction = model.predict(data.head(3), at=[8.0, 9.0])
            >>> list(prediction.to_frame())
            ['ID', 'Input', 'Mean', 'Var', 'Lower', 'Upper']
        """
        options: dict[str, Any] = {"derivative": derivative} if derivative != 0 else {}
        made = self.forward(
            observed, at, noise, log_weights, update_memberships=update_memberships, **options
        )
        warn_of_unreliable(forecast_of(made))
        return made

    @entry
    @torch.no_grad()
    def smooth(
        self, data: Data, at: Any, noise: bool = False, *, derivative: int = 0
    ) -> Prediction:
        """Fill in the curves of individuals whom the fit has seen, whom `predict` counts twice.

        Args:
            data: The training rows of some or all of them.
            at: As in `predict`.
            noise: Whether to give a further observation, or else the curve beneath it.
            derivative: As in `predict`.

        Returns:
            Their curves, in the clusters that `memberships()` gives them.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> mc.MagmaClust(3).fit(data).smooth(data, at=[2.0, 8.0]).mean.shape
            torch.Size([100])
        """
        request = Request.read(self, data, at)
        made = forecast(self, request, noise, derivative=derivative, kind=Smoother).checked()
        warn_of_far_queries(made)
        return Prediction(made)

    @entry
    def refit(self, data: Data, max_iter: int = 100, tol: float = 1e-3) -> Self:
        """Fit a copy from where this fit ended, so that the clusters keep their numbers.

        Args:
            data: The whole cohort as it is now: the earlier rows, with any new visits and people.
            max_iter: As in `fit`.
            tol: As in `fit`. It is coarser, since the fit starts near its end.

        Returns:
            The new model, whose `summary` says how many moved and how the shares changed.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> mc.MagmaClust(3).fit(data.query("ID <= 40")).refit(data).memberships().shape
            (50, 3)
        """
        check_count("max_iter", max_iter)
        with grad_mode(True):
            return refitting.refit(self, data, Settings.checked(tol), max_iter)

    @entry
    @torch.no_grad()
    def risk(
        self, observed: Data | None, at: Any, since: Any = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the probability of each cause of the event by each time in `at`.

        Args:
            observed: What has been measured of the individuals, or None. Its record of events is
                not used.
            at: Times (a,) common to all, or a frame of (ID, input) rows.
            since: The time until which they are known to be free of events: one for all, or a
                Series by ID. By default it is each one's last measurement.
            level: The probability of the intervals, which reflect doubt about the individual's
                cluster and curve, and about the hazard.

        Returns:
            A row for each individual, time and `Cause`, with `Risk`, `Lower` and `Upper`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
            >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
            >>> list(model.risk(data.head(3), at=[12.0]))
            ['ID', 'Input', 'Cause', 'Risk', 'Lower', 'Upper']
        """
        check_level(level)
        request = RiskRequest.read(self._processes, self.state, observed, at, since)
        warn_of_far_data(request.forecaster)
        return request.to_frame(*request.risks(level)[1:])

    @entry
    def cumulative_incidence(
        self, observed: Data | None, at: Any, since: Any = None, log_weights: Any = None
    ) -> Tensor:
        """Return the probabilities of `risk` with gradients, to train a network on them.

        Args:
            observed: As in `risk`.
            at: As in `risk`.
            since: As in `risk`.
            log_weights: (M, K) in place of the log proportions.

        Returns:
            (R, C) for R pairs of an individual and a time, and C causes, in the order of `risk`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
            >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
            >>> model.cumulative_incidence(data.head(3), [12.0]).sum().backward()
        """
        with grad_mode(torch.is_grad_enabled()):
            request = RiskRequest.read(
                self._processes, self.state, observed, at, since, log_weights
            )
            return request.risks().mean.to(self.individual_process.dtype)

    @entry
    def memberships(self, new: Data | None = None, log_weights: Any = None) -> pd.DataFrame:
        """Return each individual's probabilities of the clusters.

        Args:
            new: Individuals to classify; by default those of the training.
            log_weights: (M, K) in place of the log proportions, for `new` individuals.

        Returns:
            (M, K) probabilities, indexed by ID.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.memberships(data.head(3)).shape
            (1, 3)
        """
        if new is None:
            if log_weights is not None:
                raise ValueError(
                    "The training memberships already hold the weights of the last `e_step`. To "
                    "apply other `log_weights`, pass the individuals too."
                )
            ids, values = self.state.fitted.ids, self.state.memberships
        else:
            with grad_mode(False):
                forecaster = self._forecaster(new, log_weights).classify()
                ids, values = forecaster.ids, forecaster.log_memberships.exp()
                warn_of_out_of_distribution(forecaster, self.state)
                warn_of_far_data(forecaster)
        return pd.DataFrame(
            to_numpy(values), index=ids.rename(self.state.fitted.schema.id), copy=True
        )

    @property
    def proportions(self) -> Tensor:
        """(K,) the share of each cluster."""
        _ = self.state.fitted
        return self.state.sums.proportions.to(self.individual_process.dtype)

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration of `fit`: `elbo` (with any log priors) and `n_inducing`."""
        rows = [] if self.state.record is None else self.state.record.history
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        return pd.DataFrame(rows, index=index, columns=["elbo", "n_inducing"])

    @property
    def converged(self) -> bool:
        """Whether the last `fit` met its tolerance."""
        return self.state.record is not None and self.state.record.converged

    @property
    def variance_scale(self) -> float:
        """The factor on each cluster's forecast variance: 1 after `fit`, until you set it.

        `select_model` raises it if held-out individuals show the intervals to be too narrow.
        """
        return self.state.fitted.variance_scale

    @variance_scale.setter
    def variance_scale(self, value: float) -> None:
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise ValueError(
                f"`variance_scale` must be a positive number, such as 1.5, not {value!r}."
            )
        self.state.record = replace(self.state.fitted, variance_scale=float(value))

    @entry
    def mean_processes(
        self, at: Any, latent: bool = False, *, differentiable: bool = False, derivative: int = 0
    ) -> MultivariateNormal:
        """Return the posterior of the clusters' means.

        Under a transform or a link, it has the moments of the typical individual's curve in the
        data's units.

        Args:
            at: Inputs (a,) or (a, d).
            latent: Whether to give the exact Gaussian beneath a transform or a link.
            differentiable: Whether to keep gradients for `at`, and for the parameters of the mean
                processes and of any transform.
            derivative: 1 gives their slopes, per unit of the first input.

        Returns:
            A Gaussian with batch shape (K,) and event shape (a,). With O outputs the event has O *
            a entries, one output after another.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.mean_processes([2.0, 5.0, 8.0]).mean.shape
            torch.Size([3, 3])
        """
        with grad_mode(differentiable and torch.is_grad_enabled()):
            x = read_queries(at, self.state.fitted.schema).x.to(self._processes.device)
            check_joint_size(len(x), self._processes)
            outcomes = None if latent else self.individual_process.outcomes
            posterior = self.state.posterior(self.mean_process)
            check_derivative(derivative)
            if derivative:
                dtype = self.individual_process.dtype
                return slope_distribution(posterior, x, self.state.fitted, outcomes, dtype)
            at = typical_curves(posterior, x, self.state.fitted.schema)
            return mean_distribution(posterior, at, outcomes, self.individual_process.dtype)

    @entry
    def mean_bands(self, data: Data, at: Any, level: float = 0.95) -> pd.DataFrame:
        """Return each cluster's mean, with a band that allows for uncertain memberships.

        `mean_processes` takes memberships as known, and is too sure where clusters overlap.

        Args:
            data: The training cohort.
            at: Inputs (a,) or (a, d).
            level: The probability of the bands.

        Returns:
            K * a rows with `Cluster`, the inputs, `Mean`, `Var`, `Lower` and `Upper`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.mean_bands(data, [2.0, 8.0]).shape
            (6, 6)
        """
        check_level(level)
        x = read_queries(at, self.state.fitted.schema).x
        with grad_mode(False):
            check_memory(self._processes, self.state)
            return band_frame(self._processes, self.state, self._read(data, None)[0], x, level)

    @entry
    def diagnostics(
        self, data: Data, n_resamples: int = 0, seed: int | None = 0, progress: Progress = "auto"
    ) -> Diagnostics:
        """Return how clearly the model sorts these individuals, and warn of doubtful clusters.

        Args:
            data: The individuals.
            n_resamples: The number of bootstrap samples, such as 20, to which the model is also
                fitted, to see how often each cluster comes back.
            seed: As in `fit`.
            progress: As in `fit`.

        Returns:
            A table `clusters` with a row for each, and the figures `overall`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> len(model.diagnostics(data).clusters)
            3
        """
        check_count("n_resamples", n_resamples, 0)
        cohort, state = self._read(data, None)[0].detached(), self.state
        with grad_mode(False):
            memberships = as_fitted(
                self._forecaster(cohort, None, everybody=False).classify(), state
            )
        result = diagnose(memberships, state)
        warn_of_schedule(cohort, memberships)
        if n_resamples:
            with grad_mode(True):
                labels = memberships.argmax(1)
                stabilities = stability(
                    self._parts, cohort, labels, n_resamples, read_seed(seed), progress
                )
            result = replace(result, clusters=result.clusters.join(stabilities))
        return result

    @entry
    def outliers(self, data: Data, level: float = 0.05, seed: int | None = 0) -> Outliers:
        """Return a tail probability for each individual and each observation, and mark the least.

        Args:
            data: The individuals. If they are the whole training cohort, each is judged by means
                that have not seen it.
            level: Bounds the chance of any false mark in each table.
            seed: Draws the residuals of discrete and censored values, each of which stands for a
                range.

        Returns:
            The tables `individuals` and `observations`, each with `p_value` and `outlier`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> len(model.outliers(data).observations)
            1500
        """
        check_level(level)
        with grad_mode(False):
            cohort = as_panel(data, self.state.fitted.schema).detached()
            return outliers(self._parts, cohort, level, read_seed(seed))

    @entry
    def coefficients(
        self, data: Data | None = None, *, reference: Any = 0, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return each parameter's estimate, with a 95% interval that allows for unknown clusters.

        Args:
            data: The training cohort. It is needed unless `fit` has fitted covariates.
            reference: The cluster, by its number or known label, against which odds are taken.
            exponentiate: Whether to turn log odds, and effects under a log or a logit, into ratios.

        Returns:
            `part`, `term`, `cluster`, `estimate`, `se`, `lower` and `upper`. The parts are
            "membership", "effects", "cluster_effects", "event", "proportions" and
            "hyperparameters". An event's rows are log hazard ratios, and have a `cause`. Where not
            all are in the data's units, `scale` names them. What the data cannot tell has no
            estimate, an unbounded interval, and a `note` that says why.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate().eval("age = 40 + ID")
            >>> model = mc.MagmaClust(3, effects="age").fit(data)
            >>> model.coefficients().query("part == 'effects'")["term"].tolist()
            ['age']
        """
        cohort = None if data is None else self._read(data, None)[0].detached()
        record, kept = self.state.fitted, self._kept.cohort
        with grad_mode(True):
            is_current = kept is not None and record.checksums == checksums_of(kept)
            if cohort is None and kept is not None and is_current and not record.is_blended:
                standard_errors.keep(self._parts, kept)
            return coefficient_table(self._parts, cohort, reference, exponentiate)

    @entry
    def compare(self, data: Data, variable: Any, level: float = 0.95) -> pd.DataFrame:
        """Compare the clusters on a variable that is not in the model, by the BCH method.

        Args:
            data: The individuals.
            variable: A column of `data` with one value for each individual, or a Series by ID.
            level: The probability of the intervals.

        Returns:
            For each `cluster`, the variable's mean or each `category`'s share, as `estimate`, `se`,
            `lower` and `upper`; and the `p_value` of the test that all clusters are alike.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate().eval("age = 40 + ID")
            >>> len(mc.MagmaClust(3).fit(data).compare(data, "age"))
            3
        """
        check_level(level)
        with grad_mode(False):
            return compare(
                self._forecaster(data, None, everybody=False).classify(),
                self.state,
                variable,
                level,
            )

    def hyperparameters(self) -> pd.DataFrame:
        """Return what was learnt of the kernels, the prior mean and the likelihood.

        Returns:
            A row for each value: `process`, `parameter`, `cluster`, `id` and `value`. `cluster` and
            `id` are missing where a value is shared. A model with a transform or a link adds the
            column `scale`, which says "latent" for those that are not in the data's units.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> list(model.hyperparameters())
            ['process', 'parameter', 'cluster', 'id', 'value']
        """
        return hyperparameters(self._processes, self.state.fitted)

    @entry
    @torch.no_grad()
    def vbic(self) -> float:
        """Return the variational Bayesian information criterion.

        Returns:
            The ELBO, with the log priors of any shared parameters as in `history`, less (learnt
            parameters + K - 1) log(M) / 2. Higher is better.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.vbic() > mc.MagmaClust(1).fit(data).vbic()
            True
        """
        count = n_parameters(self)
        sums = self.state.sums_in(Basis(self.mean_process, self.state.inducing))
        x = self.state.inducing
        priors = sum(log_prior(p) + added_loss(p, x) for p in self._processes)
        bound = sums.bound() + priors + self._processes.coefficients_log_prior()
        bound = bound + self.state.fitted.membership_gain
        return float(variational_bic(bound, count, sums.counts.sum()))

    def summary(self) -> str:
        """Return what was found in plain words, then the hyper-parameters and convergence.

        Returns:
            Text, which is also the model's `repr`.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> "cluster" in model.summary()
            True
        """
        return summary(type(self).__name__, options_of(self), self._processes, self.state)

    @entry
    def as_layer(self) -> MagmaClustLayer:
        """Return a copy of the fitted model as a layer, which forecasts alike in the data's units.

        Returns:
            The layer. Formulas, events, `individual_scale` and per-individual parameters are
            refused.

        Examples:
            >>> import magmaclust_torch as mc
            >>> cohort = mc.Cohort.from_frame(mc.simulate())
            >>> mc.MagmaClust(3).fit(cohort).as_layer()(cohort.to_batch()).memberships.shape
            torch.Size([50, 3])
        """
        with grad_mode(False):
            return layers.as_layer(self)

    @classmethod
    @entry
    def from_layer(cls, layer: MagmaClustLayer, cohort: Data) -> Self:
        """Return a model with a copy of a layer's parameters and posterior. Nothing is fitted.

        Args:
            layer: A trained layer.
            cohort: The individuals whom the model is to list, and whose columns it is to read.

        Returns:
            The model, with its tables, plots and report.

        Examples:
            >>> import magmaclust_torch as mc
            >>> cohort = mc.Cohort.from_frame(mc.simulate())
            >>> layer = mc.MagmaClustLayer(3).initialize(cohort.to_batch())
            >>> mc.MagmaClust.from_layer(layer, cohort).memberships().shape
            (50, 3)
        """
        with grad_mode(False):
            return layers.from_layer(cls, layer, cohort)

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically and without its training observations; see `load`.

        Args:
            path: The file.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> model = mc.MagmaClust(3).fit(data)
            >>> model.save("model.pt")
        """
        write_archive(path, "model", contents(self))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return summary_html(type(self).__name__, options_of(self), self._processes, self.state)

    @entry
    def _e_step(self, data: Data, log_weights: Any, n_total: int | None) -> None:
        ranks = ranks_of(self, self._processes.device)
        with grad_mode(False), ranks.together():
            cohort, weights = self._read(data, log_weights)
            online.check_total(n_total, len(cohort))
            self._parts.agree(ranks)
            if n_total is None:
                full_batch.e_step(self._parts, cohort.detached(), weights, ranks, self.training)
            elif self.training:
                minibatch.e_step(self._parts, cohort.detached(), weights, n_total, ranks)

    @entry
    def _elbo(self, data: Data, log_weights: Any, n_total: int | None) -> Tensor:
        ranks = ranks_of(self, self._processes.device) if n_total is None else Ranks()
        with grad_mode(torch.is_grad_enabled()), ranks.together():
            cohort, weights = self._read(data, log_weights)
            online.check_total(n_total, len(cohort))
            self._parts.agree(ranks)
            if n_total is None:
                bound = full_batch.elbo(self._parts, cohort, weights, ranks, self.training)
            else:
                bound = minibatch.elbo(self._parts, cohort, weights, n_total)
        return bound.to(self.individual_process.dtype)

    def _forecaster(self, data: Data, log_weights: Any, everybody: bool = True) -> Forecaster:
        cohort = as_panel(data, self.state.fitted.schema, may_be_empty=everybody)
        ids = cohort.everybody if everybody else cohort.ids
        weights = self._weights(log_weights, ids)
        return Forecaster(self._processes, self.state, cohort, ids, weights)


def n_parameters(model: MagmaClust) -> int:
    """Count what a fitted model has learnt: its parameters and its proportions."""
    _ = model.state.fitted
    return processes_of(model).n_learnt(model.state.n_individuals)


def contents(model: MagmaClust) -> dict[str, Any]:
    """Return what a file holds of a fitted model."""
    _ = model.state.fitted
    return saving.contents(model, options_of(model), has_objects(model))
