"""Effects that the data cannot tell from the clusters' mean curves.

A covariate that is constant within a cluster, or that follows the input there, fits equally well as
an effect or as part of the mean. Only the mean's prior would decide, so such an effect is unknown.
"""

from __future__ import annotations

import numpy as np
import torch

from ..data.grid import cover
from ..data.lookup import with_inputs
from ..inference.em import EM
from ..runtime.arrays import to_numpy

_KNOTS, _ROWS_PER_KNOT = 20, 4  # Of a curve that stands for any mean.
_LEFT = 1e-4  # Of a combination's variance in the cohort: with less left, nothing is known of it.
_LOADING = 0.02  # The cosine with such a combination from which an estimate shares its fate.
_POINTS = 100


class Confounding:
    """Finds the confounded combinations among the n coefficients that shift the output.

    They are in the order of the parameters: the shared ones, and then each cluster's.

    Attributes:
        directions: (n, m) moves that the mean processes can make up for.
        constraints: (m, n) how far the coefficients lie along each.
    """

    @torch.no_grad()
    def __init__(self, em: EM) -> None:
        covariates, cohort, ranks = em.processes.covariates, em.cohort, em.ranks
        self._parameters = [getattr(covariates, part) for part in covariates.coding.shifts]
        typical = covariates.typical_design(cohort.x, cohort.schema)
        assert cohort.design is not None
        design = to_numpy(cohort.design if typical is None else cohort.design - typical)
        n_outputs, output = cohort.schema.n_outputs, cohort.output_index()
        design, curves = design[:, : covariates.width], _any_curve(em)
        labels = to_numpy(em.memberships.argmax(1))[cohort.owner]
        places = self.places(em.processes.n_clusters)
        sizes = ranks.add(np.bincount(labels, minlength=len(places))).clip(1)
        left = whole = np.zeros((places.shape[-1],) * 2)
        for index in range(n_outputs):  # Each has coefficients and curves of its own.
            rows = np.flatnonzero(output == index)
            usual = ranks.add(design[rows].T @ design[rows]) / em.n_observations
            for cluster, own in enumerate(places[:, index::n_outputs]):
                members = rows[labels[rows] == cluster]
                z, b = design[members], curves[cohort.grid_index[members]]
                cross, gram = ranks.add(b.T @ z), ranks.add(b.T @ b)
                within = ranks.add(z.T @ z) - cross.T @ np.linalg.lstsq(gram, cross, rcond=1e-12)[0]
                left = left + own.T @ within @ own
                whole = whole + sizes[cluster] * own.T @ usual @ own
        values, axes = np.linalg.eigh(whole)
        whiten = axes[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
        shares, turns = np.linalg.eigh(whiten.T @ left @ whiten)
        self.directions = whiten @ turns[:, shares < _LEFT]
        self.constraints = self.directions.T @ whole

    def places(self, n_clusters: int) -> np.ndarray:
        """Return (K, p O, n) the maps from all the coefficients to those that a cluster uses."""
        sizes = [parameter.numel() for parameter in self._parameters]
        blocks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        shaped = (
            b.reshape(*p.shape, sum(sizes)) for b, p in zip(blocks, self._parameters, strict=True)
        )
        return np.concatenate([np.broadcast_to(b, (n_clusters, *b.shape[1:])) for b in shaped], 1)

    def touches(self, combinations: np.ndarray) -> np.ndarray:
        """Return which of some `combinations` (rows, n) of the coefficients are unknown."""
        along = np.linalg.norm(combinations @ np.linalg.qr(self.directions)[0], axis=1)
        return along > _LOADING * np.linalg.norm(combinations, axis=1)

    @torch.no_grad()
    def leave_to_the_means(self) -> None:
        """Take the confounded part out of the coefficients, so that curves follow their members."""
        if not all(parameter.requires_grad for parameter in self._parameters):
            return
        values = np.concatenate([to_numpy(parameter).ravel() for parameter in self._parameters])
        rest = torch.from_numpy(values - self.directions @ (self.constraints @ values))
        parts = rest.split([parameter.numel() for parameter in self._parameters])
        for parameter, part in zip(self._parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def by_parameter(self) -> dict[int, np.ndarray]:
        """Return the `constraints`, split by the `id` of the parameter."""
        ends = np.cumsum([parameter.numel() for parameter in self._parameters])[:-1]
        return dict(
            zip(map(id, self._parameters), np.split(self.constraints, ends, 1), strict=True)
        )


@torch.no_grad()
def absorbed_variances(em: EM) -> np.ndarray:
    """Return (p, O) how far the mean's prior could move each term that is of the inputs alone."""
    coding, schema = em.processes.covariates.coding, em.cohort.schema
    result, chosen = np.zeros((len(coding.of_inputs), schema.n_outputs)), coding.of_inputs
    points = cover(em.cohort.grid, _POINTS, em.ranks)
    for output in range(schema.n_outputs if chosen.any() else 0):
        x = points[points[:, -1] == output] if schema.n_outputs > 1 else points
        columns = coding.typical(with_inputs(None, x, schema, np.arange(len(x))))[:, chosen]
        columns = columns - columns.mean(0)
        scale = columns.std(0) + 1e-300
        projection = np.linalg.pinv(columns / scale) / scale[:, None]
        at = torch.from_numpy(x).to(em.processes.device)
        prior = to_numpy(em.processes.mean.covariance(at, at)).mean(0)
        result[chosen, output] = (projection @ prior * projection).sum(1)
    return result


def _any_curve(em: EM) -> np.ndarray:
    """Return (N, b) functions on the grid that span what the mean kernel can become."""
    cohort, mean = em.cohort, em.processes.mean
    count = int(np.clip(em.n_observations // (_ROWS_PER_KNOT * cohort.schema.n_outputs), 2, _KNOTS))
    if any(getattr(module, "has_lengthscale", False) for module in mean.kernel.modules()):
        inputs = cohort.grid.T[: cohort.schema.n_inputs]
        knots = [np.unique(cover(np.unique(x)[:, None], count, em.ranks)) for x in inputs]
        pairs = zip(inputs, knots, strict=True)
        table = np.transpose([np.interp(x, k, row) for x, k in pairs for row in np.eye(len(k))])
    else:  # Such as a linear kernel, whose few functions no parameter changes.
        grid, points = (
            torch.from_numpy(x).to(em.processes.device)
            for x in (cohort.grid, cover(cohort.grid, count, em.ranks))
        )
        at_knots = to_numpy(mean.covariance(points, points)[0])
        table = to_numpy(mean.covariance(grid, points)[0]) - at_knots.mean(0)
        table = np.c_[table / (at_knots.std(0).max() or np.inf), np.ones(len(table))]
    return table
