"""A forecast as the package works with it: which rows were asked for, and their mixtures."""

from __future__ import annotations

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..runtime.arrays import take
from ..runtime.decompositions import posterior_cholesky
from ..runtime.snapshot import grad_mode
from .components import Components, Tails
from .forecaster import Forecaster
from .joint import Joint, Observed
from .mixture import Mixture
from .queries import Queries
from .shifts import shifts


class Forecast:
    """R rows for M individuals. Row r asks for point `query[r]` of individual `owner[r]`."""

    def __init__(
        self,
        forecaster: Forecaster,
        queries: Queries,
        noise: bool,
        log_probabilities: Tensor,
        mixture: Mixture,
        scale: float = 1.0,
    ) -> None:
        self.forecaster, self.queries, self.noise, self.scale = forecaster, queries, noise, scale
        self.log_probabilities, self.mixture = log_probabilities, mixture
        self.ids, self.schema = forecaster.ids, forecaster.state.fitted.schema
        self.dtype, (self.owner, self.query) = forecaster.process.dtype, queries.rows(self.ids)

    @staticmethod
    def make(forecaster: Forecaster, queries: Queries, noise: bool, scale: float) -> Forecast:
        """Forecast observations or, without `noise`, curves; with `scale` times the variances."""
        owner, query = queries.rows(forecaster.ids)
        is_common, outcomes = queries.ids is None, forecaster.process.outcomes
        latent = (
            forecaster.common(queries.x) if is_common else forecaster.separate(queries.x, owner)
        )
        output = take(queries.x[:, -1].detach(), query).to(forecaster.device)
        degrees = None if forecaster.process.scale is None else take(forecaster.degrees, owner)
        components = Components(
            outcomes if noise else outcomes.noise_free(),
            output,
            take(log_probabilities := forecaster.log_memberships, owner).T,
            latent.mean + shifts(forecaster, queries, owner, query),
            latent.variance,
            latent.noise * noise,
            Tails.of(degrees, forecaster.processes, output),
        )
        mixture = Mixture([components.widened(scale * _widening(forecaster, output))])
        return Forecast(forecaster, queries, noise, log_probabilities, mixture, scale)

    def checked(self) -> Forecast:
        """Return this forecast, unless it overflows."""
        if not all(part.isfinite().all() for part in self.mixture.cluster_moments):
            raise ValueError(
                "The forecast is not finite. Check that the kernels and the prior mean are "
                "defined at the inputs in `at`, and do not grow so large there that the output "
                "overflows."
            )
        return self

    def reweighted(self, log_probabilities: Tensor) -> Forecast:
        """Return the forecast under other probabilities (M, K) of the clusters."""
        other = copy.copy(self)
        other.log_probabilities = log_probabilities
        other.mixture = self.mixture.weighted(take(log_probabilities, self.owner).T)
        return other

    def joint(self, id: Hashable) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's rows."""
        logits = self.log_probabilities[self.position(id)].to(self.dtype)
        weights = distributions.Categorical(logits=logits)
        return Joint(weights, self.components(id))

    @torch.no_grad()
    def draws(self, count: int) -> Tensor:
        """Return (`count`, R) from the default generators, jointly within each individual."""
        (components,), size = self.mixture.parts, self.log_probabilities.shape[1]
        # One cluster, and one scale, hold for the whole of an individual's curves.
        _, first, owner = np.unique(self.owner, return_index=True, return_inverse=True)
        shares = take(components.by_scale[0].T, first).softmax(1)
        chosen = take(torch.multinomial(shares, count, replacement=True), owner)
        z = torch.randn(chosen.shape, dtype=torch.float64, device=chosen.device)
        z = self.forecaster.correlated(
            take(self.queries.x, self.query), self.owner, chosen % size, z
        )
        return components.sample(chosen.T, z.T)

    def components(self, id: Hashable) -> distributions.Distribution:
        """Return that distribution in each cluster, with a batch shape of (K,)."""
        position = self.position(id)
        rows = np.flatnonzero(self.owner == position)
        (components,) = self.mixture.parts
        with grad_mode(torch.is_grad_enabled() and components.latent_means.requires_grad):
            chosen, x = components.rows(rows), take(self.queries.x, self.query[rows])
            _, covariance, noise = self.forecaster.joint(position, x)
            roots = _widening(self.forecaster, x[:, -1].detach()).sqrt()
            covariance, noise = covariance * roots * roots[:, None], noise * roots.square()
            if not chosen.outcomes.is_plain or chosen.tails is not None:
                return Observed(chosen, self.scale * covariance, self.dtype)
            covariance = covariance + noise.diag_embed() * self.noise
            factor = posterior_cholesky(self.scale * covariance).to(self.dtype)
            return distributions.MultivariateNormal(
                chosen.latent_means.to(factor), scale_tril=factor
            )

    def labels(self) -> pd.DataFrame:
        frame = self.queries.labels().iloc[self.query].reset_index(drop=True)
        frame.insert(0, self.schema.id, self.ids[self.owner])
        return frame

    def position(self, id: Hashable) -> int:
        if id is None and len(self.ids) == 1:
            return 0
        if isinstance(id, Tensor):
            id = id.item()
        position = self.ids.get_loc(id) if id in self.ids else -1
        if not isinstance(position, int) or position not in self.owner:
            known = self.ids[np.unique(self.owner)[:5]].tolist()
            raise ValueError(
                f"There is no forecast for individual {id!r}. Name one, such as {known}."
            )
        return position

    @property
    def columns(self) -> pd.DataFrame:
        """(R, ...) the covariates that came with the rows."""
        return self.queries.columns_at(self.query)

    @property
    def shift_columns(self) -> list[str]:
        """The covariates that shift the forecasts."""
        covariates = self.forecaster.processes.covariates
        return [] if covariates is None else list(covariates.coding.shift_columns)


def _widening(forecaster: Forecaster, output: Tensor) -> Tensor:
    """Return (R,) the factors on the variances of rows whose last input is `output` (R,)."""
    factors = torch.from_numpy(forecaster.state.fitted.widening).to(forecaster.device)
    return factors[output.long().to(forecaster.device)] if len(factors) > 1 else factors
