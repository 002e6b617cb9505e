"""Several models' forecasts as one, whose clusters are those of all the models."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, distributions

from ..runtime.arrays import take
from .forecast import Forecast
from .mixture import Mixture


class Average(Forecast):
    """The forecasts `members`, of the same rows, with `weights`; see `Components.widened`."""

    def __init__(
        self, members: Sequence[Forecast], weights: Sequence[float], variance_uncertainty: float
    ) -> None:
        self.members, first = list(map(copy.copy, members)), members[0]
        for member in self.members:
            member.mixture = member.mixture.widened(1.0, variance_uncertainty)
        shares = first.log_probabilities.new_tensor(weights).log()
        joint = [member.log_probabilities + w for member, w in zip(members, shares, strict=True)]
        parts = [part for member in self.members for part in member.mixture.parts]
        mixture = Mixture(parts, shares[:, None].expand(-1, len(first.owner)))
        super().__init__(first.forecaster, first.queries, first.noise, torch.cat(joint, 1), mixture)

    @property
    def shift_columns(self) -> list[str]:
        return list(dict.fromkeys(name for part in self.members for name in part.shift_columns))

    def draws(self, count: int) -> Tensor:
        sizes = [member.log_probabilities.shape[1] for member in self.members]
        tables = self.log_probabilities.detach().split(sizes, 1)
        shares = torch.stack([table.logsumexp(1) for table in tables], 1).softmax(1)
        chosen, draws = take(torch.multinomial(shares, count, replacement=True), self.owner).T, []
        for member, table in zip(self.members, tables, strict=True):
            draws.append(member.reweighted(table.clamp_min(-1e300).log_softmax(1)).draws(count))
        return torch.stack(draws).gather(0, chosen[None])[0]

    def components(self, id: Hashable) -> distributions.Distribution:
        return _Joined([member.components(id) for member in self.members])


class _Joined(distributions.Distribution):
    """Distributions of one event shape, joined along their batch axis."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = distributions.constraints.real_vector

    def __init__(self, parts: list[distributions.Distribution]) -> None:
        self.parts, self.sizes = parts, [part.batch_shape[0] for part in parts]
        super().__init__(torch.Size([sum(self.sizes)]), parts[0].event_shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return torch.cat([part.mean for part in self.parts])

    @property
    def variance(self) -> Tensor:
        return torch.cat([part.variance for part in self.parts])

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.cat([part.sample(sample_shape) for part in self.parts], -2)

    def log_prob(self, value: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(value.shape, self.batch_shape + self.event_shape)
        values = value.expand(shape).split(self.sizes, -2)
        return torch.cat([p.log_prob(v) for p, v in zip(self.parts, values, strict=True)], -1)
