"""From a formula and a table to a matrix, in the same way for new individuals as in training.

Each column is a product g(z) h(x), of covariates z and of inputs x. It is centred as
(g - mean g) h, so that the mean processes are the curves at average covariates, and take whatever
depends on the inputs alone. A term of the inputs alone is centred as a whole.
"""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.columns import DATE, NUMBER, decode_input, first_true
from ..data.ids import from_json, to_json
from ..data.lookup import whose
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from .categories import as_categories, as_numbers, codes_in, is_text, levels_of
from .expressions import as_category, evaluate, is_basis
from .parsing import CovariateFormula, Factor, Term, contrasts

_SAMPLE = 5000  # Rows from each rank among which splines place their knots.
_MOST_COLUMNS = 2000
_FAR_ZERO = 10.0  # In ranges of a column, as for calendar years: nobody means such a zero.


class Column(NamedTuple):
    """One column of a design."""

    name: str
    factors: list[tuple[str, int]]
    """Each factor's key, and which of its columns or levels is taken."""


@dataclass(frozen=True)
class Design:
    """What a formula has learnt from the training table, as JSON holds it. Tables are by ID.

    Attributes:
        levels: Those of each categorical column, and `kinds` says which others hold times.
        state: What splines and the like have learnt, by the text of their call.
        inputs: The columns that are the model's inputs, as numbers.
        columns: The p columns, as the fields of `Column`.
        centre: (1 + d, p) the mean of each g. That of one such as I(dose * Input) follows the
            inputs, with these slopes.
        is_separated: False in format 4, which centred each product as a whole.
    """

    levels: dict[str, list[Any]]
    kinds: dict[str, str]
    state: Any
    inputs: list[str]
    columns: list[Any] = field(default_factory=list)
    centre: list[list[float]] = field(default_factory=list)
    is_separated: bool = True

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.columns]

    @classmethod
    def learn(
        cls, formula: CovariateFormula, table: pd.DataFrame, inputs: dict[str, str], ranks: Ranks
    ) -> Design:
        """Learn from a `table` in which the model's `inputs`, of these kinds, are numbers."""
        _refuse_gaps(table)
        levels = {
            name: levels_of(table[name], ranks)
            for name in formula.columns
            if ranks.add(name in formula.declared_categories or is_text(table[name]))
        }
        inputs = {name: kind for name, kind in inputs.items() if name in formula.columns}
        numeric = [name for name in formula.columns if name not in levels]
        kinds = {name: as_numbers(table[name])[1] for name in numeric} | inputs
        design, state = cls(levels, kinds, None, list(inputs)), {}  # type: ignore[var-annotated]
        values = design.factor_values(formula, _pooled(table, numeric, ranks), state)
        terms = design.with_lower_terms(formula, values)
        design = replace(design, state=_plain(state))
        design = replace(design, columns=list(design.expand(formula, terms, values)))
        return replace(design, centre=design.learn_centre(formula, table, ranks).tolist())

    @classmethod
    def from_format_4(cls, formula: CovariateFormula, saved: dict[str, Any]) -> Design:
        """Return the design that gives the centred columns of a model in that format."""
        keyed, state = dict(saved["state"]["pairs"]), []
        for node in (node for f in formula.factors.values() for node in ast.walk(f.node)):
            if (key := re.sub("`(.*?)`", _identifier, call := ast.unparse(node))) in keyed:
                state.append([call, keyed[key]])
        design = cls(saved["levels"], {}, {"pairs": state}, [], is_separated=False)
        levels = {name: from_json(levels[0]) for name, levels in design.levels.items()}
        row = pd.DataFrame([dict.fromkeys(formula.columns, 1.0) | levels])
        values = design.factor_values(formula, row, _restored(design.state))
        columns = dict(design.expand(formula, list(formula.terms), values))
        named = [Column(name, columns[name]) for name in saved["names"]]
        return replace(design, columns=named, centre=[saved["centre"]])

    def matrix(self, formula: CovariateFormula, table: pd.DataFrame) -> np.ndarray:
        """Return (rows, p), centred as in training. Whatever overflows is left for `check`."""
        return np.subtract(*self.parts(formula, table))

    def parts(self, formula: CovariateFormula, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
        """Return (rows, p) the columns, and what is taken from them to centre them."""
        _refuse_gaps(table)
        g, h = self._products(formula, self.factor_values(formula, table, _restored(self.state)))
        with np.errstate(all="ignore"):
            return g * h, self._trend(table) @ self.centre * h

    def offsets(self, formula: CovariateFormula, table: pd.DataFrame, typical: bool) -> np.ndarray:
        """Return (rows, m) the formula's offsets. The `typical` ones are those of inputs alone."""
        factors = {key: formula.factors[key] for key in formula.offsets}
        known = {k: f for k, f in factors.items() if not typical or self._is_of_inputs(f)}
        _refuse_gaps(table)
        values = self.factor_values(formula._replace(factors=known), table, _restored(self.state))
        names = [factor.name for factor in known.values()]
        check(np.hstack([np.zeros((len(table), 0)), *values.values()]), names, table.index)
        return np.hstack([values.get(key, np.full((len(table), 1), np.nan)) for key in factors])

    def typical(self, formula: CovariateFormula, table: pd.DataFrame) -> np.ndarray:
        """Return `matrix` for average covariates, from a `table` of the inputs alone."""
        chosen, result = self.of_inputs(formula), np.zeros((len(table), len(self.columns)))
        if chosen.any():
            factors = {k: f for k, f in formula.factors.items() if self._is_of_inputs(f)}
            columns = list(itertools.compress(self.columns, chosen))
            part = replace(self, columns=columns, centre=np.array(self.centre)[:, chosen].tolist())
            result[:, chosen] = part.matrix(formula._replace(factors=factors), table)
        return result

    def of_inputs(self, formula: CovariateFormula) -> np.ndarray:
        """Return (p,) which columns are functions of the inputs alone."""
        keys = ([key for key, _ in factors] for _, factors in self.columns)
        return np.array(
            [all(self._is_of_inputs(formula.factors[k]) for k in ks) for ks in keys], bool
        )

    def labels(self, factor: Factor) -> list[Any] | None:
        """Return the levels of a categorical factor, as they are shown."""
        name = factor.columns[0]
        if name not in self.levels or not (as_category(factor.node) or factor.name == name):
            return None
        levels = [from_json(level) for level in self.levels[name]]
        return (
            list(decode_input(np.array(levels), self.kinds[name]))
            if name in self.inputs
            else levels
        )

    def reference(self, factor: Factor) -> int:
        """Return the place of a categorical factor's reference level."""
        label = (as_category(factor.node) or (None, None))[1]
        levels = self.levels[factor.columns[0]]
        if (place := 0 if label is None else codes_in(pd.Series([label]), levels)[0]) < 0:
            raise ValueError(
                f"In {factor.name!r}, {label!r} is no category. Use one of {self.labels(factor)}."
            )
        return int(place)

    def _is_of_inputs(self, factor: Factor) -> bool:
        return set(factor.columns) <= set(self.inputs)

    def factor_values(
        self, formula: CovariateFormula, table: pd.DataFrame, state: dict[str, Any]
    ) -> dict[str, np.ndarray]:
        """Return (rows, m) each factor's values; a categorical one has a column for each level."""
        columns = {f"`{name}`": self._read(table[name]) for name in formula.columns}
        values = {}
        for key, factor in formula.factors.items():
            if self.labels(factor) is not None:
                values[key] = _indicators(columns[f"`{factor.columns[0]}`"], self.levels, factor)
                continue
            try:
                with np.errstate(all="ignore"):
                    values[key] = np.asarray(evaluate(factor.node, columns, state), dtype=float)
            except Exception as error:  # Whatever the splines raise.
                raise ValueError(
                    f"The formula {formula.text!r} cannot be evaluated ({error}). Check that its "
                    "functions are given columns of numbers."
                ) from None
        return values

    def _read(self, column: pd.Series) -> Any:
        if (name := str(column.name)) in self.inputs:
            return column.to_numpy(dtype=float)[:, None]
        if name in self.levels:
            return as_categories(column, self.levels[name])
        return as_numbers(column, self.kinds.get(name))[0][:, None]

    def with_lower_terms(
        self, formula: CovariateFormula, values: dict[str, np.ndarray]
    ) -> list[Term]:
        """Return the terms, with those that an interaction with a year or a date needs."""
        terms = list(formula.terms)
        for term in terms:
            for key in term:
                factor, rest = formula.factors[key], tuple(k for k in term if k != key)
                is_needless = all(self._is_of_inputs(formula.factors[k]) for k in rest)
                if is_needless or set(rest) in map(set, terms) or self.labels(factor):
                    continue
                is_date = self.kinds.get(factor.name, NUMBER).startswith(DATE)
                if is_date or np.abs(values[key]).min() > _FAR_ZERO * np.ptp(values[key]) > 0:
                    terms.append(rest)
                    whole, lower = (
                        ":".join(formula.factors[k].name for k in t) for t in (term, rest)
                    )
                    warn(
                        f"Alone, {whole!r} would make {lower!r} have no effect where {factor.name} "
                        f"is 0, far from the data. So {lower!r} was added to {formula.text!r}; "
                        "write it there to say so."
                    )
        return terms

    def expand(
        self, formula: CovariateFormula, terms: list[Term], values: dict[str, np.ndarray]
    ) -> Iterator[Column]:
        factors, count = formula.factors, 0
        # The mean processes hold what an interaction has of the inputs, so the rest is a contrast.
        parts = (tuple(key for key in term if self._is_of_inputs(factors[key])) for term in terms)
        implied = {frozenset(part): part for part in parts if part}
        lower = [part for key, part in implied.items() if key not in map(frozenset, terms)]
        categorical = {key for key, factor in factors.items() if self.labels(factor)}
        for term, products in contrasts([*lower, *terms], categorical).items():
            for product in products if term in terms else ():
                options = [
                    [
                        (label, (key, j))
                        for j, label in self._options(factors[key], drops, values[key])
                    ]
                    for key, drops in product.items()
                ]
                if (count := count + math.prod(map(len, options))) > _MOST_COLUMNS:
                    raise ValueError(
                        f"The formula {formula.text!r} has over {_MOST_COLUMNS:,} coefficients. "
                        "Drop some interactions, or merge some categories."
                    )
                for choice in itertools.product(*reversed(options)):
                    names, places = zip(*reversed(choice), strict=True)
                    yield Column(":".join(names), list(places))

    def _options(self, factor: Factor, drops: bool, values: np.ndarray) -> list[tuple[int, str]]:
        """Return the places and names of a factor's columns, less any reference that it drops."""
        if (labels := self.labels(factor)) is not None:
            mark, left_out = ("T.", self.reference(factor)) if drops else ("", -1)
            return [(j, f"{factor.name}[{mark}{v}]") for j, v in enumerate(labels) if j != left_out]
        if not is_basis(factor.node):
            return [(0, factor.name)]
        return [(j, f"{factor.name}[{j + 1}]") for j in range(values.shape[1])]

    def _products(self, formula: CovariateFormula, values: dict[str, np.ndarray]) -> np.ndarray:
        """Return (2, rows, p) g and h."""
        result = np.ones((2, len(self.columns), len(next(iter(values.values())))))
        for place, is_whole in enumerate(self.of_inputs(formula) | (not self.is_separated)):
            for key, index in self.columns[place][1]:
                is_in_h = not is_whole and self._is_of_inputs(formula.factors[key])
                with np.errstate(all="ignore"):
                    result[int(is_in_h), place] *= values[key][:, index]
        return result.swapaxes(1, 2)

    def _trend(self, table: pd.DataFrame) -> np.ndarray:
        inputs = self.inputs if self.is_separated else []
        return np.column_stack([np.ones(len(table)), *(table[name] for name in inputs)])

    def learn_centre(
        self, formula: CovariateFormula, table: pd.DataFrame, ranks: Ranks
    ) -> np.ndarray:
        g, h = self._products(formula, self.factor_values(formula, table, _restored(self.state)))
        check(g * h, self.names, table.index)
        trend, size = self._trend(table), ranks.add(len(table))
        mean, origin = ranks.add(g.sum(0)) / size, ranks.add(trend.sum(0)) / size
        x, slopes = (trend - origin)[:, 1:], np.zeros((len(self.inputs), len(mean)))
        for place, (_, keys) in enumerate(self.columns):
            factors = (formula.factors[key] for key, _ in keys)
            mixed = {name for f in factors if not self._is_of_inputs(f) for name in f.columns}
            if (used := np.isin(self.inputs, list(mixed))).any():
                moments = ranks.add(x[:, used].T @ np.c_[x[:, used], g[:, place] - mean[place]])
                slopes[used, place] = np.linalg.lstsq(moments[:, :-1], moments[:, -1])[0]
        return np.vstack([mean - origin[1:] @ slopes, slopes])


def check(matrix: np.ndarray, names: list[str], ids: pd.Index) -> np.ndarray:
    """Return a `matrix` (rows, p), unless one of its values is not finite."""
    if len(faults := np.argwhere(~np.isfinite(matrix))):
        row, place = faults[0]
        raise ValueError(
            f"The term {names[place]!r} is not finite for {whose(ids, row)}. Correct the value, or "
            "change the term; log needs positive values."
        )
    return matrix


def _refuse_gaps(table: pd.DataFrame) -> None:
    for name, column in table.items():
        if (row := first_true(column.isna().to_numpy())) is not None:
            raise ValueError(
                f"Column {name!r} is missing for {whose(table.index, row)}. Fill it in, remove "
                "that individual, or drop the column from the formula."
            )


def _indicators(column: Any, levels: dict[str, list[Any]], factor: Factor) -> np.ndarray:
    """Between the levels of an input, they are interpolated, so that a curve can be drawn."""
    rows = np.eye(len(known := levels[factor.columns[0]]))
    if isinstance(column, pd.Categorical):
        return rows[column.codes]
    return np.column_stack([np.interp(column[:, 0], known, row) for row in rows])


def _pooled(table: pd.DataFrame, numeric: list[str], ranks: Ranks) -> pd.DataFrame:
    """Return rows that stand for all the ranks': an even sample, and the extremes."""
    if ranks.size == 1:
        return table
    numbers = [as_numbers(table[name])[0] for name in numeric]
    extremes = [end(values) for values in numbers for end in (np.argmin, np.argmax)]
    even = np.arange(0, len(table), -(-len(table) // _SAMPLE))
    rows = table.iloc[np.unique([*even, *extremes])].itertuples(index=False)
    shared = ranks.share([[to_json(value) for value in row] for row in rows])
    return pd.DataFrame(
        [list(map(from_json, row)) for part in shared for row in part], columns=table.columns
    )


def _identifier(quoted: re.Match[str]) -> str:
    """Return the name by which formulaic keyed a column's state."""
    return "_" * quoted[1][0].isdigit() + re.sub(r"\W", "_", quoted[1])


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {"pairs": [[key, _plain(entry)] for key, entry in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _restored(entry) for key, entry in value["pairs"]}
