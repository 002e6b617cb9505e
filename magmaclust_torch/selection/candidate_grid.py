"""The candidates that `select_model` tries when it is given none.

They are few, and unlike each other, since an average gains from members that err differently.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..data.panel import Panel
from ..likelihoods.options import choices
from .candidates import Candidate, Options
from .fitter import n_labels
from .observation_models import Values, as_options

_NOISE = " + varying(noise)"
_SHAPES = "shapes(rank=3) + "
_OWN = {"n_clusters": 3, "individual_params": "cluster"}
_UNTRANSFORMED = {"transform": None}
_FIRST: tuple[Options, ...] = (
    {"individual_kernel": "trend + varying(matern32)" + _NOISE},
    {
        "individual_kernel": "varying(constant + matern52 + matern12)" + _NOISE,
        **_OWN,
        "n_clusters": 4,
    },
    {"individual_kernel": "constant + varying(matern12)" + _NOISE, **_OWN},
    {"individual_kernel": _SHAPES + "varying(matern32 + matern12)" + _NOISE},
    {
        "individual_kernel": "constant + varying(matern12)" + _NOISE,
        **_OWN,
        **_UNTRANSFORMED,
        "individual_scale": False,
    },
    {"individual_kernel": "constant + matern12", "n_clusters": 6},
    {
        "individual_kernel": "varying(warped(rbf + matern12))" + _NOISE,
        "mean_kernel": "warped(rbf)",
        **_UNTRANSFORMED,
    },
    {"individual_kernel": "rbf", "n_clusters": 3, **_UNTRANSFORMED, "individual_scale": False},
)
_MULTISCALE: Options = {"individual_kernel": "multiscale", "transform": "quantile"}
FEW_ROWS = 300
"""Among so few, dozens of parameters would learn the targets. So each fold is fitted anew, and no
candidate gives its clusters parameters of their own."""
_MEMBERS = 4  # For each cluster: with fewer, a mean is mostly chance.
_MANY_CLUSTERS, _MANY_MEMBERS = 12, 20
_CYCLE = 20  # The observations of an individual in which a cycle can show.


class CandidateGrid:
    """The candidates for one cohort, under the options that the user has `fixed`."""

    def __init__(self, cohort: Panel, values: list[Values], fixed: Options) -> None:
        self.cohort, self.values, self.fixed = cohort, values, fixed
        self._offered: list[Options] = []

    def first(self) -> list[Options]:
        wanted = [*_FIRST, *[_MULTISCALE] * (self.cohort.schema.n_outputs > 1)]
        if len(self.cohort.y) <= FEW_ROWS:
            wanted = [options for options in wanted if "individual_params" not in options]
        return self._new(self._defaults(options) for options in wanted)

    def second(self, ranked: list[Candidate]) -> list[Options]:
        """Vary the best candidates: other outcomes, other numbers of clusters, and a cycle."""
        return self._new(self._variations(ranked))

    def _variations(self, ranked: list[Candidate]) -> Iterator[Options]:
        best = ranked[0].options
        simple = min(ranked, key=lambda candidate: candidate.options["n_clusters"]).options
        for output, values in enumerate(self.values):
            for observation_model in values.for_forecasts(ranked[0].meets_wild_values):
                observation_models = [values.usual("learnt") for values in self.values]
                observation_models[output] = observation_model
                yield simple | as_options(observation_models)
        # Clusters with parameters of their own are dear, and seldom gain from another number.
        if (count := best["n_clusters"]) > 1 and best["individual_params"] == "shared":
            yield best | {"n_clusters": 2 if count == 3 else 4}
            if count == 3:
                yield best | {"n_clusters": 5}
            elif len(self.cohort) >= _MANY_CLUSTERS * _MANY_MEMBERS:
                yield best | {"n_clusters": _MANY_CLUSTERS}
        if np.median(self.cohort.lengths) >= _CYCLE:
            yield simple | {"mean_kernel": "rbf + periodic"}

    def _defaults(self, options: Options) -> Options:
        observation_models = [
            values.usual(options.get("transform", "learnt")) for values in self.values
        ]
        usual = {"n_clusters": 1, "mean_kernel": "rbf", "individual_params": "shared"}
        return usual | {"individual_scale": True} | options | as_options(observation_models)

    def _new(self, wanted: Any) -> list[Options]:
        count = len(self._offered)
        for options in map(self._possible, wanted):
            if not any(_are_same(options, other) for other in self._offered):
                self._offered.append(options)
        return self._offered[count:]

    def _possible(self, options: Options) -> Options:
        """Drop the choices that the user's, or the other choices, leave no room for."""
        fixed, most = self.fixed, max(len(self.cohort) // _MEMBERS, 1)
        options = options | {
            "n_clusters": max(min(options["n_clusters"], most), n_labels(self.cohort))
        }
        outputs = choices((options | fixed)["likelihood"], None, None, None)
        is_additive = all(output.is_additive for output in outputs)
        if fixed.get("prior_mean") is not None or "transform" in fixed:  # They speak of one scale.
            options["likelihood"] = None if not is_additive else options["likelihood"]
            options["transform"], is_additive = None, is_additive or "likelihood" not in fixed
        if "likelihood" in fixed and not is_additive:
            options |= {"transform": None, "limits": None}
        if "transform" in fixed or "limits" in fixed:
            options["limits"] = None
            options["transform"] = None if options["transform"] == "logit" else options["transform"]
        merged = options | fixed
        if not is_additive or merged["individual_params"] in ("individual", "integrated"):
            options["individual_scale"] = False
        if merged["n_clusters"] == 1 and options["individual_params"] == "cluster":
            options["individual_params"] = "shared"
        if not any(choice.has_noise for choice in choices(merged["likelihood"], None, None, None)):
            options["individual_kernel"] = str(options["individual_kernel"]).removesuffix(_NOISE)
        return options | fixed


def _are_same(first: Options, second: Options) -> bool:
    plain = (str, int, float, tuple, list)
    pairs = ((value, second[name]) for name, value in first.items())
    return all(a is b or (isinstance(a, plain) and type(a) is type(b) and a == b) for a, b in pairs)
