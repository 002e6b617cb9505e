"""From a formula and a table to a matrix, in the same way for new individuals as in training."""

from __future__ import annotations

import copy
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ..runtime.ranks import Ranks
from .columns import first_true
from .covariates import whose
from .ids import factorize, from_json, to_json
from .terms import Terms

_MOST_LEVELS = 100  # Past this, a column of text is an ID or a misread number.
_SAMPLE = 5000  # Rows from each rank among which splines place their knots.
_COLLINEAR = 1e-9  # Of a column's variance that the earlier ones must leave.


@dataclass(frozen=True)
class Design:
    """What a formula has learnt from the training table. Tables are indexed by ID.

    Attributes:
        levels: Those of each categorical column, the reference first.
        state: formulaic's, such as the knots of splines, in a form that JSON holds.
        names: Of the matrix's p columns, which have this `centre` and `spread` in training.
    """

    levels: dict[str, list[Any]]
    state: Any
    names: list[str]
    centre: list[float]
    spread: list[float]

    @classmethod
    def learn(cls, terms: Terms, table: pd.DataFrame, ranks: Ranks) -> Design:
        levels = {
            name: _levels(table[name], ranks)
            for name in terms.columns
            if ranks.add(name in terms.as_categories or _is_text(table[name]))
        }
        state: dict[str, Any] = {}
        if terms.is_stateful:
            pooled = _typed(_pooled(table, ranks), levels)
            state = _evaluate(terms, pooled, {}).model_spec.transform_state
        matrix = _unscaled(terms, _typed(table, levels), state, table.index)
        values, size = matrix.to_numpy(), ranks.add(len(matrix))
        centre = ranks.add(values.sum(0)) / size
        spread = np.sqrt(ranks.add(np.square(values - centre).sum(0)) / size)
        if (place := first_true(spread <= 1e-12 * np.abs(centre))) is not None:
            raise ValueError(
                f"The term {matrix.columns[place]!r} is the same for everybody, so it can explain "
                f"nothing. Drop it from {terms.text!r}."
            )
        return cls(levels, _plain(state), list(matrix.columns), centre.tolist(), spread.tolist())

    def matrix(self, terms: Terms, table: pd.DataFrame) -> np.ndarray:
        """Return (rows, p), centred and scaled as in training."""
        matrix = _unscaled(terms, _typed(table, self.levels), _restored(self.state), table.index)
        return (matrix.to_numpy() - self.centre) / self.spread


def refuse_collinear(matrix: np.ndarray, names: list[str], ranks: Ranks) -> None:
    """Name a column of the centred `matrix` (rows, p) that the earlier ones determine."""
    gram = ranks.add(matrix.T @ matrix) / ranks.add(len(matrix))
    for place in range(1, len(names)):
        weights = np.linalg.solve(gram[:place, :place], gram[:place, place])
        if gram[place, place] - weights @ gram[:place, place] < _COLLINEAR:
            others = [names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6)]
            raise ValueError(
                f"The term {names[place]!r} is collinear with {', '.join(map(repr, others))}, so "
                "their coefficients cannot be told apart. Drop one of them."
            )


def codes_in(column: pd.Series, levels: list[Any]) -> np.ndarray:
    """Return each value's position in `levels`, or -1. One file's 1 may be another's "1"."""
    codes, found = pd.factorize(column)
    places = {_spelling(from_json(level)): place for place, level in enumerate(levels)}
    return np.array([*(places.get(_spelling(value), -1) for value in found), -1])[codes]


def distinct(column: pd.Series, ranks: Ranks) -> list[Any]:
    """Return all ranks' values, for JSON: in a pandas category's own order, or else sorted."""
    own = column.dropna().drop_duplicates().tolist()[: _MOST_LEVELS + 1]
    shared = ranks.share([to_json(value) for value in own])
    found = factorize([from_json(value) for part in shared for value in part])[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype) and set(found) <= set(column.cat.categories):
        found = [value for value in column.cat.categories if value in found]
    return [to_json(value) for value in found]


def _unscaled(terms: Terms, table: pd.DataFrame, state: Any, ids: pd.Index) -> pd.DataFrame:
    matrix = pd.DataFrame(_evaluate(terms, table, state), dtype=float).drop(columns="Intercept")
    if len(faults := np.argwhere(~np.isfinite(matrix.to_numpy()))):
        row, place = faults[0]
        raise ValueError(
            f"The term {matrix.columns[place]!r} is not finite for {whose(ids, row)}. Correct the "
            "value, or change the term; log needs positive values."
        )
    return matrix


def _typed(table: pd.DataFrame, levels: dict[str, list[Any]]) -> pd.DataFrame:
    columns = {}
    for name, column in table.items():
        if (row := first_true(column.isna().to_numpy())) is not None:
            raise ValueError(
                f"Column {name!r} is missing for {whose(table.index, row)}. Fill it in, remove "
                "that individual, or drop the column from the formula."
            )
        known = levels.get(str(name))
        columns[name] = _numbers(column) if known is None else _categories(column, known)
    return pd.DataFrame(columns)


def _spelling(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _is_text(column: pd.Series) -> bool:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    return is_category or column.dropna().infer_objects().dtype.kind in "OUST"


def _levels(column: pd.Series, ranks: Ranks) -> list[Any]:
    is_odd = pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()
    levels = distinct(column, ranks)
    has_digits = column.dropna().astype(str).str.fullmatch(r"[-+<>\d.,' ]+")
    if len(levels) > 10 and is_odd.any() and has_digits.mean() > 0.8:  # Numbers, but for a slip.
        _numbers(column)
    if not 1 < len(levels) <= _MOST_LEVELS:
        count = f"over {_MOST_LEVELS} categories" if len(levels) > 1 else "one category at most"
        raise ValueError(
            f"Column {column.name!r} has {count}. Drop it from the formula, or give it a few "
            "categories or numbers."
        )
    return levels


def _numbers(column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(
        column.astype(object) if column.dtype.kind not in "biuf" else column, errors="coerce"
    )
    if (row := first_true((values.isna() & column.notna()).to_numpy())) is not None:
        raise ValueError(
            f"Column {column.name!r} holds {column.iloc[row]!r}, which is not a number, for "
            f"{whose(column.index, row)}. Correct it; turn a date into a number, such as an age."
        )
    return values.to_numpy(dtype=float)


def _categories(column: pd.Series, levels: list[Any]) -> pd.Categorical:
    codes, known = codes_in(column, levels), [from_json(level) for level in levels]
    if (row := first_true(codes < 0)) is not None:
        raise ValueError(
            f"Column {column.name!r} holds {column.iloc[[row]].tolist()[0]!r} for "
            f"{whose(column.index, row)}, a category not seen in training. Use one of {known}, or "
            "fit again with it."
        )
    return pd.Categorical.from_codes(codes, known)


def _pooled(table: pd.DataFrame, ranks: Ranks) -> pd.DataFrame:
    """Return rows that stand for all the ranks': an even sample, and the extremes."""
    if ranks.size == 1:
        return table
    numbers = table.select_dtypes("number").dropna(axis=1).to_numpy()
    even = np.arange(0, len(table), -(-len(table) // _SAMPLE))
    own = table.iloc[np.unique(np.r_[even, numbers.argmin(0), numbers.argmax(0)])].dropna()
    shared = ranks.share([[to_json(value) for value in row] for row in own.itertuples(index=False)])
    rows = [list(map(from_json, row)) for part in shared for row in part]
    return pd.DataFrame(rows, columns=table.columns)


def _evaluate(terms: Terms, table: pd.DataFrame, state: dict[str, Any]) -> Any:
    from formulaic import ModelSpec

    text = terms.text.strip().removeprefix("~")
    spec = ModelSpec.from_spec(text, transform_state=copy.deepcopy(state), na_action="ignore")
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # What is not finite is reported by name afterwards.
            return spec.get_model_matrix(table, context=_functions())
    except Exception as error:  # Whatever the terms raise.
        raise ValueError(
            f"The formula {terms.text!r} cannot be evaluated ({error}). Check that its functions "
            "are given columns of numbers."
        ) from None


@cache
def _functions() -> dict[str, Any]:
    """Return what formulaic lacks, and splines that take new values and leave the intercept."""
    from formulaic.transforms import TRANSFORMS, stateful_transform

    @stateful_transform
    def bs(x: Any, df: int = 4, degree: int = 3, _state: Any = None) -> Any:
        return TRANSFORMS["bs"](x, df, degree=degree, extrapolation="clip", _state=_state)

    @stateful_transform
    def cr(x: Any, df: int = 3, _state: Any = None) -> Any:
        return TRANSFORMS["cr"](x, df, constraints="center", _state=_state)

    return {"bs": bs, "cr": cr, "sqrt": np.sqrt, "abs": np.abs}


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
