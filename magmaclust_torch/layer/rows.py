"""Batches and a forecast's points as the core takes them: in float64, and safe under a mask."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..likelihoods.outcome import Outcome
from ..likelihoods.outcomes import Outcomes
from .batch import Batch
from .checks import check_like, check_tensor


class Rows(NamedTuple):
    """B individuals, padded to T observations."""

    x: Tensor
    """(B, T, d); with several outputs, a further column holds the output's index."""
    y: Tensor
    """(B, T), like the rest."""
    mask: Tensor
    offset: Tensor | None
    """NaN where an observation is impossible, since no error can be raised without a wait."""
    known: Tensor | None
    censoring: Tensor | None

    def followed_by(self, later: Rows) -> Rows:
        """Return each individual's observations together with its `later` ones."""

        def joined(first: Tensor | None, second: Tensor | None) -> Any:
            if first is None and second is None:
                return None
            pairs = (first, self.y), (second, later.y)
            return torch.cat(
                [torch.zeros_like(y) if part is None else part for part, y in pairs], 1
            )

        return Rows(*[joined(first, second) for first, second in zip(self, later, strict=True)])


def read_batch(batch: Batch, offset: Tensor | None, outcomes: Outcomes, inducing: Tensor) -> Rows:
    """Check a batch against a layer with these `outcomes` and `inducing` points (r, d)."""
    if not isinstance(batch, Batch):
        raise TypeError(
            f"The layer takes a Batch, not {type(batch).__name__}. Make one with Batch(x, y, mask) "
            "or `cohort.to_batch()`."
        )
    x, mask, width = batch.x, batch.mask, inducing.shape[1] - (len(outcomes) > 1)
    check_tensor("mask", mask, "(B, T)", lambda: mask.ndim == 2, "bool")
    is_flat = width == 1 and getattr(x, "ndim", 2) != 3
    axes, shape = ("(B, T)", mask.shape) if is_flat else ("(B, T, d)", (*mask.shape, width))
    check_like("x", x, shape, axes, "float")
    takes_integers = all(family.is_discrete for family, _ in outcomes)
    check_like("y", batch.y, mask.shape, "(B, T)", None if takes_integers else "float")
    x = _with_outputs(
        (x[..., None] if is_flat else x).double(), batch.output_id, len(outcomes), mask.shape
    )
    x, y = x.where(mask[..., None], inducing[0]), batch.y.double()
    offset, known = (
        None if value is None else _real(name, value, mask)
        for name, value in (("offset", offset), ("noise_variance", batch.noise_variance))
    )
    faults = [] if known is None else [_unusable_variances(known, x, outcomes)]
    faults += [_unknown_outputs(x, outcomes)] if len(outcomes) > 1 else []
    if outcomes.is_plain:
        y, censoring = y.where(mask, 0.0), None
    else:
        y, impossible = outcomes.map(_usable, x[..., -1], y, mask)
        is_censored = any(outcome.has_censoring_limits for outcome in outcomes)
        censoring = outcomes.map(Outcome.sides, x[..., -1], y) * mask if is_censored else None
        faults.append(impossible)
    for fault in faults:
        offset = (torch.zeros_like(y) if offset is None else offset).masked_fill(fault, torch.nan)
    return Rows(x, y, mask, offset, known, censoring)


def read_points(
    at: Tensor, output_id: Any, offset: Tensor | None, rows: Rows, outcomes: Outcomes
) -> tuple[Tensor, Tensor | None]:
    """Return the inputs (1 or B, Q, d) of a forecast, and any offset (1 or B, Q)."""
    size, width = rows.x.shape[0], rows.x.shape[2] - (len(outcomes) > 1)
    axes = "(Q,) or (B, Q)" if width == 1 else f"(Q, {width}) or (B, Q, {width})"
    check_tensor("at", at, axes, lambda: 1 + (width > 1) <= at.ndim <= 3, "float")
    x = at[..., None] if width == 1 and at.ndim < 3 else at
    if x.shape[-1] != width or (x.ndim == 3 and x.shape[0] != size):
        check_tensor("at", at, f"{axes} with B = {size}", lambda: False, None)
    x = (x[None] if x.ndim == 2 else x).double()
    if isinstance(output_id, int):
        output_id = torch.full(x.shape[1:2], output_id, device=x.device)
    if getattr(output_id, "ndim", 1) == 1 and isinstance(output_id, Tensor):
        output_id = output_id.expand(x.shape[0], -1)
    else:
        x = x if output_id is None else x.expand(size, -1, -1)
    x = _with_outputs(x, output_id, len(outcomes), x.shape[:2])
    if offset is not None:
        offset = read_by_point("offset", offset, size, x)
    if len(outcomes) > 1:
        poison = torch.zeros_like(x[..., 0]).masked_fill(_unknown_outputs(x, outcomes), torch.nan)
        offset = poison if offset is None else offset + poison
    return x, offset


def read_by_point(name: str, value: Tensor, size: int, x: Tensor) -> Tensor:
    """Return a value for each of the points x (1 or B, Q, d), as (Q,) or (B, Q) in float64."""
    is_common = getattr(value, "ndim", 2) == 1
    check_like(
        name,
        value,
        x.shape[1:2] if is_common else (size, x.shape[1]),
        "(Q,)" if is_common else "(B, Q)",
        "float",
    )
    return value.double()


def _with_outputs(x: Tensor, output_id: Any, n_outputs: int, shape: tuple[int, ...]) -> Tensor:
    if n_outputs > 1 and output_id is None:
        raise ValueError(
            f"The layer has {n_outputs} outputs. Say which each point is with `output_id`."
        )
    if output_id is None:
        return x
    check_like("output_id", output_id, shape, "(B, T)", "integer")
    if n_outputs == 1:
        return x.masked_fill(output_id[..., None] != 0, torch.nan)
    return torch.cat([x, output_id[..., None].double()], -1)


def _real(name: str, value: Tensor, mask: Tensor) -> Tensor:
    check_like(name, value, mask.shape, "(B, T)", "float")
    return value.double().where(mask, 0.0)


def _usable(outcome: Outcome, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    usable, impossible = outcome.replace_impossible(y.where(mask, outcome.usual(y)))
    return usable, (impossible | usable.isnan()) & mask


def _unknown_outputs(x: Tensor, outcomes: Outcomes) -> Tensor:
    return (x[..., -1] < 0) | (x[..., -1] >= len(outcomes))


def _unusable_variances(known: Tensor, x: Tensor, outcomes: Outcomes) -> Tensor:
    return outcomes.map(
        lambda o, v: (v < 0) if o.family.is_additive else (v != 0), x[..., -1], known
    )
