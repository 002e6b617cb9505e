"""The candidates that `select_model` tries when it is given none, and their order."""

from __future__ import annotations

from ..likelihoods.options import choices
from .race import Candidate, Options, Race

_VARYING_NOISE = " + varying(noise)"
# The first kernel is neither smooth nor rough, and may fan out, so that no extra cluster and no
# free parameter wins merely by making up for it.
_START = {
    "n_clusters": 1,
    "mean_kernel": "rbf",
    "individual_kernel": "varying(matern32)" + _VARYING_NOISE,
    "mean_params": "shared",
    "individual_params": "shared",
}
_INDIVIDUAL_KERNELS = (
    "rbf",
    "matern32",
    "matern12",
    "rbf + matern12",
    "varying(rbf + matern12)" + _VARYING_NOISE,
)
_ROUGH_GRID = 256
"""A rough mean needs a point at nearly every input, so it is tried on at most this many."""
_FEW_CLUSTERS = 3  # Enough to show whether clusters help at all.
_MORE_CLUSTERS = (4, 6, 9)  # Neighbouring numbers forecast too alike to tell apart.
_MEMBERS_PER_CLUSTER = 8  # With fewer, a mean is mostly chance.


def search(race: Race) -> None:
    """Vary one choice at a time around the best model so far, those that matter most first."""
    alone = [_structure(1, sharing) for sharing in ("shared", "integrated")]
    _vary(race, _START, *alone, *(_structure(_FEW_CLUSTERS, s) for s in ("shared", "cluster")))
    _add_clusters(race)
    kernels = ({"individual_kernel": kernel} for kernel in _INDIVIDUAL_KERNELS)
    _vary(race, _first(race.finishers), *kernels)
    if not race.finishers:
        return

    # Another kernel changes what is left for clusters and sharing to explain.
    lowest = _first(race.finishers)
    count = max(lowest["n_clusters"], _FEW_CLUSTERS)
    several = [_structure(count, sharing) for sharing in ("shared", "cluster", "integrated")]
    _vary(race, lowest, *alone, _structure(2, "cluster"), *several)
    _add_clusters(race)
    _shed_clusters(race)

    # The means seldom change much, so these are tried on the simplest of the ties alone.
    means = [{"mean_kernel": "rbf + periodic"}, {"mean_params": "cluster"}]
    if len(race.folds[0].training.grid) <= _ROUGH_GRID:
        means.append({"mean_kernel": "matern32"})
    _vary(race, _first(race.ranking), *means)
    _shed_clusters(race)


def _structure(n_clusters: int, sharing: str) -> Options:
    return {"n_clusters": n_clusters, "individual_params": sharing}


def _add_clusters(race: Race) -> None:
    """Add clusters for as long as they win by more than a tie."""
    for count in _MORE_CLUSTERS:
        base, size = _first(race.ranking), len(race.folds[0].training)
        if base["n_clusters"] < _FEW_CLUSTERS or count * _MEMBERS_PER_CLUSTER > size:
            return
        if count > base["n_clusters"]:
            (tried,) = _vary(race, base, {"n_clusters": count})
            if tried not in race.ranking[:1]:
                return


def _shed_clusters(race: Race) -> None:
    """Drop clusters for as long as that ties."""
    while (chosen := race.ranking[0]).options["n_clusters"] > 1:
        _vary(race, chosen.options, {"n_clusters": chosen.options["n_clusters"] - 1})
        if race.ranking[0] is chosen:
            return


def _first(candidates: list[Candidate]) -> Options:
    return candidates[0].options if candidates else _START


def _vary(race: Race, base: Options, *changes: Options) -> list[Candidate]:
    fixed = race.fitter.fixed
    return race.enter(_plain(base | change | fixed) | fixed for change in changes)


def _plain(options: Options) -> Options:
    """Drop the choices that the other options leave no room for."""
    options = dict(options)
    for name in ("mean_params", "individual_params"):
        if options["n_clusters"] == 1 and options[name] == "cluster":
            options[name] = "shared"
    outputs = choices(
        options.get("likelihood"), options.get("transform"), options.get("limits"), None
    )
    if not any(own.has_noise for own in outputs) and isinstance(options["individual_kernel"], str):
        options["individual_kernel"] = options["individual_kernel"].removesuffix(_VARYING_NOISE)
    return options
