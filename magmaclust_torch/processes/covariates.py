"""What a model takes from a cohort's other columns: regressions, weights and known labels."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.arrays import to_numpy
from ..data.columns import first_true
from ..data.covariates import all_rows, by_individual, column_of, fixed_column, whose
from ..data.design import Design, codes_in, distinct, refuse_collinear
from ..data.ids import from_json
from ..data.panel import Panel
from ..data.scales import Scales
from ..data.terms import read_terms
from ..runtime.buffers import from_bytes, overwrite, to_bytes
from ..runtime.ranks import Ranks

FORMULAS = ("membership", "effects", "cluster_effects")
ARGUMENTS = (*FORMULAS, "weights", "labels")

# The prior spreads of a cluster's log odds: at the average covariates, and for one standard
# deviation of each. They keep the logit finite when a covariate separates the clusters.
_INTERCEPT_SPREAD, _SLOPE_SPREAD = 10.0, 2.5
# First guesses of the curvature in a standardised coefficient, for the optimiser.
_PER_INDIVIDUAL, _PER_OBSERVATION, _PER_MEMBER = 3.0, 10.0, 0.5


@dataclass(frozen=True)
class Learnt:
    """What was taken from the training cohort, apart from the coefficients."""

    designs: dict[str, Design] = field(default_factory=dict)
    fixed: list[str] = field(default_factory=list)
    """The columns that changed within nobody, which forecasts may carry over."""
    units: list[float] = field(default_factory=list)
    """(O,) the spread of each output, by which effects are measured."""
    mean_weight: float = 1.0
    labels: list[Any] = field(default_factory=list)
    """The known label of each cluster, in order."""


class Covariates(nn.Module):
    """A multinomial logit for the cluster, and linear shifts of the latent value.

    The coefficients are those of centred, standardised columns: `membership` (K, 1 + q), `effects`
    (1, p O) and `cluster_effects` (K, c O). So the mean processes are for average covariates.

    Args:
        options: Formulas and column names, by the names in `ARGUMENTS`.
        n_clusters: K.
    """

    membership: Tensor
    tied = False
    """While a start is sought, nothing here tells one cluster from another."""

    def __init__(self, options: dict[str, Any], n_clusters: int) -> None:
        super().__init__()
        self.options, self.n_clusters, self.learnt = options, n_clusters, Learnt()
        self.terms = {part: read_terms(options[part], part) for part in FORMULAS if part in options}
        for part in self.terms:
            rows = 1 if part == "effects" else n_clusters
            self.register_parameter(part, nn.Parameter(torch.zeros(rows, 0)))
        self.within: dict[str, list[float]] = {}
        """The share of each column's variance that is within individuals."""

    @property
    def tells_clusters_apart(self) -> bool:
        own = {"membership", "cluster_effects", "labels"}
        return self.n_clusters > 1 and not self.tied and not own.isdisjoint(self.options)

    @property
    def shifts(self) -> list[str]:
        """The parts that shift the output."""
        return [part for part in self.terms if part != "membership"]

    def coefficients(self, part: str) -> Tensor:
        return getattr(self, part).double()

    def columns(self, part: str) -> list[int]:
        """Return a design's columns that have coefficients; clusters' own replace shared ones."""
        designs = self.learnt.designs
        own = designs["cluster_effects"].names if "cluster_effects" in designs else []
        return [
            j for j, name in enumerate(designs[part].names) if part != "effects" or name not in own
        ]

    @torch.no_grad()
    def start(self, latent: Panel, scales: Scales, ranks: Ranks) -> None:
        """Learn the designs from a cohort of rough latent values, and take first coefficients."""
        tables, ids, designs = all_rows(latent), latent.ids, {}
        for part, terms in self.terms.items():
            table = (
                self._traits(tables, ids) if part == "membership" else self._rows(tables[0], part)
            )
            designs[part] = Design.learn(terms, table, ranks)
        used = dict.fromkeys(name for part in self.shifts for name in self.terms[part].columns)
        fixed = [n for n in used if not ranks.add(by_individual(tables[0][n], ids)[1].any())]
        self.learnt = Learnt(designs, fixed, scales.y_spread.tolist())
        if "weights" in self.options:
            total, size = ranks.add([self._weights(tables, ids).sum(), len(ids)])
            self.learnt = replace(self.learnt, mean_weight=float(total / size))
        if "labels" in self.options:
            self.learnt = replace(self.learnt, labels=self._label_names(tables, ids, ranks))
        if "membership" in self.terms:
            traits = to_numpy(self.traits(tables, ids))
            refuse_collinear(traits[:, 1:], designs["membership"].names, ranks)
            self._offer("membership", np.zeros(traits.shape[1]))
        if self.shifts:
            self._start_shifts(latent, tables[0], scales, ranks)

    def read(self, cohort: Panel, training: bool) -> Panel:
        """Return the cohort with its `design` and, for `training`, all else that the model uses."""
        tables, cohort = all_rows(cohort), copy.copy(cohort)
        cohort.design = self.design(tables[0], cohort.output_index())
        cohort.traits = cohort.weights = cohort.known = None
        if training:
            cohort.traits = self.traits(tables, cohort.ids)
            cohort.known = self.known(tables, cohort.ids)
        if training and "weights" in self.options:
            cohort.weights = torch.from_numpy(
                self._weights(tables, cohort.ids) / self.learnt.mean_weight
            )
        return cohort

    def design(self, rows: pd.DataFrame, output: np.ndarray) -> Tensor | None:
        """Return (T, (p + c) O) for a table indexed by ID, in which each row measures `output`."""
        if not self.shifts:
            return None
        scaled = np.diag(self.learnt.units)[output]
        return torch.from_numpy(
            (self._matrix(rows)[:, :, None] * scaled[:, None]).reshape(len(rows), -1)
        )

    def traits(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> Any:
        """Return (M, 1 + q) what predicts the cluster, or None."""
        if "membership" not in self.terms:
            return None
        design, terms = self.learnt.designs["membership"], self.terms["membership"]
        matrix = design.matrix(terms, self._traits(tables, ids))
        return torch.from_numpy(np.column_stack([np.ones(len(ids)), matrix]))

    def known(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> Tensor | None:
        """Return (M,) the known clusters, and -1 for the others; None without such a column."""
        name = self.options.get("labels")
        if name is None or not any(name in table.columns for table in tables):
            return None
        column = fixed_column(tables, name, ids, "labels")
        codes = codes_in(column, self.learnt.labels)
        if (row := first_true((codes < 0) & column.notna().to_numpy())) is not None:
            raise ValueError(
                f"Column {name!r} holds the label {column.iloc[[row]].tolist()[0]!r} for "
                f"{whose(ids, row)}. Use one of {list(map(from_json, self.learnt.labels))}, or "
                "leave it empty."
            )
        return torch.from_numpy(codes).long()

    def shift(self, design: Tensor) -> Tensor:
        """Map (..., (p + c) O) to the shifts (1 or K, ...)."""
        blocks = [self.coefficients(part) for part in self.shifts]
        blocks = [block.mean(0, keepdim=True) for block in blocks] if self.tied else blocks
        table = torch.cat([block.expand(len(blocks[-1]), -1) for block in blocks], 1)
        return (design.to(table) @ table.T).movedim(-1, 0)

    def log_weights(self, traits: Tensor | None, given: Tensor | None) -> Tensor | None:
        """Return (M, K) log probabilities of the clusters; any `given` ones are an offset."""
        if traits is None or self.tied:
            return given
        coefficients = self.coefficients("membership")
        scores = traits.to(coefficients) @ coefficients.T
        return (scores if given is None else scores + given).log_softmax(1)

    def allowed(self, log_weights: Tensor, known: Tensor | None) -> Tensor:
        """Return log weights (M, K) with -inf where a `known` label (M,) rules a cluster out."""
        if known is None or self.tied:
            return log_weights
        known = known.to(log_weights.device)[:, None]
        other = known != torch.arange(self.n_clusters, device=known.device)
        return log_weights.masked_fill(other & (known >= 0), -torch.inf)

    def log_prior(self) -> Tensor | float:
        if "membership" not in self.terms:
            return 0.0
        own = self.coefficients("membership")
        squares = (own - own.mean(0)).square().sum(0)
        return (
            squares[:1].sum() / _INTERCEPT_SPREAD**2 + squares[1:].sum() / _SLOPE_SPREAD**2
        ) / -2

    def n_redundant(self) -> int:
        """Count the logit's numbers that a reference cluster, or the proportions, stand for."""
        if "membership" not in self.terms or not self.membership.requires_grad:
            return 0
        return self.membership.shape[1] + self.n_clusters - 1

    def curvature(self, part: str, n_observations: float, n_individuals: float) -> Tensor:
        """Return a guess of the bound's curvature in each of a part's coefficients."""
        own = self.coefficients(part).detach()
        if part == "membership":
            return torch.full_like(own, _PER_MEMBER * n_individuals / len(own))
        within = own.new_tensor(self.within.get(part, 0.5))
        total = _PER_INDIVIDUAL * n_individuals + _PER_OBSERVATION * n_observations * within
        return (total / len(own) / len(self.learnt.units)).expand_as(own)

    @torch.no_grad()
    def start_logit(self, proportions: Tensor) -> None:
        """Let everybody have these `proportions` (K,)."""
        if "membership" in self.terms and (own := self.membership).requires_grad:
            own.zero_()[:, 0] = proportions.clamp_min(1e-3).log()

    @torch.no_grad()
    def reorder(self, order: Tensor) -> None:
        """Give cluster k the coefficients of cluster `order[k]`."""
        for own in (getattr(self, part) for part in self.terms if part != "effects"):
            own.copy_(own[order])

    def get_extra_state(self) -> Tensor:
        return to_bytes(asdict(self.learnt))

    def set_extra_state(self, state: Tensor) -> None:
        content = from_bytes(state)
        designs = {part: Design(**own) for part, own in content["designs"].items()}
        self.learnt = Learnt(**content | {"designs": designs})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for part in (part for part in self.terms if prefix + part in state_dict):
            overwrite(getattr(self, part), state_dict[prefix + part])
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _traits(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> pd.DataFrame:
        names = self.terms["membership"].columns
        return pd.concat([fixed_column(tables, name, ids, "membership") for name in names], axis=1)

    def _rows(self, rows: pd.DataFrame, part: str) -> pd.DataFrame:
        columns = {name: column_of([rows], name, part).array for name in self.terms[part].columns}
        return pd.DataFrame(columns, index=rows.index)

    def _matrix(self, rows: pd.DataFrame) -> np.ndarray:
        blocks = (
            self.learnt.designs[part].matrix(self.terms[part], self._rows(rows, part))[
                :, self.columns(part)
            ]
            for part in self.shifts
        )
        return np.hstack(list(blocks))

    def _weights(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> np.ndarray:
        name: Hashable = self.options["weights"]
        column = fixed_column(tables, name, ids, "weights")
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if (row := first_true(~((values > 0) & np.isfinite(values)))) is not None:
            raise ValueError(
                f"The weight in column {name!r} is {column.iloc[[row]].tolist()[0]!r} for "
                f"{whose(ids, row)}. Give a positive number, or remove that individual."
            )
        return values

    def _label_names(self, tables: list[pd.DataFrame], ids: pd.Index, ranks: Ranks) -> list[Any]:
        name, numbers = self.options["labels"], list(range(self.n_clusters))
        found = distinct(fixed_column(tables, name, ids, "labels"), ranks)
        if len(found) > self.n_clusters:
            raise ValueError(
                f"Column {name!r} has the labels {found[:10]}, but the model has only "
                f"{self.n_clusters} clusters. Raise `n_clusters`, and leave unknown labels empty."
            )
        return numbers if all(label in numbers for label in found) else found

    def _start_shifts(
        self, latent: Panel, rows: pd.DataFrame, scales: Scales, ranks: Ranks
    ) -> None:
        """Start at least squares, beside a quadratic in the first input."""
        designs, output = self.learnt.designs, latent.output_index()
        names = [designs[part].names[j] for part in self.shifts for j in self.columns(part)]
        refuse_collinear(self._matrix(rows), names, ranks)
        units = scales.y_spread[output]
        design = to_numpy(self.design(rows, output)) / units[:, None]  # type: ignore[arg-type]
        t = (to_numpy(latent.x[:, 0]) - scales.x_mean[0]) / scales.x_spread[0]
        own = np.eye(len(scales.y_spread))[output]
        both = np.hstack([design, own, own * t[:, None], own * t[:, None] ** 2])
        y = (to_numpy(latent.y) - scales.y_mean[output]) / units
        gram, trend = ranks.add(both.T @ both), np.arange(design.shape[1], both.shape[1])
        gram[trend, trend] *= 1 + 1e-6  # What both could explain goes to the effects.
        found = np.linalg.lstsq(gram, ranks.add(both.T @ y), rcond=1e-10)[0]
        between = np.square(np.add.reduceat(design, latent.starts)) / latent.lengths[:, None]
        within = 1 - ranks.add(between.sum(0)) / (ranks.add(np.square(design).sum(0)) + 1e-12)
        ends = np.cumsum([0, *(len(self.columns(part)) * own.shape[1] for part in self.shifts)])
        parts = dict(zip(self.shifts, map(slice, ends, ends[1:]), strict=True))
        self.within = {part: within[place].clip(0).tolist() for part, place in parts.items()}
        for part, place in parts.items():
            self._offer(part, found[place])

    def _offer(self, part: str, row: np.ndarray) -> None:
        own = getattr(self, part)
        if own.requires_grad or own.shape[1] != len(row):
            overwrite(own, own.new_tensor(row).repeat(len(own), 1))
