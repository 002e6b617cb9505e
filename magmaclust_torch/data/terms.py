"""Formulas of covariates, such as "age + sex * log(dose)", held to what is safe to evaluate.

formulaic evaluates a term as Python. So each term's syntax tree is read first, and may hold only
column names, numbers, arithmetic, comparisons and a few functions.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

ELEMENTWISE = ("log", "log2", "log10", "exp", "sqrt", "abs", "I")
STATEFUL = ("bs", "cr", "poly", "center", "scale")
"""Functions that learn something from the training values."""

_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LONGEST = 2000  # Characters.
_MOST = 30  # Of a power, a degree or a number of spline functions.
_MOST_ORDER = 8  # Products in a formula; each doubles the number of its terms.
_QUOTED = re.compile(r"`([^`]*)`")


class Terms(NamedTuple):
    """A checked formula."""

    text: str
    columns: tuple[str, ...]
    as_categories: frozenset[str]
    """The columns inside C(...)."""
    is_stateful: bool


class _Refused(Exception):
    pass


def read_terms(text: Any, argument: str) -> Terms:
    """Check a formula, without evaluating any of it."""
    if not isinstance(text, str):
        raise TypeError(f'`{argument}` must be a formula such as "age + sex", not {text!r}.')
    try:
        return _read(text)
    except _Refused as error:
        raise ValueError(
            f"In the formula {text[:200]!r} of `{argument}`, {error}. Join column names with +, : "
            f"and *, and put one with spaces between backticks. The functions are C, "
            f"{', '.join(ELEMENTWISE + STATEFUL)}; compute anything else as a new column."
        ) from None


@lru_cache(maxsize=64)
def _read(text: str) -> Terms:
    from formulaic import Formula, SimpleFormula  # Only now: most models have no formula.

    bare = _QUOTED.sub("x", text)
    powers = re.findall(r"(?:\*\*|\^)[\s(]*(\d*)", bare)
    if len(text) > _LONGEST or any(len(power) > 1 for power in powers):
        raise _Refused("there is too much to expand")
    if any(part.count("*") > _MOST_ORDER for part in bare.split("+")):
        raise _Refused("there are too many interactions")
    try:
        formula = Formula(text.strip().removeprefix("~"))
    except Exception:  # Its parser raises many kinds.
        raise _Refused("it cannot be parsed") from None
    if not isinstance(formula, SimpleFormula):
        raise _Refused("only the right-hand side is wanted, without ~ or |")
    if "1" not in map(str, formula):
        raise _Refused("the intercept cannot be left out, since each cluster has its own")
    found: list[tuple[str, str]] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append((factor.expr, ""))
        elif factor.expr != "1":
            found += _names_in(factor.expr)
    if not found:
        raise _Refused("there is no column")
    columns = tuple(dict.fromkeys(name for name, _ in found))
    categories = frozenset(name for name, function in found if function == "C")
    return Terms(text, columns, categories, any(function in STATEFUL for _, function in found))


def _names_in(expression: str) -> list[tuple[str, str]]:
    quoted = _QUOTED.findall(expression)
    if any(re.search(r"[\\'\"#\n\r]", name) for name in quoted) or "__" in _QUOTED.sub(
        "", expression
    ):
        raise _Refused(f"{expression!r} is not allowed")
    try:
        tree = ast.parse(_QUOTED.sub(lambda m: f"__{quoted.index(m[1])}", expression), mode="eval")
        pairs = list(_walk(tree.body, ""))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _Refused(f"{expression!r} cannot be parsed") from None
    if not pairs:
        raise _Refused(f"{expression!r} names no column")
    return [(quoted[int(name[2:])] if name[:2] == "__" else name, call) for name, call in pairs]


def _walk(node: ast.expr, function: str) -> Iterator[tuple[str, str]]:
    """Yield each column with the function around it, and refuse whatever is not understood."""
    match node:
        case ast.Name(id=name):
            yield name, function
        case ast.Constant(value=int() | float()):
            pass
        case ast.UnaryOp(op=ast.USub(), operand=inner):
            yield from _walk(inner, function)
        case ast.BinOp(left=left, op=op, right=right) if isinstance(op, _OPERATORS):
            yield from (*_walk(left, function), *_walk(right, function))
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if _is_small(right):
            if not (names := list(_walk(left, function))):
                raise _Refused("a power must be that of a column")
            yield from names
        case ast.Compare(left=left, ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
            yield from _walk(left, function)
            yield from () if _is_label(right) else _walk(right, function)
        case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *rest], keywords=[]) if all(
            map(_is_reference, rest)
        ):
            yield name, "C"
        case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in ELEMENTWISE:
            yield from _walk(inner, function)
        case ast.Call(func=ast.Name(id=name), args=[inner, *rest], keywords=keywords) if (
            name in STATEFUL
            and all(map(_is_small, rest))
            and all(k.arg in ("df", "degree") and _is_small(k.value) for k in keywords)
        ):
            yield from _walk(inner, name)
        case _:
            raise _Refused(f"{ast.unparse(node)!r} is not allowed")


def _is_small(node: ast.expr) -> bool:
    value = getattr(node, "value", None)
    return isinstance(node, ast.Constant) and isinstance(value, int | float) and value <= _MOST


def _is_label(node: ast.expr) -> bool:
    # A backtick in a text could hide code from this check, which pairs backticks first.
    is_constant = isinstance(node, ast.Constant) and isinstance(node.value, str | int | float)
    return is_constant and not re.search("`|__", ast.unparse(node))


def _is_reference(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="Treatment"), args=[label], keywords=[]):
            return _is_label(label)
    return False
