"""Padded observations, as a layer takes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from .checks import check_tensor

_FIELDS = ("x", "y", "mask", "output_id", "noise_variance")


@dataclass(frozen=True, eq=False)
class Batch:
    """Up to T observations of each of B individuals.

    What lies under the mask may be anything, NaN included, and a row may be empty. A batch can be
    indexed by rows, so it is also a dataset. A `DataLoader` stacks batches of one individual, whose
    tensors lack the first axis, and pads them if their lengths differ.

    Args:
        x: (B, T) inputs, or (B, T, d).
        y: (B, T) values.
        mask: (B, T), true for an observation.
        output_id: (B, T) whole numbers from 0 that say which of several outputs each value is.
        noise_variance: (B, T) known error variances, which add to the learnt noise.

    Examples:
        >>> import magmaclust_torch as mc
        >>> import torch
        >>> x, y = torch.rand(2, 4, 6)
        >>> batch = mc.Batch(x, y, torch.arange(6) < torch.tensor([[6], [2], [3], [5]]))
        >>> [len(part) for part in torch.utils.data.DataLoader(batch, batch_size=3)]
        [3, 1]
    """

    x: Tensor
    y: Tensor
    mask: Tensor
    output_id: Tensor | None = None
    noise_variance: Tensor | None = None

    @classmethod
    def from_grid(cls, x: Tensor, y: Tensor, mask: Tensor) -> Batch:
        """Read D outputs that share their inputs.

        Args:
            x: (B, T) inputs, or (B, T, d).
            y: (B, T, D) values.
            mask: (B, T, D), true for an observation.

        Returns:
            A batch of length T * D, in which the outputs of one input stand together.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> y = torch.rand(4, 6, 3)
            >>> mc.Batch.from_grid(torch.rand(4, 6), y, y < 0.5).y.shape
            torch.Size([4, 18])
        """
        check_tensor("y", y, "(B, T, D)", lambda: y.ndim == 3, None)
        check_tensor("mask", mask, "(B, T, D), as `y` has", lambda: mask.shape == y.shape, "bool")
        check_tensor("x", x, "(B, T) or (B, T, d)", lambda: x.shape[:2] == y.shape[:2], "float")
        outputs = torch.arange(y.shape[2], device=y.device).expand(y.shape)
        x = x.unsqueeze(2).expand(*y.shape, *x.shape[2:])
        return cls(*(part.flatten(1, 2) for part in (x, y, mask, outputs)))

    def packed(self) -> Batch:
        """Drop what is masked, as far as the longest row allows. This waits for the device.

        Returns:
            The same observations, at the start of each row and in their order.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> x = torch.arange(6.0)[None]
            >>> mc.Batch(x, x, x % 2 == 1).packed().y
            tensor([[1., 3., 5.]])
        """
        length = max([1, *self.mask.sum(1).tolist()])
        order = (~self.mask).argsort(dim=1, stable=True)[:, :length]
        return self._map(lambda t: t.take_along_dim(order if t.ndim == 2 else order[..., None], 1))

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> Batch:
        """Move the tensors.

        Args:
            device: Where to.
            non_blocking: As for a tensor.

        Returns:
            The batch on that device.

        Examples:
            >>> import magmaclust_torch as mc
            >>> mc.Cohort.from_frame(mc.simulate()).to_batch().to("cpu").y.device
            device(type='cpu')
        """
        return self._map(lambda tensor: tensor.to(device=device, non_blocking=non_blocking))

    def __len__(self) -> int:
        return self.mask.shape[0]

    def __getitem__(self, rows: Any) -> Batch:
        return self._map(lambda tensor: tensor[rows])

    def _map(self, function: Callable[[Tensor], Tensor]) -> Batch:
        return Batch(**{name: function(tensor) for name, tensor in _present(self).items()})


def _present(batch: Batch) -> dict[str, Any]:
    return {name: getattr(batch, name) for name in _FIELDS if getattr(batch, name) is not None}


def _collate(items: Sequence[Batch], **_: Any) -> Batch:
    tables = [_present(item) for item in items]
    if any(table.keys() != tables[0].keys() for table in tables):
        raise ValueError("Only some items have `output_id` or `noise_variance`. Give it to all.")
    columns = {name: [table[name] for table in tables] for name in tables[0]}
    if items[0].mask.ndim > 1:  # Each item is a batch already.
        columns = {name: [row for part in parts for row in part] for name, parts in columns.items()}
    return Batch(**{name: pad_sequence(rows, batch_first=True) for name, rows in columns.items()})


def _flatten(batch: Batch) -> tuple[list[Any], Any]:
    return list((present := _present(batch)).values()), list(present)


def _unflatten(tensors: Any, names: Any) -> Batch:
    return Batch(**dict(zip(names, tensors, strict=True)))


def _flatten_with_keys(batch: Batch) -> tuple[list[Any], Any]:
    present = _present(batch)
    return [(_pytree.GetAttrKey(name), value) for name, value in present.items()], list(present)


# PyTorch documents both registries under these private names, and has no others.
default_collate_fn_map[Batch] = _collate
_pytree.register_pytree_node(
    Batch,
    _flatten,
    _unflatten,
    serialized_type_name="magmaclust_torch.Batch",
    flatten_with_keys_fn=_flatten_with_keys,
)
