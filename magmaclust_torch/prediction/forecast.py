"""A forecast as the package works with it: which rows were asked for, and their mixtures."""

from __future__ import annotations

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..data.arrays import take
from ..data.schema import Schema
from ..runtime.linalg import jittered_cholesky
from ..runtime.snapshot import grad_mode
from .forecaster import Forecaster
from .joint import Observed
from .mixture import Mixture
from .queries import Queries


class Forecast:
    """R rows for M individuals. Row r asks for point `query[r]` of individual `owner[r]`."""

    def __init__(
        self, forecaster: Forecaster, queries: Queries, schema: Schema, noise: bool, scale: float
    ) -> None:
        self.ids = forecaster.ids
        self.forecaster, self.queries = forecaster, queries
        self.schema, self.noise, self.scale = schema, noise, scale
        size = len(queries.x)
        if queries.ids is None:
            self.owner, self.query = np.divmod(np.arange(len(self.ids) * size), size)
            latent = forecaster.common(queries.x)
        else:
            self.owner, self.query = self.ids.get_indexer(queries.ids), np.arange(size)
            latent = forecaster.separate(queries.x, self.owner)
        self.dtype, self.log_probabilities = forecaster.process.dtype, forecaster.log_memberships
        outcomes = forecaster.process.outcomes
        self.mixture = Mixture(
            outcomes if noise else outcomes.beneath(),
            take(queries.x[:, -1].detach(), self.query).to(forecaster.device),
            take(self.log_probabilities, self.owner).T,
            latent.mean,
            scale * latent.variance,
            scale * latent.noise * noise,
        )
        if not all(part.isfinite().all() for part in self.mixture.cluster_moments):
            raise ValueError(
                "The forecast is not finite. Check that the kernels and the prior mean are "
                "defined at the inputs in `at`, and do not grow so large there that the output "
                "overflows."
            )

    def given(self, log_probabilities: Tensor) -> Forecast:
        """Return the forecast under other probabilities (M, K) of the clusters."""
        other = copy.copy(self)
        other.log_probabilities = log_probabilities
        other.mixture = self.mixture.weighted(take(log_probabilities, self.owner).T)
        return other

    def joint(self, id: Hashable) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's rows."""
        position = self.position(id)
        rows = np.flatnonzero(self.owner == position)
        differentiable = torch.is_grad_enabled() and self.mixture.latent_means.requires_grad
        with grad_mode(differentiable):
            own, x = self.mixture.rows(rows), take(self.queries.x, self.query[rows])
            mean, covariance, noise = self.forecaster.joint(position, x)
            component: distributions.Distribution
            if own.outcomes.is_plain:
                covariance = covariance + noise.diag_embed() * self.noise
                factor = jittered_cholesky(self.scale * covariance).to(self.dtype)
                component = distributions.MultivariateNormal(mean.to(factor), scale_tril=factor)
            else:
                component = Observed(own, self.scale * covariance, self.dtype)
        weights = distributions.Categorical(logits=self.log_probabilities[position].to(self.dtype))
        return distributions.MixtureSameFamily(weights, component)

    def labels(self) -> pd.DataFrame:
        frame = self.queries.labels.iloc[self.query].reset_index(drop=True)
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
