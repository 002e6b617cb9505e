"""Kernels from formulas such as "rbf + matern12 * periodic(period=12)".

Python's parser gives the syntax tree, which is only ever read: nothing is evaluated.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import partial

from gpytorch import kernels
from gpytorch.kernels import Kernel

from .constraints import positive
from .multiscale import MultiscaleKernel
from .shapes import ShapesKernel
from .trend import TrendKernel
from .varying import VaryingScaleKernel
from .warped import WarpedKernel

_ALIASES = {"se": "rbf", "lin": "linear", "perio": "periodic"}
_SETTINGS = {"lengthscale": "lengthscale", "period": "period_length", "alpha": "alpha"}
_VARYING_NOISE = "varying(noise)"
_MAX_RANK = 12
MAX_OUTPUTS = 200
"""Past this, the mean processes need more inducing points than can be factorised in seconds."""
_MAX_DEGREE = 5  # Past this, a stationary kernel says the same with fewer parameters.


_LEAVES: dict[str, Callable[..., Kernel]] = {
    "rbf": kernels.RBFKernel,
    "matern12": partial(kernels.MaternKernel, nu=0.5),
    "matern32": partial(kernels.MaternKernel, nu=1.5),
    "matern52": partial(kernels.MaternKernel, nu=2.5),
    "rq": lambda **options: kernels.RQKernel(alpha_constraint=positive(), **options),
    "periodic": lambda **options: kernels.PeriodicKernel(None, positive(), **options),
}


class Formula:
    """A parsed formula, from which a kernel can be built for any number of inputs."""

    def __init__(self, text: str) -> None:
        self.text = text
        try:
            tree = ast.parse(text.strip().lower(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._error("it cannot be parsed") from None
        terms = _operands(tree, ast.Add)
        self._terms = [term for term in terms if ast.unparse(term) != _VARYING_NOISE]
        self.varying_noise = len(self._terms) < len(terms)
        if not self._terms:
            raise self._error("it has noise but no kernel")

    def build(self, n_inputs: int) -> Kernel:
        """Return a float64 kernel with a lengthscale for each input and a scale for each term."""
        return self._sum(self._terms, n_inputs).double()

    def _sum(self, terms: list[ast.expr], n_inputs: int) -> Kernel:
        parts = [self._term(term, n_inputs) for term in terms]
        return parts[0] if len(parts) == 1 else kernels.AdditiveKernel(*parts)

    def _term(self, node: ast.expr, n_inputs: int) -> Kernel:
        factors = [self._factor(factor, n_inputs) for factor in _operands(node, ast.Mult)]
        kernel = factors[0] if len(factors) == 1 else kernels.ProductKernel(*factors)
        if all(factor.has_lengthscale for factor in factors):  # The others bring their own scale.
            return kernels.ScaleKernel(kernel, outputscale_constraint=positive())
        return kernel

    def _factor(self, node: ast.expr, n_inputs: int) -> Kernel:
        match node:
            case ast.BinOp(op=ast.Add()):
                return self._sum(_operands(node, ast.Add), n_inputs)
            case ast.Call(func=ast.Name(id="varying"), args=[inner], keywords=[]):
                return VaryingScaleKernel(self._sum(_operands(inner, ast.Add), n_inputs), n_inputs)
            case ast.Call(func=ast.Name(id="warped"), args=[inner], keywords=[]):
                return WarpedKernel(self._sum(_operands(inner, ast.Add), n_inputs), n_inputs)
            case ast.Name(id=name):
                return self._leaf(name, [], n_inputs)
            case ast.Call(func=ast.Name(id=name), args=[], keywords=keywords):
                return self._leaf(name, keywords, n_inputs)
        raise self._error(f"{ast.unparse(node)!r} is not understood")

    def _leaf(self, name: str, keywords: list[ast.keyword], n_inputs: int) -> Kernel:
        name = _ALIASES.get(name, name)
        if name == "trend":
            return TrendKernel(n_inputs, self._count(name, keywords, "degree", 1, _MAX_DEGREE))
        if name == "shapes":
            return ShapesKernel(self._count(name, keywords, "rank", 3, _MAX_RANK), n_inputs)
        if name == "multiscale":
            rank = self._count(name, keywords, "rank", 0, MAX_OUTPUTS)
            return MultiscaleKernel(n_inputs, rank or None)
        if name == "constant":
            kernel = kernels.ConstantKernel(constant_constraint=positive())
        elif name == "linear":
            slope = kernels.LinearKernel(n_inputs, variance_constraint=positive())
            kernel = slope + kernels.ConstantKernel(constant_constraint=positive())
        elif name in _LEAVES:
            kernel = _LEAVES[name](ard_num_dims=n_inputs, lengthscale_constraint=positive())
        elif name == "noise":
            raise self._error(f"noise can only be added to the whole, as '+ {_VARYING_NOISE}'")
        else:
            raise self._error(f"there is no kernel {name!r}")
        kernel.double()
        for keyword in keywords:
            setting = _SETTINGS.get(keyword.arg or "", "")
            value = keyword.value.value if isinstance(keyword.value, ast.Constant) else None
            usable = isinstance(value, int | float) and 0 < value < 1e300
            if not usable or not hasattr(kernel, f"raw_{setting}"):
                raise self._error(f"{name} cannot take {ast.unparse(keyword)!r}")
            setattr(kernel, setting, value)
        return kernel

    def _count(
        self, kernel: str, keywords: list[ast.keyword], name: str, default: int, most: int
    ) -> int:
        match keywords:
            case []:
                return default
            case [ast.keyword(arg=given, value=ast.Constant(value=int(count)))]:
                if given == name and 1 <= count <= most:
                    return count
        raise self._error(f"{kernel} takes only a `{name}` from 1 to {most}")

    def _error(self, reason: str) -> ValueError:
        return ValueError(
            f"In the kernel formula {self.text[:200]!r}, {reason}. Combine "
            f"{', '.join(_LEAVES)}, multiscale, constant, trend, shapes and linear (or SE, LIN, "
            "PERIO, RQ) with +, *, brackets, varying(...) and warped(...); positive starts go by "
            "name, as in periodic(period=12)."
        )


def _operands(node: ast.expr, operator: type[ast.operator]) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, operator):
        return _operands(node.left, operator) + _operands(node.right, operator)
    return [node]
