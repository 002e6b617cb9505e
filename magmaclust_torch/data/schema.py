"""What a cohort's columns are called and what they hold."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .columns import NUMBER, decode_input, describe_kind
from .ids import id_name

OUTPUT_ID = "Output_ID"
ORIGIN = "since_first origin"
"""The column in which `since_first` leaves each individual's first input, for an event's times."""
_MANY_OUTPUTS = 5

Names = Hashable | Sequence[Hashable]


def names(value: Names | None) -> tuple[Hashable, ...]:
    """Return one name, several or none as a tuple."""
    if value is None:
        return ()
    return tuple(value) if pd.api.types.is_list_like(value) else (value,)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Schema:
    """Column names and kinds. A model keeps one, to read later frames and label its results."""

    id: Hashable = "ID"
    inputs: tuple[Hashable, ...] = ("Input",)
    kinds: tuple[str, ...] = (NUMBER,)
    values: tuple[Hashable, ...] = ("Output",)
    """The columns of measurements: one for each output, or one for all if `output_id` is set."""
    outputs: tuple[Hashable, ...] = ("Output",)
    output_id: Hashable | None = None
    noise_variance: tuple[Hashable, ...] = ()
    censored: tuple[Hashable, ...] = ()
    since_first: bool = False
    """Whether the reader of files counted the first input from each individual's first."""
    levels: tuple[tuple[Hashable, tuple[Hashable, ...]], ...] = ()
    """Each output that came as categories, with those; they count 0, 1, 2 and so on."""

    @classmethod
    def asked(
        cls,
        id: Names,
        inputs: Names,
        output: Names,
        output_id: Hashable | None,
        noise_variance: Names | None,
        censored: Names | None = None,
    ) -> Schema:
        """Return the columns that a user names; reading them fills in the kinds and outputs."""
        return cls(
            id_name(id),
            names(inputs),
            values=names(output),
            output_id=output_id,
            noise_variance=names(noise_variance),
            censored=names(censored),
        )

    @property
    def n_inputs(self) -> int:
        return len(self.inputs)

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def has_many_outputs(self) -> bool:
        """Whether they are too many to be searched, or described, one at a time."""
        return self.n_outputs >= _MANY_OUTPUTS

    @property
    def output_label(self) -> Hashable:
        """The column of a result that names the output."""
        return OUTPUT_ID if self.output_id is None else self.output_id

    def check_inputs(self, kinds: tuple[str, ...]) -> None:
        """Refuse inputs that differ from ours in number or in kind."""
        if len(kinds) != self.n_inputs:
            raise ValueError(
                f"The inputs have dimension {len(kinds)}, but the model has {self.n_inputs}: "
                f"{list(self.inputs)}. Pass one column for each."
            )
        for name, ours, theirs in zip(self.inputs, self.kinds, kinds, strict=True):
            if describe_kind(ours) != describe_kind(theirs):
                raise ValueError(
                    f"Input {name!r} holds {describe_kind(theirs)}, but the model was fitted on "
                    f"{describe_kind(ours)}. Convert it to {describe_kind(ours)}."
                )

    def output_indices(self, names: Any) -> np.ndarray:
        """Return the position of each name among the outputs."""
        names = pd.Index(names, dtype=object)
        indices = pd.Index(self.outputs, dtype=object).get_indexer(names)
        if (indices < 0).any():
            raise ValueError(
                f"The model has no output {names[indices < 0][0]!r}. Use one of "
                f"{list(self.outputs)}."
            )
        return indices

    def decode(self, x: np.ndarray) -> pd.DataFrame:
        """Return kernel inputs (T, d) as the user's columns."""
        frame = pd.DataFrame(
            {name: decode_input(x[:, j], self.kinds[j]) for j, name in enumerate(self.inputs)}
        )
        if self.n_outputs > 1:
            frame[self.output_label] = pd.Index(self.outputs)[x[:, -1].astype(int)]
        return frame
