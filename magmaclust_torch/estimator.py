"""MagmaClust under scikit-learn's protocol."""

from __future__ import annotations

import inspect
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .data.cohort import Cohort
from .data.foreign import as_pandas, with_default_names
from .data.schema import Names, names
from .model import MagmaClust
from .selection.fitter import FIT_OPTIONS, Fitter


class MagmaClustEstimator(BaseEstimator):
    """A `MagmaClust` for `clone`, `GridSearchCV` and `cross_val_score`.

    X is the long table, with a row for each observation. Split it by individual, with `GroupKFold`
    and the IDs as `groups`. The outputs are a column of X; y, if it is given, takes their place.
    The arguments are those of `MagmaClust` and its `fit`, with `random_state` for `seed`, and the
    column names of `Cohort.from_frame`. Modules are copied, and never changed.

    Attributes:
        model_: The fitted `MagmaClust`.

    Examples:
        >>> import magmaclust_torch as mc
        >>> from sklearn.model_selection import GroupKFold, cross_val_score
        >>> data = mc.simulate()
        >>> estimator = mc.MagmaClustEstimator(3)
        >>> cross_val_score(estimator, data, groups=data["ID"], cv=GroupKFold(2)).shape
        (2,)
    """

    nested_in = event = None  # For pickles from before these were arguments.

    def __init__(
        self,
        n_clusters: int = 3,
        mean_kernel: Any = "rbf",
        individual_kernel: Any = "rbf",
        prior_mean: Any = None,
        likelihood: Any = None,
        mean_params: str = "shared",
        individual_params: str = "shared",
        inducing: Any = "auto",
        *,
        n_latent: int = 1,
        transform: Any = None,
        limits: Any = None,
        individual_scale: bool = False,
        membership: str | None = None,
        effects: str | None = None,
        cluster_effects: str | None = None,
        weights: str | None = None,
        labels: str | None = None,
        nested_in: str | None = None,
        event: Any = None,
        n_init: int | str = "auto",
        max_iter: int = 100,
        tol: float = 1e-4,
        optimizer: Any = None,
        random_state: int | None = 0,
        device: torch.device | str | None = None,
        id: Hashable = "ID",
        inputs: Names = "Input",
        output: Names = "Output",
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to the individuals in X.

        Args:
            X: The long table, with a row for each observation.
            y: The outputs, if they are not in X.

        Returns:
            The estimator itself.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> estimator = mc.MagmaClustEstimator(3).fit(data)
            >>> estimator.model_.converged
            True
        """
        arguments = self.get_params(deep=False)
        known = (*inspect.signature(MagmaClust).parameters, *FIT_OPTIONS)
        fitter = Fitter(
            {name: arguments[name] for name in known},
            arguments["random_state"],
            arguments["device"],
        )
        self.model_ = fitter.build({}).fit(
            self._cohort(X, y), seed=fitter.seed, progress=False, **fitter.settings
        )
        return self

    def score(self, X: Any, y: Any = None) -> float:
        """Return the log density of the individuals in X.

        Args:
            X: The long table, with a row for each observation.
            y: The outputs, if they are not in X.

        Returns:
            Nats per observation. Higher is better.

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> estimator = mc.MagmaClustEstimator(3).fit(data)
            >>> type(estimator.score(data))
            <class 'float'>
        """
        check_is_fitted(self)
        cohort = self._cohort(X, y)
        with torch.no_grad():
            return float(self.model_.log_prob(cohort).sum()) / len(cohort.y)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return for each row of X its individual's probabilities of the clusters.

        Args:
            X: The long table, with a row for each observation.

        Returns:
            (rows, K)

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> estimator = mc.MagmaClustEstimator(3).fit(data)
            >>> estimator.predict_proba(data).shape
            (1500, 3)
        """
        check_is_fitted(self)
        table = self.model_.memberships(self._cohort(X, None))
        ids = with_default_names(X)[0][table.index.name]
        # Someone whose outputs are all missing has the cohort's proportions.
        prior = dict(enumerate(self.model_.proportions.tolist()))
        return table.reindex(ids).fillna(prior).to_numpy()

    def predict(self, X: Any) -> np.ndarray:
        """Return for each row of X its individual's likeliest cluster.

        Args:
            X: The long table, with a row for each observation.

        Returns:
            (rows,)

        Examples:
            >>> import magmaclust_torch as mc
            >>> data = mc.simulate()
            >>> estimator = mc.MagmaClustEstimator(3).fit(data)
            >>> estimator.predict(data).shape
            (1500,)
        """
        return self.predict_proba(X).argmax(1)

    def _cohort(self, table: Any, y: Any) -> Cohort:
        columns = {name: vars(self)[name] for name in ("id", "inputs", "output")}
        if y is not None:
            table = table if isinstance(table, pd.DataFrame) else as_pandas(table)
            table, outputs = table.copy(), list(names(columns["output"]))
            table[outputs] = np.reshape(np.asarray(y), (len(table), len(outputs)))
        return Cohort.from_frame(table, **columns)
