"""The expressions inside a formula, such as log(dose + 1): which are allowed, and their values.

They are interpreted here, node by node, so that no formula is ever run as Python.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

ELEMENTWISE: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": np.asarray,
}
STATEFUL = ("bs", "cr", "poly", "center", "scale")
"""Functions that learn something from the training values."""

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MOST = 30  # Of a power, a degree or a number of spline functions.


class FormulaError(Exception):
    """The reason why a formula is refused."""


def columns_in(node: ast.expr) -> Iterator[ast.Name]:
    """Yield the columns of an expression, and refuse whatever is not understood."""
    match node:
        case ast.Name():
            yield node
        case ast.Constant(value=int() | float()):
            pass
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            yield from columns_in(inner)
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if _is_small(right):
            if not (names := list(columns_in(left))):
                raise FormulaError("a power must be that of a column")
            yield from names
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right=right):
            yield from (*columns_in(left), *columns_in(right))
        case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _COMPARISONS:
            yield from columns_in(left)
            yield from () if _is_label(right) else columns_in(right)
        case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in ELEMENTWISE:
            yield from columns_in(inner)
        case ast.Call(func=ast.Name(id=name), args=[inner, *rest], keywords=keywords) if (
            name in STATEFUL
            and all(map(_is_small, rest))
            and all(k.arg in ("df", "degree") and _is_small(k.value) for k in keywords)
        ):
            yield from columns_in(inner)
        case _:
            raise FormulaError(f"{ast.unparse(node)!r} is not allowed")


def is_offset(node: ast.expr) -> bool:
    """Whether it is offset(x), of one column of values."""
    match node:
        case ast.Call(func=ast.Name(id="offset"), args=[inner], keywords=[]):
            return not is_basis(inner)
    return False


def as_category(node: ast.expr) -> tuple[ast.Name, Any] | None:
    """Return the column and any reference level of C(x) or C(x, Treatment(level))."""
    match node:
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as column], keywords=[]):
            return column, None
        case ast.Call(
            func=ast.Name(id="C"),
            args=[
                ast.Name() as column,
                ast.Call(func=ast.Name(id="Treatment"), args=[label], keywords=[]),
            ],
            keywords=[],
        ) if _is_label(label):
            return column, ast.literal_eval(label)
    return None


def evaluate(node: Any, columns: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Return (T, m) the values of a checked expression, whose `columns` are (T, 1) or categorical.

    What a stateful call lacks in `state`, it learns from these values and adds.
    """

    def value(inner: ast.expr) -> Any:
        return evaluate(inner, columns, state)

    def number(inner: ast.expr) -> np.ndarray:
        return np.atleast_2d(np.asarray(value(inner), dtype=float).T).T

    if isinstance(node, ast.Name):
        return columns[node.id]
    if isinstance(node, ast.Constant):
        return node.value
    if isinstance(node, ast.UnaryOp):
        return -number(node.operand)
    if isinstance(node, ast.BinOp):
        return _ARITHMETIC[type(node.op)](number(node.left), number(node.right))
    if isinstance(node, ast.Compare):
        return _compare(_COMPARISONS[type(node.ops[0])], value(node.left), value(*node.comparators))
    if is_offset(node):
        return number(node.args[0])
    if node.func.id in ELEMENTWISE:
        return ELEMENTWISE[node.func.id](number(node.args[0]))
    options = [argument.value for argument in node.args[1:]]
    keywords = {keyword.arg: keyword.value.value for keyword in node.keywords}
    (x,), learnt = number(node.args[0]).T, state.setdefault(ast.unparse(node), {})
    return _stateful(node.func.id, x, options, keywords, learnt)


def is_basis(node: ast.expr) -> bool:
    """Whether an expression holds a spline or a polynomial, whose columns are numbered."""
    calls = (inner.func for inner in ast.walk(node) if isinstance(inner, ast.Call))
    return any(getattr(function, "id", "") in ("bs", "cr", "poly") for function in calls)


def _compare(comparison: Callable[[Any, Any], Any], left: Any, right: Any) -> np.ndarray:
    if isinstance(left, pd.Categorical) or isinstance(right, pd.Categorical):
        if comparison not in (operator.eq, operator.ne):
            raise TypeError("categories can only be compared with == or !=")
        left, right = (
            np.reshape(np.asarray(side, dtype=object), (-1, 1)) for side in (left, right)
        )
    elif isinstance(right, str):
        right = (pd.Timestamp(right) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    return np.asarray(comparison(left, right), dtype=float)


def _stateful(
    name: str, x: np.ndarray, options: list[Any], keywords: dict[str, Any], learnt: dict[str, Any]
) -> np.ndarray:
    from formulaic.transforms import TRANSFORMS

    if name in ("bs", "cr"):  # Splines that take new values, and leave the intercept out.
        keywords = dict(zip(("df", "degree"), options, strict=False)) | keywords
        rest = {"df": 4, "extrapolation": "clip"} if name == "bs" else {"constraints": "center"}
        options, keywords = [], {"df": 3} | rest | keywords
    values = TRANSFORMS[name](x, *options, **keywords, _state=learnt)
    return np.column_stack(list(values.values()) if isinstance(values, dict) else [values])


def _is_small(node: ast.expr) -> bool:
    value = getattr(node, "value", None)
    return isinstance(node, ast.Constant) and isinstance(value, int | float) and value <= _MOST


def _is_label(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str | int | float)
