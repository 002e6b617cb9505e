"""What describes a cluster, apart from how many there are."""

from __future__ import annotations

from typing import Any, NamedTuple

from .readings import Reading, as_options

CHOICES = ("individual_kernel", "mean_kernel", "individual_params", *Reading._fields)
"""The arguments of `MagmaClust` that a structure decides."""

TRENDS = {
    "": "",
    "constant": "in level",
    "trend": "in level and slope",
    "trend(degree=2)": "in level, slope and curvature",
    "trend(degree=3)": "by cubic curves of their own",
}
WANDERINGS = {
    "": "",
    "rbf": "by smooth curves of their own",
    "matern12": "by rough drifts of their own",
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

    readings: tuple[Reading, ...]
    trend: str = "trend"
    wandering: str = ""
    varying_noise: bool = False
    mean_kernel: str = "rbf"
    individual_params: str = "shared"

    @property
    def scales(self) -> list[str | None]:
        """What each output's latent scale is: a transform, a family's link, or None."""
        return [r.transform if r.is_additive else r.likelihood for r in self.readings]

    def gaussian(self) -> Structure:
        """Return this structure with Gaussian errors in place of Student's."""
        readings = (r._replace(likelihood=None) if r.is_additive else r for r in self.readings)
        return self._replace(readings=tuple(readings))

    def options(self) -> dict[str, Any]:
        """Return the arguments of `MagmaClust`."""
        terms = self.trend, self.wandering, "varying(noise)" * self.varying_noise
        options: dict[str, Any] = {
            "individual_kernel": " + ".join(filter(None, terms)),
            "mean_kernel": self.mean_kernel,
            "individual_params": self.individual_params,
        }
        return options | as_options(self.readings)

    def reading(self, output: int, reading: Reading) -> Structure:
        """Return this structure with another reading of one output."""
        readings = (*self.readings[:output], reading, *self.readings[output + 1 :])
        has_noise = any(r.family.has_noise for r in readings)
        return self._replace(readings=readings, varying_noise=self.varying_noise and has_noise)
