"""MagmaClust as a layer of a network."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, Self

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from ..core.hyper_posterior import HyperPosterior
from ..core.sums import default_step, held_bound, stepped
from ..likelihoods.options import LikelihoodOption, LimitsOption, TransformOption
from ..likelihoods.outcomes import MaskedOutcomes
from ..likelihoods.transforms import copyable
from ..processes import penalties
from ..processes.gaussian_processes import GaussianProcesses
from ..processes.holder import ProcessHolder
from ..processes.options import ProcessOptions
from ..processes.posterior import Basis
from ..processes.posterior import Posterior as MeanPosterior
from ..runtime.checks import check_choice, check_count, is_count, read_seed
from ..runtime.ranks import DistributedRanks, Ranks
from ..runtime.snapshot import all_or_nothing
from .batch import Batch
from .building import build
from .checks import check_like
from .initializing import initialize
from .posterior import Posterior, training_terms, without_autocast
from .rows import read_batch
from .state import LayerState
from .terms import Given

Sharing = Literal["shared", "cluster"]


class MagmaClustLayer(ProcessHolder):
    """The model of `MagmaClust` on padded tensors, with a state of fixed shape.

    A call reads no value on the host, so it compiles, exports and maps. A value that cannot be used
    shows as NaN in its individual's results; `e_step` then skips the batch, and `check` says why.

    Args:
        n_clusters: K.
        inducing: The inputs on which the mean processes are represented, (r,) or (r, d); or their
            number, for `initialize` to place. All outputs share them.
        n_inputs: d.
        n_outputs: D.
        mean_kernel: As in `MagmaClust`.
        individual_kernel: Likewise.
        prior_mean: Likewise.
        likelihood: Likewise. "ordinal" needs its first and last level as `limits`.
        transform: Likewise.
        limits: Likewise.
        n_latent: Likewise.
        mean_params: Whether the mean kernel and prior mean are "shared" or per "cluster".
        individual_params: Likewise for the individual kernel and the noise.
        device: By default that of any modules that are passed, or else PyTorch's default.
        dtype: float32 or float64; by default PyTorch's default. The mean processes are always
            worked out in float64.

    Examples:
        >>> import magmaclust_torch as mc
        >>> import torch
        >>> batch = mc.Cohort.from_frame(mc.simulate()).to_batch()
        >>> layer = mc.MagmaClustLayer(3, inducing=20).initialize(batch)
        >>> layer(batch).predict(torch.tensor([8.0, 9.0])).mean.shape
        torch.Size([50, 2])
    """

    def __init__(
        self,
        n_clusters: int = 3,
        inducing: Tensor | Sequence[float] | int = 20,
        *,
        n_inputs: int = 1,
        n_outputs: int = 1,
        mean_kernel: Kernel | str = "rbf",
        individual_kernel: Kernel | str = "rbf",
        prior_mean: Mean | float | Sequence[float] | None = None,
        likelihood: LikelihoodOption = None,
        transform: TransformOption = None,
        limits: LimitsOption = None,
        n_latent: int = 1,
        mean_params: Sharing = "shared",
        individual_params: Sharing = "shared",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_choice("individual_params", individual_params, ("shared", "cluster"))
        self._options = ProcessOptions(
            n_clusters, mean_kernel, individual_kernel, prior_mean, likelihood,
            mean_params, individual_params, n_latent, copyable(transform), limits,
        )  # fmt: skip
        self._places_points = is_count(inducing)
        processes, points = build(self._options, inducing, n_inputs, n_outputs, device, dtype)
        self.mean_process, self.individual_process = processes
        with torch.no_grad():
            self.state = LayerState(self._basis(points), n_clusters, n_outputs)

    def initialize(
        self,
        batch: Batch,
        seed: int | None = 0,
        process_group: torch.distributed.ProcessGroup | None = None,
    ) -> Self:
        """Start the parameters and the clusters from data, in place. No shape changes.

        Parameters that you have set or frozen stay as they are.

        Args:
            batch: The cohort, or a sample with a few dozen members of the rarest cluster.
            seed: Seeds the starts; None draws one. No global random state is used.
            process_group: The ranks that each pass a share of the individuals, and end alike.

        Returns:
            The layer itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> batch = mc.Cohort.from_frame(mc.simulate()).to_batch()
            >>> mc.MagmaClustLayer(3).initialize(batch)(batch).memberships.shape
            torch.Size([50, 3])
        """
        device = self.state.inducing.device
        ranks = Ranks() if process_group is None else DistributedRanks(process_group, device)
        processes = GaussianProcesses(self.mean_process, self.individual_process)
        with (
            torch.no_grad(),
            ranks.together(),
            all_or_nothing(self),
            without_autocast(self.state.inducing),
        ):
            seed = int(ranks.first(read_seed(seed)))
            initialize(processes, self.state, self._given, batch, self._places_points, seed, ranks)
        return self

    def forward(
        self, batch: Batch, log_weights: Tensor | None = None, offset: Tensor | None = None
    ) -> Posterior:
        """Condition on a batch. Nothing in the layer changes.

        Args:
            batch: Up to T observations of each of B individuals.
            log_weights: (B, K) logits of the clusters, in place of the log proportions.
            offset: (B, T), which is added to the latent curve.

        Returns:
            The posterior, which works out only what it is asked for.

        Examples:
            >>> import magmaclust_torch as mc
            >>> batch = mc.Cohort.from_frame(mc.simulate()).to_batch()
            >>> mc.MagmaClustLayer(3).initialize(batch)(batch).log_prob.shape
            torch.Size([50])
        """
        processes, state = (self.mean_process, self.individual_process), self.state
        with without_autocast(state.inducing):
            for process in processes:
                penalties.renormalise(process, state.inducing)
            given = self._given(batch, log_weights, offset)
            log_prior: Any = 0.0
            for process in (process for process in processes if penalties.has_penalties(process)):
                x = given.rows.x.flatten(0, 1)
                log_prior = (
                    log_prior + penalties.log_prior(process) + penalties.added_loss(process, x)
                )
        return Posterior(
            given, state.variance_scale.clone(), self.individual_process.dtype, log_prior
        )

    def elbo(self, posterior: Posterior, n_total: int) -> Tensor:
        """Return an unbiased estimate of a cohort's bound, plus any log priors and added losses.

        Args:
            posterior: That of a random batch. Its empty rows do not count.
            n_total: The size of the cohort.

        Returns:
            A scalar in nats, with gradients for the batch, its weights and offset, and the
            parameters.

        Examples:
            >>> import magmaclust_torch as mc
            >>> batch = mc.Cohort.from_frame(mc.simulate()).to_batch()
            >>> layer = mc.MagmaClustLayer(3).initialize(batch)
            >>> (-layer.elbo(layer(batch[:16]), n_total=50)).backward()
        """
        check_count("n_total", n_total)
        given, terms, log_prior = training_terms(posterior)
        scale = n_total / terms.is_measured.sum().clamp_min(1)
        bound = held_bound(terms.log_joint.logsumexp(0).sum(), scale, given.means.q)
        return (bound + log_prior if isinstance(log_prior, Tensor) else bound).to(
            self.individual_process.dtype
        )

    def e_step(
        self,
        posterior: Posterior,
        n_total: int,
        step_size: float | None = None,
        process_group: torch.distributed.ProcessGroup | None = None,
    ) -> None:
        """Move the mean processes toward those of a cohort like the batch, in closed form.

        It may come before or after `backward` and the optimiser's step. In eval mode it does
        nothing.

        Args:
            posterior: That of a random batch.
            n_total: The size of the cohort.
            step_size: The share of the way, above 0 and up to 1. By default it falls with the
                individuals seen, down to the batch's share of the cohort, or of 5,000.
            process_group: The ranks whose batches make one step together.

        Examples:
            >>> import magmaclust_torch as mc
            >>> batch = mc.Cohort.from_frame(mc.simulate()).to_batch()
            >>> layer = mc.MagmaClustLayer(3).initialize(batch)
            >>> layer.e_step(layer(batch[:16]), n_total=50)
        """
        check_count("n_total", n_total)
        if step_size is not None and not (isinstance(step_size, Real) and 0 < step_size <= 1):
            raise ValueError(f"`step_size` must be above 0 and at most 1, not {step_size!r}.")
        if not self.training:
            return
        (given, terms, _), state = training_terms(posterior), self.state
        with torch.no_grad():
            basis, (x, y, _, offset, *_) = given.means.basis, given.rows
            totals = [*terms.natural_parameters(), terms.is_measured.sum(), x.sum() + y.sum()]
            if offset is not None:
                totals[-1] += offset.sum()
            *new, size, checksum = (
                totals if process_group is None else _all_reduce(totals, process_group)
            )
            step = default_step(size, state.n_seen, n_total) if step_size is None else step_size
            former = *state.natural_parameters(basis), state.counts
            new = stepped(former, state.counts.sum(), new, size, n_total, step)
            state.skipped.add_((size > 0) > state.take(new, basis, state.n_seen + size))
            state.checksum.add_(checksum)

    def check(self) -> None:
        """Raise a `ValueError` with the cause, if `e_step` has skipped a step since the last check.

        This waits for the device, so call it now and then, such as after each epoch.

        Examples:
            >>> import magmaclust_torch as mc
            >>> mc.MagmaClustLayer(3).check()
        """
        skipped, of_data = float(self.state.skipped), not self.state.checksum.isfinite()
        self.state.skipped.zero_()
        self.state.checksum.zero_()
        broken = [name for name, values in self.named_parameters() if not values.isfinite().all()]
        if of_data:
            cause = (
                "a batch or its `offset` held a value that is not finite, or that "
                "the likelihood, the transform or the number of outputs rules out. Mask or mend it"
            )
        elif broken:
            cause = f"the parameter {broken[0]} is not finite. Lower the learning rate"
        else:
            cause = (
                "a covariance matrix was not positive definite, or `log_weights` were NaN. Check "
                "the parameters against the data's units, call `initialize`, or use float64"
            )
        if skipped:
            raise ValueError(f"`e_step` skipped {skipped:.0f} of its steps, because {cause}.")

    def _basis(self, inducing: Tensor) -> Basis:
        process = self.mean_process
        return Basis(process if process.is_stock else process.frozen(), inducing, is_traced=True)

    def _given(
        self, batch: Batch, log_weights: Tensor | None = None, offset: Tensor | None = None
    ) -> Given:
        """Take all that the posterior needs, in tensors that no later step changes."""
        process, state = self.individual_process, self.state
        basis, outcomes = self._basis(state.inducing.clone()), process.outcomes
        outcomes = MaskedOutcomes.of(
            outcomes if outcomes.is_plain else outcomes.under(Tensor.clone)
        )
        rows = read_batch(batch, offset, outcomes, basis.inducing)
        q = HyperPosterior(*state.natural_parameters(basis))
        means = MeanPosterior(basis, q, state.counts / state.counts.sum())
        if log_weights is None:
            log_weights = means.proportions.log().view(-1, 1, 1)
        else:
            check_like(
                "log_weights", log_weights, (rows.y.shape[0], self.n_clusters), "(B, K)", "float"
            )
            log_weights = log_weights.double().log_softmax(1).T[..., None]
        individual = (process if process.is_stock else process.frozen()).functions()
        return Given(rows, means, individual, outcomes, log_weights)


def layer_around(
    options: ProcessOptions, processes: GaussianProcesses, inducing: Tensor
) -> MagmaClustLayer:
    """Return a layer that holds these processes, and the `inducing` points (r, d) of a model."""
    layer, n_outputs = MagmaClustLayer(1, 1, device="cpu"), len(processes.individual.likelihoods)
    layer.mean_process, layer.individual_process = processes
    layer._options, layer._places_points = options, False  # noqa: SLF001
    layer.state = LayerState(Basis(processes.mean, inducing), processes.n_clusters, n_outputs)
    return layer


def options_of_layer(layer: MagmaClustLayer) -> ProcessOptions:
    return layer._options  # noqa: SLF001


def _all_reduce(tensors: list[Tensor], group: torch.distributed.ProcessGroup) -> list[Tensor]:
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    torch.distributed.all_reduce(flat, group=group)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]
