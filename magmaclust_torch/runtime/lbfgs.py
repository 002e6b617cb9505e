"""L-BFGS for a batch of independent problems whose objective drifts between steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_SUFFICIENT_DECREASE = 1e-4  # Armijo's usual constant.
_MAX_MOVE = 1.5  # A factor of 4.5 on a log scale; longer steps leap over optima.
_SPARE_TRIALS = 6  # Failed trials allowed in a call, each of which at least halves the step.
_STRIDE = 3  # Where the loss is not convex, no curvature says how far to go.


class BatchedLBFGS(torch.optim.Optimizer):
    """Minimises B losses, each over its own row of one parameter (B, p).

    `torch.optim.LBFGS` does not fit EM. It has one step length for all problems, so it stalls on
    the worst individual; it reads a change of memberships between steps as curvature; and it has
    no limit on a move, which on a log scale overflows. Here each problem backtracks on its own,
    curvature is measured within a step and kept for the next, and a trial that fails or does not
    lower the loss is undone.

    Args:
        parameter: (B, p), in coordinates where a move of 1 is large.
        curvature: A rough diagonal of the Hessian, broadcast to (B, p).
        history: The number of curvature pairs to keep.
    """

    def __init__(self, parameter: Tensor, curvature: Tensor, history: int = 20) -> None:
        super().__init__([parameter], {})
        self.parameter = parameter
        self.scale = curvature.rsqrt().expand_as(parameter)
        pairs = parameter.new_zeros(len(parameter), history, parameter.shape[1])
        self.memory.update(moves=pairs, changes=pairs.clone(), gain=pairs.new_ones(len(pairs), 1))

    @property
    def memory(self) -> dict[str, Tensor]:
        return self.state[self.parameter]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports the compiler, which takes longer than most fits.
        self.param_groups.append(param_group)

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Tensor], max_steps: int = 1, tolerance: float | Tensor = 0.0
    ) -> Tensor:
        """Take up to `max_steps` steps, fewer once they promise less than `tolerance`.

        `closure` returns the losses (B,) and sets the parameter's `grad`. Returns the final losses.
        """
        best = self.parameter.clone()
        loss, gradient = self._evaluate(closure)
        tolerance = torch.zeros_like(loss) + tolerance
        length, taken = torch.ones_like(loss), torch.zeros_like(loss)
        for _ in range(max_steps + _SPARE_TRIALS):
            direction = self._direction(gradient)
            # A long move along a flat axis gains nothing, and would shorten all the others.
            flat = gradient.abs() * _MAX_MOVE < tolerance[:, None] / 10
            direction = direction.masked_fill(flat & (direction.abs() > _MAX_MOVE), 0.0)
            longest = _MAX_MOVE / direction.abs().amax(-1).clamp_min(1e-30)
            length = torch.minimum(length, longest)
            slope = length * (gradient * direction).sum(-1)
            active = (taken < max_steps) & (-slope > 2 * tolerance)
            if not active.any():
                break
            move = torch.where(active[:, None], length[:, None] * direction, 0.0)
            self.parameter.copy_(best + move)
            new_loss, new_gradient = self._evaluate(closure)

            accepted = active & (new_loss <= loss + _SUFFICIENT_DECREASE * slope)
            curved = self._remember(move, new_gradient - gradient, accepted)
            # Stride out where the loss is not convex; on a failure, fit a parabola.
            shrink = (-slope / (2 * (new_loss - loss - slope))).nan_to_num(0.0).clamp(0.1, 0.5)
            length = torch.where(
                accepted, torch.where(curved, 1.0, _STRIDE * length), shrink * length
            )
            best = torch.where(accepted[:, None], self.parameter, best)
            gradient = torch.where(accepted[:, None], new_gradient, gradient)
            loss = torch.where(accepted, new_loss, loss)
            taken += accepted
        self.parameter.copy_(best)
        return loss

    def _evaluate(self, closure: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        self.parameter.grad = None
        with torch.enable_grad():
            loss = closure().detach()
        gradient = self.parameter.grad
        assert gradient is not None
        usable = loss.isfinite() & gradient.isfinite().all(-1)
        return torch.where(usable, loss, torch.inf), torch.where(usable[:, None], gradient, 0.0)

    def _remember(self, move: Tensor, change: Tensor, accepted: Tensor) -> Tensor:
        move, change = move / self.scale, change * self.scale
        product = (move * change).sum(-1)
        curved = accepted & (product > 1e-8 * move.norm(dim=-1) * change.norm(dim=-1))
        for name, newest in (("moves", move), ("changes", change)):
            rolled = torch.cat([self.memory[name][:, 1:], newest[:, None]], dim=1)
            self.memory[name] = torch.where(curved[:, None, None], rolled, self.memory[name])
        gain = (product / change.square().sum(-1))[:, None]
        self.memory["gain"] = torch.where(curved[:, None], gain, self.memory["gain"])
        return curved

    def _direction(self, gradient: Tensor) -> Tensor:
        """Return -H g, with the two loops of L-BFGS written as two triangular solves."""
        s, y = self.memory["moves"], self.memory["changes"]
        g = (gradient * self.scale)[..., None]
        products = s @ y.mT
        diagonal = products.diagonal(dim1=-2, dim2=-1)
        upper = products.triu() + torch.diag_embed((diagonal == 0).to(g))  # Unused pairs are zero.
        alpha = torch.linalg.solve_triangular(upper, s @ g, upper=True)
        r = self.memory["gain"][..., None] * (g - y.mT @ alpha)
        beta = torch.linalg.solve_triangular(
            upper.mT, diagonal[..., None] * alpha - y @ r, upper=False
        )
        return -(r + s.mT @ beta)[..., 0] * self.scale
