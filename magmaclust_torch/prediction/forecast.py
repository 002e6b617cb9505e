"""A forecast as the package works with it: which rows were asked for, and their mixtures."""

from __future__ import annotations

import copy
from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributions

from ..data.arrays import take, to_numpy
from ..data.columns import first_true
from ..data.covariates.lookup import by_individual, column_of, whose, with_inputs
from ..data.schema import Schema
from ..runtime.linalg import jittered_cholesky
from ..runtime.snapshot import grad_mode
from .forecaster import Forecaster
from .joint import Observed
from .mixture import Mixture, Tails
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
        output = take(queries.x[:, -1].detach(), self.query).to(forecaster.device)
        degrees = None if (own := forecaster.degrees) is None else take(own, self.owner)
        self.mixture = Mixture(
            outcomes if noise else outcomes.beneath(),
            output,
            take(self.log_probabilities, self.owner).T,
            latent.mean + self._shift(),
            latent.variance,
            latent.noise * noise,
            Tails.of(degrees, forecaster.processes, output),
        ).widened(scale)

    def checked(self) -> Forecast:
        """Return this forecast, unless it overflows."""
        if not all(part.isfinite().all() for part in self.mixture.cluster_moments):
            raise ValueError(
                "The forecast is not finite. Check that the kernels and the prior mean are "
                "defined at the inputs in `at`, and do not grow so large there that the output "
                "overflows."
            )
        return self

    def given(self, log_probabilities: Tensor) -> Forecast:
        """Return the forecast under other probabilities (M, K) of the clusters."""
        other = copy.copy(self)
        other.log_probabilities = log_probabilities
        other.mixture = self.mixture.weighted(take(log_probabilities, self.owner).T)
        return other

    def joint(self, id: Hashable) -> distributions.MixtureSameFamily:
        """Return the joint distribution over one individual's rows."""
        logits = self.log_probabilities[self.position(id)].to(self.dtype)
        weights = distributions.Categorical(logits=logits)
        return distributions.MixtureSameFamily(weights, self.components(id))

    def components(self, id: Hashable) -> distributions.Distribution:
        """Return that distribution in each cluster, with a batch shape of (K,)."""
        position = self.position(id)
        rows = np.flatnonzero(self.owner == position)
        with grad_mode(torch.is_grad_enabled() and self.mixture.latent_means.requires_grad):
            own, x = self.mixture.rows(rows), take(self.queries.x, self.query[rows])
            _, covariance, noise = self.forecaster.joint(position, x)
            if not own.outcomes.is_plain or own.tails is not None:
                return Observed(own, self.scale * covariance, self.dtype)
            covariance = covariance + noise.diag_embed() * self.noise
            factor = jittered_cholesky(self.scale * covariance).to(self.dtype)
            return distributions.MultivariateNormal(own.latent_means.to(factor), scale_tril=factor)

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

    @property
    def columns(self) -> pd.DataFrame:
        """(R, ...) the covariates that came with the rows."""
        given = self.queries.columns
        return pd.DataFrame(index=self.query) if given is None else given.iloc[self.query]

    @property
    def shift_columns(self) -> list[str]:
        """The covariates that shift the forecasts."""
        covariates = self.forecaster.processes.covariates
        return [] if covariates is None else list(covariates.coding.shift_columns)

    def _shift(self) -> Tensor | float:
        """Return (1 or K, R) what the covariates add to the rows."""
        if not self.shift_columns:
            return 0.0
        covariates, x = self.forecaster.processes.covariates, take(self.queries.x, self.query)
        rows = with_inputs(self.columns, to_numpy(x), self.schema, self.ids[self.owner])
        for name, part in covariates.coding.shift_columns.items():
            if name not in rows or column_of([rows], name, part).isna().any():
                rows[name] = self._carried(rows, name, part, name in covariates.coding.baseline)
        return covariates.shift(covariates.design(rows, x, self.schema))

    def _carried(self, rows: pd.DataFrame, name: str, part: str, is_baseline: bool) -> np.ndarray:
        """Return a covariate (R,), with gaps filled where it is constant for the individual."""
        values, owner = np.full(len(rows), None), self.ids.get_indexer(rows.index)
        if name in rows:
            values = np.array(column_of([rows], name, part), dtype=object)
        gaps, varies = pd.isna(values), np.ones(len(self.ids), dtype=bool)
        if is_baseline:
            known, varies = by_individual(column_of(self.forecaster.tables, name, part), self.ids)
            values[gaps] = known.to_numpy(dtype=object)[owner[gaps]]
        if (row := first_true(gaps & varies[owner])) is not None:
            raise ValueError(
                f"Column {name!r} varies in time, and `at` lacks its value for "
                f"{whose(rows.index, row)}. Pass `at` as a table with {name!r} at each input."
            )
        return values
