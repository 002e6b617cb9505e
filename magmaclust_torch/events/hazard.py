"""The hazard of each cause of an event, given the cluster, covariates and the latent curve.

    log hazard = level_kc + slope_kc t + shape_c(t) + x' effects_c + association_c' g(t)

Time and the curve are standardised, so that the priors mean the same in any units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..covariates.coding import Coding
from ..data.panel import Panel
from ..processes.slots import Slot, find_slots
from ..runtime.arrays import to_numpy
from ..runtime.buffers import at_least_single, from_bytes, overwrite, to_bytes
from ..runtime.ranks import Ranks
from ..starts.scales import Scales
from .event import Event
from .follow_up import EventColumns
from .training import learn_event

_BUMPS, _WIDTH = (-1.3, -0.45, 0.45, 1.3), 0.6  # In standard deviations of the events' times.
# Prior standard deviations: of a cluster's level and slope around the average, of a bump, and of
# any other coefficient. They keep a cluster or a category without events finite.
_CLUSTER_STD, _BUMP_STD, _VAGUE_STD = (2.0, 1.0), 0.7, 3.0
_LARGEST = 40.0  # Of a log hazard, so that a far draw cannot overflow.
_READING = ("causes", "is_elapsed")


@dataclass(frozen=True)
class Seen:
    """What a hazard takes from its training cohort, in a form that JSON holds.

    Attributes:
        origin, end: The earliest entry, and the last time of follow-up.
        is_delayed: Whether some entered after the origin.
        centre, spread: Of the events' times, and `y_mean` and `y_std` (O,) of the latent values.
        bumps: (2 + B, B) from a level, a slope and the bumps to orthonormal shapes.
        n_events: (C,)
        usual: (O,) a value that each output can have.
    """

    origin: float = 0.0
    end: float = 0.0
    is_delayed: bool = False
    centre: float = 0.0
    spread: float = 1.0
    y_mean: list[float] = field(default_factory=list)
    y_std: list[float] = field(default_factory=list)
    bumps: Any = None
    n_events: list[float] = field(default_factory=list)
    usual: list[float] = field(default_factory=list)


class Hazard(nn.Module):
    """Holds `baseline` (K, C, 2), `shape` (C, B), `effects` (C, q) and `association` (C, O)."""

    baseline: Tensor
    shape: Tensor
    effects: Tensor
    association: Tensor

    is_by_cluster = True
    tied = False
    """While a start is sought, all clusters have their average baseline."""

    def __init__(self, n_clusters: int, event: Event) -> None:
        super().__init__()
        self.is_associated, self.seen = event.association, Seen()
        self.columns = EventColumns.of(event)
        self.baseline = nn.Parameter(torch.zeros(n_clusters, 0, 2))
        for name in ("shape", "effects", "association"):
            self.register_parameter(name, nn.Parameter(torch.zeros(0, 0)))

    @property
    def slots(self) -> list[Slot]:
        return find_slots(self)

    def learn_columns(self, cohort: Panel, ranks: Ranks) -> Panel:
        """Learn the causes from a training cohort, and return it with its records filled in."""
        self.columns = learn_event(self.columns, cohort, ranks)
        return self.columns.filled(cohort)

    @torch.no_grad()
    def start(self, cohort: Panel, coding: Coding, scales: Scales, ranks: Ranks) -> None:
        """Begin at each cause's crude rate; the cohort's latent values have these `scales`."""
        entry, time, cause = self.columns.follow_up(cohort, training=True)
        n_causes, n_traits = len(self.columns.causes), len(coding.event_basis or ())
        y, output = to_numpy(cohort.y), cohort.output_index()
        largest = [y[output == j].max(initial=-1e300) for j in range(len(scales.y_std))]
        usual = ranks.gather(largest).max(0).tolist()
        ends = ranks.gather([entry.min(), entry.max(), time.max()])
        origin, end, times = ends[:, 0].min(), ends[:, 2].max(), time[cause >= 0]
        count, total, exposure = ranks.add([len(times), times.sum(), (time - entry).sum()])
        if not (count and exposure > 0):
            raise ValueError(
                "These individuals have no event, or no time at risk. Check the columns of `event`."
            )
        centre = total / count
        # Among very few events, the length of follow-up stands in for their spread.
        squares = ranks.add(np.square(times - centre).sum()) + (end - origin) ** 2 / 12
        spread = float(np.sqrt(squares / (count + 1)))
        terms = _time_terms(torch.from_numpy((times - centre) / spread)).numpy()
        gram = (ranks.add(terms.T @ terms) + np.eye(terms.shape[1]) / _BUMP_STD**2) / count
        bumps = np.linalg.inv(np.linalg.cholesky(gram)).T[:, 2:]
        counts = ranks.add(np.bincount(cause + 1, minlength=n_causes + 1))[1:]
        self.seen = Seen(
            float(origin), float(end), bool(ends[:, 1].max() > origin), float(centre), spread,
            scales.y_mean.tolist(), scales.y_std.tolist(), bumps.tolist(), counts.tolist(), usual,
        )  # fmt: skip
        baseline = np.zeros((len(self.baseline), n_causes, 2))
        baseline[..., 0] = np.log((counts + 0.5) * spread / exposure)
        widths = len(_BUMPS), n_traits, len(scales.y_std) * self.is_associated
        firsts = baseline, *(np.zeros((n_causes, width)) for width in widths)
        for values, first in zip(self.parameters(), firsts, strict=True):
            if values.requires_grad or values.shape != first.shape:
                overwrite(values, values.new_tensor(first))

    def log_hazard(
        self,
        time: Tensor,
        traits: Tensor,
        curve: Tensor,
        variance: Tensor | None = None,
    ) -> Tensor:
        """Return (..., K, P, Q, C) at times (P, Q), for `traits` (P, q) and a `curve`.

        That is (..., K, P, Q, O). Given its `variance`, the result is the log of the expected
        hazard.
        """
        seen, baseline = self.seen, self.baseline.double()
        baseline = baseline.mean(0, keepdim=True) if self.tied else baseline
        terms = self.time_terms(time)
        shared = (
            terms[..., 2:] @ self.shape.double().T + (traits @ self.effects.double().T)[:, None]
        )
        total = terms[..., :2] @ baseline.mT[:, None] + shared - np.log(seen.spread)
        if self.is_associated:
            slopes = self.slopes().T
            total = total + (curve - curve.new_tensor(seen.y_mean)) @ slopes
            total = total if variance is None else total + variance @ (slopes.square() / 2)
        else:
            total = total + 0 * curve[..., :1]
        return total.clamp_max(_LARGEST - np.log(seen.spread))

    def covariance(self, of_curves: Tensor) -> Tensor:
        """Map the covariance (..., Q O, Q O) of curves to that of log hazards (..., Q C, Q C)."""
        loadings = torch.block_diag(
            *[self.slopes()] * (of_curves.shape[-1] // len(self.seen.y_std))
        )
        return loadings @ of_curves @ loadings.T

    def slopes(self) -> Tensor:
        """Return (C, O) the log hazard ratios for one unit more of each latent value."""
        stds = self.association.new_tensor(self.seen.y_std, dtype=torch.float64)
        return (
            self.association.double() / stds
            if self.is_associated
            else stds.new_zeros(len(self.shape), len(stds))
        )

    def time_terms(self, time: Tensor) -> Tensor:
        """Map times (...) to (..., 2 + B). Outside all follow-up, the baseline stays level."""
        seen = self.seen
        terms = _time_terms((time.clamp(seen.origin, seen.end) - seen.centre) / seen.spread)
        return torch.cat([terms[..., :2], terms @ terms.new_tensor(seen.bumps)], -1)

    def log_prior(self) -> Tensor:
        baseline, shape = self.baseline.double(), self.shape.double()
        average = baseline.mean(0)
        scaled = (
            (baseline - average) / baseline.new_tensor(_CLUSTER_STD),
            shape @ shape.new_tensor(self.seen.bumps)[2:].T / _BUMP_STD,
            torch.cat([average[:, 1:], self.effects, self.association], 1) / _VAGUE_STD,
        )
        return torch.cat([part.flatten() for part in scaled]).square().sum() / -2

    def curvature(self, name: str, n_observations: float, n_individuals: float) -> Tensor:
        """Return a guess of the bound's curvature in each entry of a parameter: its events."""
        values = getattr(self, name).detach().double()
        share = len(values) if name == "baseline" else 1
        return (values.new_tensor(self.seen.n_events)[:, None] / share + 1).expand_as(values)

    @torch.no_grad()
    def reorder(self, order: Tensor) -> None:
        """Give cluster k the baseline of cluster `order[k]`."""
        self.baseline.copy_(self.baseline[order])

    def take_over(self, event: Event, coding: Any) -> None:
        """Complete a pickle of format 5, whose `coding` held the causes."""
        reading = {"causes": coding.causes, "is_elapsed": getattr(coding, "is_elapsed", True)}
        self.columns = replace(EventColumns.of(event), **reading)

    def get_extra_state(self) -> Tensor:
        return to_bytes(
            asdict(self.seen) | {name: getattr(self.columns, name) for name in _READING}
        )

    def set_extra_state(self, state: Tensor) -> None:
        saved = from_bytes(state)
        self.columns = replace(self.columns, **{name: saved.pop(name) for name in _READING})
        self.seen = Seen(**saved)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(at_least_single(fn), recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, values in self.named_parameters():
            overwrite(values, state_dict.get(prefix + name, values))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _time_terms(t: Tensor) -> Tensor:
    bumps = ((t[..., None] - t.new_tensor(_BUMPS)) / _WIDTH).square().div(-2).exp()
    return torch.cat([torch.ones_like(t)[..., None], t[..., None], bumps], -1)
