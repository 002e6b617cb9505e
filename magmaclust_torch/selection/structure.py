"""What describes a cluster, apart from how many there are."""

from __future__ import annotations

from typing import Any, NamedTuple

from .observation_models import ObservationModel, as_options

CHOICES = ("individual_kernel", "mean_kernel", "individual_params", *ObservationModel._fields)
"""The arguments of `MagmaClust` that a structure decides."""

TRENDS = {
    "": "",
    "constant": "in level",
    "trend": "in level and slope",
    "trend(degree=2)": "in level, slope and curvature",
    "trend(degree=3)": "by cubic curves of their own",
}
STOCHASTIC_TERMS = {
    "": "",
    "rbf": "by smooth curves of their own",
    "matern12": "by rough drifts of their own",
    "multiscale": "by rough drifts of their own, on four time scales",
    "varying(rbf)": "by smooth curves of their own, more at some times than at others",
    "varying(matern12)": "by rough drifts of their own, more at some times than at others",
}
"""Terms of the individual kernel, and how each lets the members of a cluster differ."""
MEANS = {
    "rbf + rbf": "The means change on two time scales.",
    "warped(rbf)": "The means change faster in one period than in the others.",
}


class Structure(NamedTuple):
    """The choices that the search makes. The defaults are a linear mixed model's."""

    observation_models: tuple[ObservationModel, ...]
    trend: str = "trend"
    stochastic_term: str = ""
    varying_noise: bool = False
    mean_kernel: str = "rbf"
    individual_params: str = "shared"

    @property
    def scales(self) -> list[str | None]:
        """What each output's latent scale is: a transform, a family's link, or None."""
        return [r.transform if r.is_additive else r.likelihood for r in self.observation_models]

    def gaussian(self) -> Structure:
        """Return this structure with Gaussian errors in place of Student's."""
        observation_models = (
            r._replace(likelihood=None) if r.is_additive else r for r in self.observation_models
        )
        return self._replace(observation_models=tuple(observation_models))

    def for_size(self, n_clusters: int) -> Structure:
        """Return this structure for so many clusters; a lone one has nobody to differ from."""
        return self._replace(individual_params="shared") if n_clusters == 1 else self

    def options(self) -> dict[str, Any]:
        """Return the arguments of `MagmaClust`."""
        terms = self.trend, self.stochastic_term, "varying(noise)" * self.varying_noise
        options: dict[str, Any] = {
            "individual_kernel": " + ".join(filter(None, terms)),
            "mean_kernel": self.mean_kernel,
            "individual_params": self.individual_params,
        }
        return options | as_options(self.observation_models)

    def with_observation_model(self, output: int, observation_model: ObservationModel) -> Structure:
        """Return this structure with another model of one output."""
        observation_models = (
            *self.observation_models[:output],
            observation_model,
            *self.observation_models[output + 1 :],
        )
        has_noise = any(r.family.has_noise for r in observation_models)
        return self._replace(
            observation_models=observation_models, varying_noise=self.varying_noise and has_noise
        )
