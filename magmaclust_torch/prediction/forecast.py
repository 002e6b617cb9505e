"""A forecast as the package works with it: which rows were asked for, and their mixtures."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..data.arrays import take
from ..data.schema import Schema
from ..runtime.linalg import jittered_cholesky
from .forecaster import Forecaster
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
            mean, variance = forecaster.common(queries.x, noise)
        else:
            self.owner, self.query = self.ids.get_indexer(queries.ids), np.arange(size)
            mean, variance = forecaster.separate(queries.x, self.owner, noise)
        dtype = forecaster.process.dtype
        self.log_probabilities = forecaster.log_memberships.to(dtype)
        self.means, self.variances = mean.to(dtype), (scale * variance).to(dtype)
        if not (self.means.isfinite().all() and self.variances.isfinite().all()):
            raise ValueError(
                "The forecast is not finite. Check that the kernels and the prior mean are "
                "defined at the inputs in `at`."
            )

    @property
    def mixture(self) -> Mixture:
        return Mixture(take(self.log_probabilities, self.owner).T, self.means, self.variances)

    def joint(self, id: Hashable) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's rows."""
        position = self.position(id)
        x = take(self.queries.x, self.query[self.owner == position])
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.means.requires_grad):
            mean, covariance = self.forecaster.joint(position, x, self.noise)
            factor = jittered_cholesky(self.scale * covariance).to(self.means)
        return distributions.MixtureSameFamily(
            distributions.Categorical(logits=self.log_probabilities[position]),
            distributions.MultivariateNormal(mean.to(factor), scale_tril=factor),
        )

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
