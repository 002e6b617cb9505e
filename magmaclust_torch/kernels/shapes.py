"""The few shapes by which individuals differ, learnt as in functional principal components."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch.priors import NormalPrior
from scipy.interpolate import CubicSpline
from torch import Tensor

from ..runtime.arrays import to_numpy
from ..runtime.buffers import Float64Buffers
from ..runtime.checks import check_count
from .functions import OfInputs
from .low_rank import LowRankKernel
from .values import Values

_SPARE_KNOTS = 3  # Beyond the rank, so that even the last mode has a shape to learn.
_EVENNESS = 0.3  # Knots are quantiles, drawn this far toward an even grid so that none coincide.
_REACH = 0.5  # Of the range: past the data, a mode goes on for about this far and then levels off.


class ShapesKernel(LowRankKernel):
    """k(x, x') = sum_r d_r psi_r(x) psi_r(x'), with modes psi that are learnt natural splines.

    The modes start as a level, a slope, a bend and so on, and a prior keeps them smooth. Past the
    last knot they follow their slope, and then level off. In a formula, write `shapes(rank=3)`.

    Args:
        rank: The number of modes.
        num_dims: The number of inputs; a mode is a sum of one spline for each.
        inputs: (n,) or (n, d) typical inputs, among which the knots are placed. `MagmaClust.fit`
            uses its own cohort's if none are given; elsewhere the knots then span 0 to 1.
        kwargs: As for any GPyTorch kernel.

    Examples:
        >>> import magmaclust_torch as mc
        >>> import torch
        >>> mc.ShapesKernel(rank=2)(torch.rand(5, 1)).shape
        torch.Size([5, 5])
    """

    def __init__(
        self, rank: int = 3, num_dims: int = 1, inputs: Tensor | None = None, **kwargs: Any
    ) -> None:
        check_count("rank", rank)
        check_count("num_dims", num_dims)
        self.n_knots, self.is_placed = rank + _SPARE_KNOTS, inputs is not None
        orders = np.r_[0, np.arange(1, self.n_knots).repeat(num_dims)]
        super().__init__(len(orders), rank, **kwargs)
        self.splines = Float64Buffers(knots=torch.zeros(0), pieces=torch.zeros(0))
        self.place(np.outer([0, 1], np.ones(num_dims)) if inputs is None else to_numpy(inputs))
        rows, columns = np.tril_indices(len(orders), -1, rank)
        stds = torch.tensor((1 + orders[columns]) / (1 + orders[rows]), dtype=torch.float32)
        self.register_prior("loadings_prior", NormalPrior(0 * stds, stds), _loadings)

    def place(self, inputs: np.ndarray) -> None:
        """Put the knots among typical inputs.

        Args:
            inputs: (n,) or (n, d).

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> mc.ShapesKernel(rank=2).place(torch.linspace(0, 18, 50))
        """
        levels = np.linspace(0, 1, self.n_knots)
        knots = np.quantile(inputs.reshape(len(inputs), -1), levels, axis=0).T
        width = np.where(np.ptp(knots, axis=1) > 0, np.ptp(knots, axis=1), 1.0)[:, None]
        knots += _EVENNESS * (knots[:, :1] + levels * width - knots)
        # At the knots, the functions are polynomials in the knot's number, of mean square 1.
        values, triangle = np.linalg.qr(np.vander(levels - 0.5, increasing=True))
        values = (values * np.sign(triangle.diagonal()) * self.n_knots**0.5)[:, 1:]
        pieces = [
            CubicSpline(breaks, values, bc_type="natural").c.swapaxes(0, 1) for breaks in knots
        ]
        self.splines.knots = self.splines.knots.new_tensor(knots)
        self.splines.pieces = self.splines.pieces.new_tensor(np.array(pieces))

    def _basis(self, values: Values) -> OfInputs:
        return partial(_splines, *(values.of(self.splines, name) for name in ("knots", "pieces")))


def _splines(knots: Tensor, pieces: Tensor, x: Tensor) -> Tensor:
    columns = zip(x.double().unbind(-1), knots.unbind(), pieces.unbind(), strict=True)
    splines = torch.stack([_spline(*column) for column in columns], -1).flatten(-2)
    return torch.nn.functional.pad(splines, (1, 0), value=1.0)


def _spline(t: Tensor, knots: Tensor, pieces: Tensor) -> Tensor:
    """Map t (...) to (..., functions), given the cubic `pieces` (intervals, 4, functions)."""
    inside, margin = t.clamp(knots[0], knots[-1]), _REACH * (knots[-1] - knots[0])
    interval = (inside[..., None] >= knots[1:-1]).sum(-1)
    step, beyond = inside - knots[interval], margin * ((t - inside) / margin).tanh()
    powers = [
        step**2 * (step + 3 * beyond),
        step * (step + 2 * beyond),
        step + beyond,
        torch.ones_like(step),
    ]
    return (torch.stack(powers, -1)[..., None] * pieces[interval]).sum(-2)


def _loadings(kernel: ShapesKernel) -> Tensor:
    return kernel.loadings
