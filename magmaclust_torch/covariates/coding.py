"""How a model turns a cohort's covariates into numbers, as it was learnt in training."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from ..data.columns import first_true
from ..data.lookup import all_rows, baseline_column, by_individual, column_of, fill_baseline, whose
from ..data.panel import Panel
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .categories import as_numbers, distinct
from .design import Design, check
from .orthogonal import between_individuals, orthonormal_basis, triangular_factor
from .parsing import CovariateFormula, read_formula

SHIFTS = ("effects", "cluster_effects")
TRAITS = ("membership", "event")
"""The formulas of columns that have one value for each individual."""
FORMULAS = (*TRAITS, *SHIFTS)
COLUMNS = ("weights", "labels", "nested_in")
"""The arguments that name one column each."""
ARGUMENTS = (*FORMULAS, *COLUMNS)

_BASES: dict[str, Any] = {"membership": "logit_basis", "event": "event_basis"}


@dataclass(frozen=True)
class Coding:
    """The designs of a model's formulas, and their bases, in a form that JSON holds.

    The p columns that shift the output are those of `effects`, less any that are also among the
    `cluster_effects`, and then the latter. Those of `membership` are q.

    Attributes:
        options: Formulas and column names, by the names in `ARGUMENTS`.
        baseline: The columns that changed within nobody, so that one value serves all rows.
        labels: The known labels that were seen.
        logit_basis: (q, q) from the centred columns to orthonormal ones.
        shift_basis: (p, p) likewise. Shared coefficients reach the clusters' own columns, but not
            the other way round.
        uncentring: (p, p) from the coefficients of the centred columns to those of the formula's.
        between: (p,) the share of each orthonormal column's variance that is between individuals.
        event_basis: As `logit_basis`, for the formula "event", whose columns multiply a hazard.
        ranges: The least and the greatest value, and the kind, of each numeric covariate.
        offset_means: Those of the offsets in training, by which they are centred like any column.
    """

    options: dict[str, str]
    designs: dict[str, Design] = field(default_factory=dict)
    baseline: list[str] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    logit_basis: Any = None
    shift_basis: Any = None
    uncentring: Any = None
    between: Any = None
    event_basis: Any = None
    ranges: dict[str, list[Any]] | None = None
    offset_means: Any = None

    @property
    def formulas(self) -> dict[str, CovariateFormula]:
        return {p: read_formula(self.options[p], p) for p in FORMULAS if p in self.options}

    @property
    def shifts(self) -> list[str]:
        """The parts that shift the output, by coefficients."""
        return [part for part in SHIFTS if part in self.options and self.formulas[part].terms]

    @property
    def has_offset(self) -> bool:
        return "effects" in self.options and bool(self.formulas["effects"].offsets)

    @property
    def shift_columns(self) -> dict[str, str]:
        """The columns of the data that those parts or an offset use, each with a part that does."""
        return {
            n: p for p, formula in self.formulas.items() if p in SHIFTS for n in formula.columns
        }

    def kept(self, part: str) -> np.ndarray:
        """Return which columns of a part's design have coefficients of that part."""
        replaced = self.designs.get("cluster_effects") if part == "effects" else None
        return ~np.isin(self.designs[part].names, [] if replaced is None else replaced.names)

    @property
    def shift_names(self) -> list[str]:
        names = (np.array(self.designs[p].names, dtype=object)[self.kept(p)] for p in self.shifts)
        return [name for part in names for name in part]

    @property
    def of_inputs(self) -> np.ndarray:
        """(p,) which columns are functions of the inputs alone."""
        return self.over_shifts(lambda part, design, formula: design.of_inputs(formula))

    @classmethod
    def learn(cls, options: dict[str, str], cohort: Panel, ranks: Ranks) -> Coding:
        coding = cls(options, baseline=_baseline(cls(options), cohort, ranks))
        tables, ids = all_rows(coding.filled(cohort)), cohort.ids
        if "labels" in options:
            labels = distinct(baseline_column(tables, options["labels"], ids, "labels"), ranks)
            coding = replace(coding, labels=labels)
        inputs = dict(zip(map(str, cohort.schema.inputs), cohort.schema.kinds, strict=True))
        for part, formula in coding.formulas.items():
            if part in TRAITS:
                design = Design.learn(formula, table := coding.people(tables, ids, part), {}, ranks)
                raw, centre = design.parts(formula, table)
                basis = orthonormal_basis(raw, raw - centre, design.names, ranks)
                coding = replace(coding, **{_BASES[part]: basis.tolist()})
            else:
                design = Design.learn(formula, coding.columns_for(tables[0], part), inputs, ranks)
                table = tables[0]
            ranges = {
                name: [*_range(table[name], ranks), kind]
                for name, kind in design.kinds.items()
                if name not in inputs
            }
            coding = replace(
                coding,
                designs=coding.designs | {part: design},
                ranges=(coding.ranges or {}) | ranges,
            )
        if coding.has_offset:
            total = ranks.add(coding.offsets(tables[0], False).sum(0))
            coding = replace(coding, offset_means=(total / ranks.add(len(cohort.y))).tolist())
        return (
            coding.with_shift_basis(tables[0], cohort.lengths, ranks) if coding.shifts else coding
        )

    @classmethod
    def from_format_4(cls, options: dict[str, str], saved: dict[str, Any]) -> Coding:
        """Return the coding of a model in that format, which scaled each column by itself."""
        formulas, designs = cls(options).formulas, saved["designs"]
        designs = {part: Design.from_format_4(formulas[part], designs[part]) for part in designs}
        coding = cls(options, designs, saved["fixed"], saved["labels"])
        scales = {part: 1 / np.array(saved["designs"][part]["spread"]) for part in designs}
        if "membership" in designs:
            coding = replace(coding, logit_basis=np.diag(scales["membership"]).tolist())
        if not (designs and coding.shifts):
            return coding
        basis = np.diag(coding.over_shifts(lambda part, *_: scales[part]))
        rest = np.eye(len(basis)).tolist(), [0.5] * len(basis)
        return replace(coding, shift_basis=basis.tolist(), uncentring=rest[0], between=rest[1])

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Coding:
        designs = {part: Design(**design) for part, design in saved["designs"].items()}
        known = {field.name for field in fields(cls)}  # Format 5 held an event's causes here too.
        return replace(cls(**{name: saved[name] for name in known & saved.keys()}), designs=designs)

    def filled(self, cohort: Panel) -> Panel:
        """Return a copy of the cohort that has each baseline value on all its owner's rows."""
        named = [self.options[name] for name in COLUMNS if name in self.options]
        traits = [name for p in TRAITS if p in self.options for name in self.formulas[p].columns]
        cohort = fill_baseline(cohort, dict.fromkeys([*self.baseline, *traits, *named]))
        cohort.nested_in = self.options.get("nested_in")
        return cohort

    def people(
        self, tables: Sequence[pd.DataFrame], ids: pd.Index, part: str = "membership"
    ) -> pd.DataFrame:
        """Return (M, ...) the columns of one of the `TRAITS`."""
        names = self.formulas[part].columns
        return pd.concat([baseline_column(tables, name, ids, part) for name in names], axis=1)

    def trait_matrix(self, tables: Sequence[pd.DataFrame], ids: pd.Index, part: str) -> np.ndarray:
        """Return (M, q) its orthonormal columns; none if it has no formula."""
        if part not in self.options:
            return np.zeros((len(ids), 0))
        design = self.designs[part]
        matrix = design.matrix(self.formulas[part], self.people(tables, ids, part))
        return check(matrix, design.names, ids) @ getattr(self, _BASES[part])

    def logit_matrix(self, tables: Sequence[pd.DataFrame], ids: pd.Index) -> np.ndarray:
        """Return (M, 1 + q) ones, and the orthonormal columns that predict the cluster."""
        return np.c_[np.ones(len(ids)), self.trait_matrix(tables, ids, "membership")]

    def centred(self, rows: pd.DataFrame) -> np.ndarray:
        """Return (T, p) the centred columns that shift the output."""
        return self.over_shifts(
            lambda p, design, formula: design.matrix(formula, self.columns_for(rows, p))
        )

    def typical(self, inputs: pd.DataFrame) -> np.ndarray:
        """Return the same for average covariates, at these inputs."""
        return self.over_shifts(lambda part, design, formula: design.typical(formula, inputs))

    def offsets(self, rows: pd.DataFrame, typical: bool) -> np.ndarray:
        """Return (T, m) the centred offsets; `typical` ones are for average covariates."""
        table = rows if typical else self.columns_for(rows, "effects")
        values = self.designs["effects"].offsets(self.formulas["effects"], table, typical)
        return np.nan_to_num(values - (self.offset_means or 0.0))

    def columns_for(self, rows: pd.DataFrame, part: str) -> pd.DataFrame:
        names = self.formulas[part].columns
        return pd.DataFrame({n: column_of([rows], n, part).array for n in names}, index=rows.index)

    def over_shifts(self, function: Any) -> np.ndarray:
        """Join `function(part, design, formula)` (..., columns) over the parts that shift."""
        parts = ((p, function(p, self.designs[p], self.formulas[p])) for p in self.shifts)
        return np.concatenate([np.asarray(values)[..., self.kept(p)] for p, values in parts], -1)

    def with_shift_basis(self, rows: pd.DataFrame, lengths: np.ndarray, ranks: Ranks) -> Coding:
        raw, centre = self.over_shifts(
            lambda p, design, f: design.parts(f, self.columns_for(rows, p))
        )
        centred, size = raw - centre, raw.shape[1]
        n_shared = int(self.kept("effects").sum()) if "effects" in self.options else 0
        order, basis = np.roll(np.arange(size), -n_shared), np.zeros((size, size))
        names = [self.shift_names[j] for j in order]
        basis[np.ix_(order, order)] = orthonormal_basis(
            raw[:, order], centred[:, order], names, ranks
        )
        between = np.zeros(size)
        for block in (slice(n_shared), slice(n_shared, None)):
            between[block], axes = between_individuals(centred @ basis[:, block], lengths, ranks)
            basis[:, block] = basis[:, block] @ axes

        # Centring an interaction with the inputs has lent part of it to the inputs' own terms.
        uncentring, count = np.eye(size), 1 + int((of_inputs := self.of_inputs).sum())
        table = np.c_[np.ones(len(raw)), centred[:, of_inputs], centre[:, ~of_inputs]]
        factor = triangular_factor(table, ranks)[:count]
        lent = solve_triangular(factor[:, :count], factor[:, count:])[1:]
        uncentring[np.ix_(of_inputs, ~of_inputs)] = -lent
        values = {"shift_basis": basis, "uncentring": uncentring, "between": between}
        return replace(self, **{name: value.tolist() for name, value in values.items()})


def options_in(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Return those of a model's arguments that concern covariates, checked."""
    options = {name: arguments[name] for name in ARGUMENTS if arguments.get(name) is not None}
    for name in (name for name in COLUMNS if not isinstance(options.get(name, ""), str)):
        raise TypeError(
            f"`{name}` must name a column of the data, not be a {type(options[name]).__name__}."
        )
    _ = Coding(options).formulas
    return options


def with_coding(cohort: Panel, coding: Any) -> Panel:
    """Return the cohort with a `coding` that fits of any sample of it take over.

    A sample may lack a rare category, and must still have its coefficient.
    """
    cohort = coding.filled(cohort)
    cohort.codings = (*(other for other in cohort.codings if other is not coding), coding)
    return cohort


def coding_for(options: dict[str, str], cohort: Panel, ranks: Ranks) -> Coding:
    """Return the coding that a cohort carries for these options, or else learn one."""
    codings = (coding for coding in cohort.codings if isinstance(coding, Coding))
    carried = (coding for coding in codings if options_in(coding.options) == options_in(options))
    return next(carried, None) or Coding.learn(options, cohort, ranks)


def _range(column: pd.Series, ranks: Ranks) -> tuple[float, float]:
    values = as_numbers(column)[0]
    ends = ranks.gather([values.min(), values.max()])
    return float(ends.min()), float(ends.max())


def _baseline(coding: Coding, cohort: Panel, ranks: Ranks) -> list[str]:
    tables, names = all_rows(cohort), []
    for name, part in coding.shift_columns.items():
        gaps = (measured := column_of(tables[:1], name, part)).isna().to_numpy()
        column = column_of(tables, name, part) if gaps.any() else measured
        if ranks.add(by_individual(column, cohort.ids)[1].any()):
            continue
        names.append(name)
        is_late = gaps[cohort.starts] & ~np.logical_and.reduceat(gaps, cohort.starts)
        if (row := first_true(is_late)) is not None:
            warn(
                f"Column {name!r} is missing on the first row of {whose(cohort.ids, row)}. It "
                "varies within nobody, so each individual's one value is taken for all of its "
                "rows. If a gap means none, fill the gaps with 0."
            )
    return names
