"""Reading a formula of covariates, such as "age + sex * log(dose)", into its terms.

formulaic expands the operators. It sees only neutral aliases, since it would rewrite other names.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from .expressions import ELEMENTWISE, STATEFUL, FormulaError, as_category, columns_in, is_offset

_LONGEST = 2000  # Characters.
_MOST_PRODUCTS, _MOST_TERMS = 50_000, 1000  # Before equal terms are merged, and after.
_TOKEN = re.compile(
    r"""'[^']*'|"[^"]*"|%in%                     # Text,
    |(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])  # a number,
    |(?>[\w.]+)(?=\s*(?:\(|=[^=]))|(?:True|False)(?![\w.])  # a function, a keyword, a constant,
    |(?P<column>`[^`]+`|[\w.]+)""",
    re.VERBOSE,
)


class Factor(NamedTuple):
    """A column, or an expression of columns. In its `node`, their names are between backticks."""

    name: str
    node: ast.expr
    columns: tuple[str, ...]


Term = tuple[str, ...]
"""The keys of the factors whose product it is."""


class CovariateFormula(NamedTuple):
    """A checked formula."""

    text: str
    factors: dict[str, Factor]
    terms: tuple[Term, ...]
    offsets: tuple[str, ...] = ()
    """The keys of the factors inside offset(...), whose coefficient is 1, so they are no terms."""

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in self.factors.values() for name in f.columns))

    @property
    def declared_categories(self) -> set[str]:
        """The columns inside C(...)."""
        return {f.columns[0] for f in self.factors.values() if as_category(f.node)}


def read_formula(text: Any, argument: str) -> CovariateFormula:
    """Check a formula, without evaluating any of it."""
    if not isinstance(text, str):
        raise TypeError(f'`{argument}` must be a formula such as "age + sex", not {text!r}.')
    try:
        if (formula := _read(text)).offsets and argument != "effects":
            raise FormulaError("there is an offset, which only `effects` can have")
        return formula
    except FormulaError as error:
        raise ValueError(
            f"In the formula {text[:200]!r} of `{argument}`, {error}. Join column names with +, : "
            f"and *, and put one with spaces between backticks. The functions are C, offset, "
            f"{', '.join([*ELEMENTWISE, *STATEFUL])}; compute anything else as a new column."
        ) from None


def contrasts(terms: Iterable[Term], categorical: set[str]) -> dict[Term, list[dict[str, bool]]]:
    """Return the products that make up each term: of each factor, whether it drops its reference.

    A category keeps all its levels where no lower term stands for one of them.
    """
    from formulaic import model_matrix

    if not (terms := sorted(terms, key=len)):
        return {}
    keys = list(dict.fromkeys(key for term in terms for key in term))
    texts = [":".join(f"f{keys.index(key)}" for key in term) for term in terms]
    sample = {f"f{j}": ["a", "b"] if key in categorical else [0, 1] for j, key in enumerate(keys)}
    spec = model_matrix(" + ".join(texts), pd.DataFrame(sample), context={}).model_spec
    return {
        term: [
            {keys[int(j)]: bool(dropped) for j, dropped in re.findall(r"f(\d+)(\[T)?", name)}
            for name in (spec.column_names[place] for place in places)
            if "[a]" not in name
        ]
        for term, places in zip(terms, list(spec.term_indices.values())[1:], strict=True)
    }


@lru_cache(maxsize=64)
def _read(text: str) -> CovariateFormula:
    from formulaic import Formula, SimpleFormula  # Only now: most models have no formula.
    from formulaic.parser import DefaultFormulaParser

    spellings: list[str] = []

    def alias(token: re.Match[str]) -> str:
        if token["column"] is None:
            return token[0]
        spellings.append(token[0])
        return f"x{spellings.index(token[0])}"

    if len(text) > _LONGEST:
        raise FormulaError("there is too much to expand")
    aliased = _TOKEN.sub(alias, text.strip().removeprefix("~"))
    try:
        is_small = _n_products(DefaultFormulaParser().get_ast(aliased)) <= _MOST_PRODUCTS
        formula = Formula(aliased) if is_small else None
    except Exception:  # Its parser raises many kinds.
        raise FormulaError("it cannot be parsed") from None
    if formula is not None and not isinstance(formula, SimpleFormula):
        raise FormulaError("only the right-hand side is wanted, without ~ or |")
    if formula is None or len(formula) > _MOST_TERMS:
        raise FormulaError("there is too much to expand")
    if "1" not in map(str, formula):
        raise FormulaError("the intercept cannot be left out, since each cluster has its own")
    products = [[f.expr for f in term.factors if f.expr != "1"] for term in formula]
    terms = [[_factor(expression, spellings) for expression in term] for term in products if term]
    if not terms:
        raise FormulaError("there is no column")
    factors = {ast.unparse(factor.node): factor for term in terms for factor in term}
    # One column may have been spelt both with and without backticks.
    keys = (tuple(dict.fromkeys(ast.unparse(factor.node) for factor in term)) for term in terms)
    distinct, offsets = (
        {frozenset(t): t for t in keys}.values(),
        tuple(k for k in factors if is_offset(factors[k].node)),
    )
    if any(len(term) > 1 and set(term) & set(offsets) for term in distinct):
        raise FormulaError("an offset must be a term by itself")
    return CovariateFormula(
        text, factors, tuple(t for t in distinct if t[0] not in offsets), offsets
    )


def _factor(expression: str, spellings: list[str]) -> Factor:
    def spelt(token: re.Match[str]) -> str:
        return spellings[int(token[0][1:])] if token["column"] else token[0]

    try:
        node = ast.parse(expression, mode="eval").body
        name = _TOKEN.sub(spelt, ast.unparse(node))
    except (SyntaxError, ValueError, IndexError, RecursionError, MemoryError):
        raise FormulaError("an expression cannot be parsed") from None
    try:
        inner = node.args[0] if is_offset(node) else node  # type: ignore[attr-defined]
        leaves = [category[0]] if (category := as_category(node)) else list(columns_in(inner))
    except (FormulaError, RecursionError):
        raise FormulaError(f"{name!r} is not allowed") from None
    if not leaves:
        raise FormulaError(f"{name!r} names no column")
    columns = [spellings[int(leaf.id[1:])].strip("`") for leaf in leaves]
    for leaf, column in zip(leaves, columns, strict=True):
        leaf.id = f"`{column}`"
    name = columns[0] if isinstance(node, ast.Name) else name
    return Factor(name, node, tuple(dict.fromkeys(columns)))


def _n_products(node: Any) -> float:
    """Bound the products that expanding a syntax tree makes, which may be too many to try."""
    if not hasattr(node, "operator"):
        return 1.0
    sizes, symbol = [_n_products(argument) for argument in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = float(getattr(node.args[1], "token", "inf"))
        return sizes[0] ** power if power < 10 else float("inf")
    if len(sizes) == 2 and symbol not in ("+", "-"):
        return sizes[0] * sizes[1] + (0 if symbol == ":" else sum(sizes))
    return sum(sizes)
