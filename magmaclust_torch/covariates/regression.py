"""What a model takes from a cohort's other columns: regressions, weights and known labels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ..data.columns import first_true
from ..data.ids import from_json
from ..data.lookup import all_rows, baseline_column, centres_of, whose, with_inputs
from ..data.panel import Panel
from ..data.schema import Schema
from ..runtime.arrays import to_numpy
from ..runtime.buffers import from_bytes, overwrite, to_bytes
from ..runtime.ranks import Ranks
from ..starts.scales import Scales
from .categories import codes_in
from .coding import Coding, coding_for
from .design import check

# The prior standard deviations of a cluster's log odds: at the average covariates, and for one unit
# of each orthonormal column. They keep the logit finite when a covariate separates the clusters.
_INTERCEPT_STD, _SLOPE_STD = 10.0, 2.5
# First guesses of the curvature in a coefficient, for the optimiser.
_PER_INDIVIDUAL, _PER_OBSERVATION, _PER_MEMBER = 3.0, 10.0, 0.5
_INPUT_STEP = 1e-7  # Of an input's size, for a design's slope in it.


class Covariates(nn.Module):
    """A multinomial logit for the cluster, and linear shifts of the latent value.

    The coefficients are those of the orthonormal columns of a `Coding`: `membership` (K, 1 + q),
    `effects` (1, s O) and `cluster_effects` (K, c O), for p = s + c columns and O outputs.

    Args:
        options: Formulas and column names, as `options_in` gives them.
        n_clusters: K.

    Attributes:
        units: (O,) the standard deviation of each output, by which effects are measured.
        mean_weight: That of the sampling weights, which are divided by it.
    """

    membership: Tensor
    tied = False
    """While a start is sought, nothing here tells one cluster from another."""

    def __init__(self, options: dict[str, str], n_clusters: int) -> None:
        super().__init__()
        self.options, self.n_clusters, self.coding = options, n_clusters, Coding(options)
        self.units: list[float] = []
        self.mean_weight = 1.0
        for part in (part for part in self.coding.formulas if part != "event"):
            rows = 1 if part == "effects" else n_clusters
            self.register_parameter(part, nn.Parameter(torch.zeros(rows, 0)))

    @property
    def is_by_cluster(self) -> bool:
        """Whether anything here tells one cluster from another."""
        return not {"membership", "cluster_effects", "labels"}.isdisjoint(self.options)

    @property
    def labels(self) -> list[Any]:
        """The known label of each cluster, in order."""
        seen, numbers = self.coding.labels, list(range(self.n_clusters))
        are_numbers = "labels" in self.options and all(
            label in numbers and not isinstance(label, bool) for label in seen
        )
        return numbers if are_numbers else seen

    def coefficients(self, part: str) -> Tensor:
        return getattr(self, part).double()

    @torch.no_grad()
    def start(self, latent: Panel, scales: Scales, ranks: Ranks) -> None:
        """Learn the coding from a cohort of rough latent values, and take first coefficients."""
        self.coding, self.units = coding_for(self.options, latent, ranks), scales.y_std.tolist()
        if len(labels := self.coding.labels) > self.n_clusters:
            raise ValueError(
                f"Column {self.options['labels']!r} has the labels {labels[:10]}, but the model "
                f"has only {self.n_clusters} clusters. Raise `n_clusters`, and leave unknown "
                "labels empty."
            )
        # A fault there must not wait for the end.
        centres_of(latent, self.options.get("nested_in"))
        self.normalise_weights(latent, ranks)
        if "membership" in self.options:
            self._offer("membership", np.zeros(1 + len(self.coding.logit_basis)))
        if self.coding.shifts:
            self._start_shifts(self.read(latent, training=False), scales, ranks)

    def normalise_weights(self, cohort: Panel, ranks: Ranks) -> None:
        """Let any sampling weights have a mean of 1 in this cohort."""
        if "weights" in self.options:
            total, size = ranks.add([self.weights_of(cohort).sum(), len(cohort)])
            self.mean_weight = float(total / size)

    def read(self, cohort: Panel, training: bool) -> Panel:
        """Return the cohort with its `design` and, for `training`, all else that the model uses."""
        cohort = self.coding.filled(cohort)
        tables = all_rows(cohort)
        cohort.design = self.design(tables[0], cohort.x, cohort.schema)
        cohort.traits = cohort.weights = cohort.known = None
        if training:
            cohort.traits = self.traits(tables, cohort.ids)
            cohort.known = self.known(tables, cohort.ids)
        if training and "weights" in self.options:
            cohort.weights = torch.from_numpy(self.weights_of(cohort) / self.mean_weight)
        return cohort

    def design(self, rows: pd.DataFrame, x: Tensor, schema: Schema) -> Tensor | None:
        """Return (T, p) for covariates indexed by ID, at inputs x (T, d); None without shifts.

        Further columns hold any offset, and then the index of several outputs; see `expanded`.
        """
        return self._design(rows, x, schema, False) if self.coding.shift_columns else None

    def typical_design(self, x: Tensor, schema: Schema) -> Tensor | None:
        """Return the same for average covariates, if terms of the inputs alone make it non-zero."""
        if not (self.coding.has_offset or (self.coding.shifts and self.coding.of_inputs.any())):
            return None
        anybody = pd.DataFrame(index=pd.Index(["average"]).repeat(len(x)))
        return self._design(anybody, x, schema, True)

    def traits(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> Any:
        """Return (M, 1 + q) what predicts the cluster, or None."""
        if "membership" not in self.options:
            return None
        return torch.from_numpy(self.coding.logit_matrix(tables, ids))

    def known(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> Tensor | None:
        """Return (M,) the known clusters, and -1 for the others; None without such a column."""
        name = self.options.get("labels")
        if name is None or not any(name in table.columns for table in tables):
            return None
        column = baseline_column(tables, name, ids, "labels")
        codes = codes_in(column, self.labels)
        if (row := first_true((codes < 0) & column.notna().to_numpy())) is not None:
            raise ValueError(
                f"Column {name!r} holds the label {column.iloc[[row]].tolist()[0]!r} for "
                f"{whose(ids, row)}. Use one of {list(map(from_json, self.labels))}, or "
                "leave it empty."
            )
        return torch.from_numpy(codes).long()

    def shift_coefficients(self) -> Tensor:
        """Return (1 or K, p O) the shared coefficients beside each cluster's own."""
        blocks = [self.coefficients(part) for part in self.coding.shifts]
        blocks = [block.mean(0, keepdim=True) for block in blocks] if self.tied else blocks
        blocks = blocks or [self.coefficients("effects")]  # An offset alone has none.
        return torch.cat([block.expand(len(blocks[-1]), -1) for block in blocks], 1)

    def shift(self, design: Tensor) -> Tensor:
        """Map a `design` (..., p and more) to the shifts (1 or K, ...)."""
        table, width = self.shift_coefficients(), self.width
        table = table.unflatten(1, (width, len(self.units))) * table.new_tensor(self.units)
        design = design.to(table)
        if len(self.units) == 1:
            shifts = (design[..., :width] @ table[..., 0].T).movedim(-1, 0)
        else:
            shifts = (table.mT[:, design[..., -1].long()] * design[..., :width]).sum(-1)
        return shifts + design[..., width] if self.coding.offset_means else shifts

    @property
    def width(self) -> int:
        """p, the columns that have coefficients."""
        return len(self.coding.shift_basis or ())

    def expanded(self, design: Tensor) -> Tensor:
        """Return (..., p O) a `design`'s column for each coefficient, which is mostly zeros."""
        units = design.new_tensor(self.units)
        if len(units) == 1:
            return design[..., : self.width] * units
        return (
            design[..., : self.width, None] * units.diag()[design[..., -1].long()][..., None, :]
        ).flatten(-2)

    def log_odds(self, traits: Tensor) -> Tensor:
        """Map (M, 1 + q) to the clusters' log probabilities (M, K), up to a constant."""
        coefficients = self.coefficients("membership")
        return traits.to(coefficients) @ coefficients.T

    def log_prior(self) -> Tensor | float:
        if "membership" not in self.options:
            return 0.0
        logit = self.coefficients("membership")
        return (logit - logit.mean(0)).square().sum(0) @ self.logit_precision() / -2

    def logit_precision(self) -> Tensor:
        """Return (1 + q,) that of the prior of a cluster's log odds."""
        stds = [_INTERCEPT_STD] + [_SLOPE_STD] * (self.membership.shape[1] - 1)
        return self.coefficients("membership").new_tensor(stds[: self.membership.shape[1]]) ** -2

    def n_redundant(self) -> int:
        """Count the logit's numbers that a reference cluster, or the proportions, stand for."""
        if "membership" not in self.options or not self.membership.requires_grad:
            return 0
        return self.membership.shape[1] + self.n_clusters - 1

    def curvature(self, part: str, n_observations: float, n_individuals: float) -> Tensor:
        """Return a guess of the bound's curvature in each of a part's coefficients."""
        values = self.coefficients(part).detach()
        if part == "membership" or not self.width:
            return torch.full_like(values, _PER_MEMBER * n_individuals / len(values))
        within = 1 - np.repeat(self.coding.between, len(self.units))[self._places()[part]]
        total = _PER_INDIVIDUAL * n_individuals + _PER_OBSERVATION * n_observations * within
        return values.new_tensor(total / len(values) / len(self.units)).expand_as(values)

    @torch.no_grad()
    def start_logit(self, proportions: Tensor) -> None:
        """Let everybody have these `proportions` (K,)."""
        if "membership" in self.options and self.membership.requires_grad:
            self.membership.zero_()[:, 0] = proportions.clamp_min(1e-3).log()

    @torch.no_grad()
    def reorder(self, order: Tensor) -> None:
        """Give cluster k the coefficients of cluster `order[k]`."""
        for name, values in self.named_parameters():
            if name in ("membership", "cluster_effects"):
                values.copy_(values[order])

    def get_extra_state(self) -> Tensor:
        learnt = {"units": self.units, "mean_weight": self.mean_weight}
        return to_bytes(learnt | {"coding": asdict(self.coding)})

    def set_extra_state(self, state: Tensor) -> None:
        self._take(from_bytes(state))

    def __setstate__(self, state: dict[str, Any]) -> None:
        learnt, *_ = (state.pop(name, None) for name in ("learnt", "terms", "within"))
        super().__setstate__(state)
        if learnt is not None:  # Pickled in format 4.
            self._take(vars(learnt) | {"designs": {p: vars(d) for p, d in learnt.designs.items()}})

    def _take(self, saved: dict[str, Any]) -> None:
        self.units, self.mean_weight = saved["units"], saved["mean_weight"]
        if "coding" in saved:
            self.coding = Coding.from_json(saved["coding"])
        else:
            self.coding = Coding.from_format_4(self.options, saved)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        for name, values in self.named_parameters():
            overwrite(values, state_dict.get(prefix + name, values))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _design(self, rows: pd.DataFrame, x: Tensor, schema: Schema, typical: bool) -> Tensor:
        coding = self.coding

        def at(values: np.ndarray) -> np.ndarray:
            table = with_inputs(rows, values, schema, rows.index)
            parts = [(coding.typical if typical else coding.centred)(table)] if self.width else []
            parts += (
                [coding.offsets(table, typical).sum(1, keepdims=True)] if coding.has_offset else []
            )
            return np.hstack(parts)

        points, basis = to_numpy(x), np.eye(self.width + coding.has_offset)
        basis[: self.width, : self.width] = coding.shift_basis or 0
        centred = check(at(points), [*coding.shift_names, "offset"], rows.index)
        matrix = torch.from_numpy(centred @ basis).to(x.device)
        for axis, name in enumerate(schema.inputs if x.requires_grad else ()):
            if name in self.coding.shift_columns:
                slope = torch.from_numpy(_slope(at, points, centred, axis) @ basis).to(x.device)
                matrix = matrix + slope * (x - x.detach())[:, axis, None]
        return matrix if schema.n_outputs == 1 else torch.cat([matrix, x[:, -1:].detach()], 1)

    def weights_of(self, cohort: Panel) -> np.ndarray:
        """Return (M,) the sampling weights, as they are given."""
        tables, ids = all_rows(cohort), cohort.ids
        column = baseline_column(tables, name := self.options["weights"], ids, "weights")
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if (row := first_true(~((values > 0) & np.isfinite(values)))) is not None:
            raise ValueError(
                f"The weight in column {name!r} is {column.iloc[[row]].tolist()[0]!r} for "
                f"{whose(ids, row)}. Give a positive number, or remove that individual."
            )
        return values

    def _places(self) -> dict[str, slice]:
        """Return where each part that shifts has its coefficients among the p O."""
        parts = self.coding.shifts
        ends = np.cumsum([0, *(self.coding.kept(part).sum() * len(self.units) for part in parts)])
        return dict(zip(parts, map(slice, ends, ends[1:]), strict=True))

    def _start_shifts(self, latent: Panel, scales: Scales, ranks: Ranks) -> None:
        """Start at least squares, beside a quadratic in the first input."""
        assert latent.design is not None
        width, output, by_output = self.width, latent.output_index(), []
        values = latent.y - latent.design[:, width] if self.coding.has_offset else latent.y
        t = (to_numpy(latent.x[:, :1]) - scales.x_mean[0]) / scales.x_std[0]
        for index, (mean, std) in enumerate(zip(scales.y_mean, scales.y_std, strict=True)):
            rows = np.flatnonzero(output == index)
            both = np.hstack([to_numpy(latent.design)[rows, :width], t[rows] ** np.arange(3)])
            y = (to_numpy(values)[rows] - mean) / std
            gram, trend = ranks.add(both.T @ both), np.arange(width, width + 3)
            gram[trend, trend] *= 1 + 1e-6  # What both could explain goes to the effects.
            by_output.append(np.linalg.lstsq(gram, ranks.add(both.T @ y), rcond=1e-10)[0][:width])
        estimates = np.transpose(by_output).ravel()
        for part, place in self._places().items():
            self._offer(part, estimates[place])

    def _offer(self, part: str, row: np.ndarray) -> None:
        values = getattr(self, part)
        if values.requires_grad or values.shape[1] != len(row):
            overwrite(values, values.new_tensor(row).repeat(len(values), 1))


def _slope(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, value: np.ndarray, axis: int
) -> np.ndarray:
    """Return the derivative of `function` along an input: the gentler side's, past any jump."""
    step = _INPUT_STEP * (np.abs(x[:, axis]).max() or 1.0) * np.eye(x.shape[1])[axis]
    left, right = ((function(x + side * step) - value) / (side * step[axis]) for side in (-1, 1))
    return np.where(np.isnan(left) | (np.abs(right) < np.abs(left)), right, left)
