"""The cohort as users build and hold it."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, TypeAlias

import pandas as pd
import torch
from torch import Tensor

from .arrays import as_float64, take, to_numpy
from .frames import names_in, read_rows
from .ids import as_index
from .panel import Panel, read_frame
from .schema import OUTPUT_ID, Names, Schema


class Cohort:
    """The observations of M individuals, T in all. Build one with the `from_` methods."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel

    @property
    def ids(self) -> pd.Index:
        """The M distinct IDs, sorted. Arrays with a row per individual follow this order."""
        return self._panel.ids

    @property
    def x(self) -> Tensor:
        """(T, d) float64 inputs, sorted by individual and then by input.

        Dates and durations are in days. With several outputs, a further column holds the output's
        index.
        """
        return self._panel.x

    @property
    def y(self) -> Tensor:
        """(T,) float64 outputs."""
        return self._panel.y

    @classmethod
    def from_frame(
        cls,
        frame: pd.DataFrame,
        id: Hashable = "ID",
        inputs: Names = "Input",
        output: Names = "Output",
        *,
        output_id: Hashable | None = None,
        noise_variance: Names | None = None,
        censored: Names | None = None,
    ) -> Cohort:
        """Read a frame in long form. Rows without an output are dropped, with a warning.

        Args:
            frame: The data, with rows in any order. It is left unchanged.
            id: The column that identifies the individual.
            inputs: One column or a list: numbers, dates or durations.
            output: The measured column, or a list of several outputs with gaps anywhere.
            output_id: The column that names the output, if several share one `output` column.
            noise_variance: For each column of `output`, a column of known error variances that
                add to the learnt noise.
            censored: Likewise, a column that says "below" or "above" where the true value lies
                on that side of the recorded one, and is empty elsewhere.
        """
        return cls(
            read_frame(frame, Schema.asked(id, inputs, output, output_id, noise_variance, censored))
        )

    @classmethod
    def from_tensors(
        cls,
        x: Any,
        y: Any,
        ids: Any,
        *,
        output_id: Any = None,
        noise_variance: Any = None,
        censored: Any = None,
    ) -> Cohort:
        """Build a cohort from tensors or arrays, keeping their autograd graph.

        Args:
            x: (T,) or (T, d) inputs.
            y: (T,) outputs, or (T, O) for several outputs with NaN in the gaps.
            ids: (T,) IDs.
            output_id: (T,) names of the outputs, if several share a `y` of shape (T,).
            noise_variance: Known error variances, in the shape of `y`.
            censored: In the shape of `y`: -1 for "this or below", 1 for "this or above", else 0.
        """
        x, y = _as_columns(x, "x"), _as_columns(y, "y")
        labels = {"ID": ids} if output_id is None else {"ID": ids, OUTPUT_ID: output_id}
        blocks = {"Input": x, "Output": y}
        if noise_variance is not None:
            blocks["Variance"] = _as_columns(noise_variance, "noise_variance")
        sizes = {name: len(values) for name, values in (labels | blocks).items()}
        if len(set(sizes.values())) > 1 or any(getattr(v, "ndim", 1) != 1 for v in labels.values()):
            raise ValueError(
                f"Every argument needs one entry for each observation, and `ids` one dimension, "
                f"but the lengths are {sizes}."
            )
        # The checks are those of a frame; the tensors are then indexed, which keeps the graph.
        columns: dict[str, Any] = {name: as_index(values) for name, values in labels.items()}
        headers = {stem: _headers(stem, block.shape[1]) for stem, block in blocks.items()}
        for stem, block in blocks.items():
            columns.update(zip(headers[stem], to_numpy(block).T, strict=True))
        schema = Schema(
            inputs=headers["Input"],
            values=headers["Output"],
            output_id=None if output_id is None else OUTPUT_ID,
            noise_variance=headers.get("Variance", ()),
        )
        rows = read_rows(pd.DataFrame(columns), schema)
        x = take(x, rows.source // y.shape[1])
        if rows.schema.n_outputs > 1:
            x = torch.cat([x, torch.from_numpy(rows.x[:, -1:]).to(x)], dim=1)
        variance = blocks.get("Variance")
        variance = None if variance is None else take(variance.flatten(), rows.source)
        sides = None if censored is None else take(_as_sides(censored, y).flatten(), rows.source)
        places, y = pd.Index(rows.source // y.shape[1]), take(y.flatten(), rows.source)
        return cls(Panel(rows.schema, rows.ids, x, y, variance, sides, places))

    def to_frame(self) -> pd.DataFrame:
        """Return the observations in long form, under their own column names."""
        return self._panel.to_frame()

    def __len__(self) -> int:
        """Return the number of individuals."""
        return len(self._panel)

    def __repr__(self) -> str:
        return (
            f"Cohort({len(self)} individuals, {len(self.y)} observations, "
            f"inputs={list(self._panel.schema.inputs)}, outputs={list(self._panel.schema.outputs)})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_panel" not in state:  # Pickled when a cohort held its arrays itself.
            panel = Panel.__new__(Panel)
            vars(panel).update({name.lstrip("_"): value for name, value in state.items()})
            state = {"_panel": panel}
        vars(self).update(state)


Data: TypeAlias = Cohort | pd.DataFrame | Panel


def as_panel(data: Data, schema: Schema | None = None) -> Panel:
    """Return the observations in `data`; given a model's `schema`, as that model reads them."""
    if isinstance(data, Cohort):
        data = data._panel  # noqa: SLF001
    elif not isinstance(data, Panel):
        known = schema is not None and isinstance(data, pd.DataFrame)
        data = read_frame(data, names_in(data, schema) if schema and known else Schema())
    return data if schema is None else data.conform(schema)


def _as_columns(values: Any, argument: str) -> Tensor:
    tensor = as_float64(values, argument)
    if tensor.ndim not in (1, 2):
        raise ValueError(f"`{argument}` must have shape (T,) or (T, n), not {tuple(tensor.shape)}.")
    return tensor if tensor.ndim == 2 else tensor[:, None]


def _as_sides(values: Any, y: Tensor) -> Tensor:
    is_flag = str(getattr(values, "dtype", "")).endswith("bool")  # It would not say which side.
    sides = _as_columns(values, "censored").detach().cpu()
    if is_flag or sides.shape != y.shape or not (sides == sides.sign()).all():
        raise ValueError(
            '`censored` needs a number for each value of `y`: -1 for "this or below", 1 for "this '
            'or above", and 0 for an exact value.'
        )
    return sides.to(torch.int8)


def _headers(stem: str, count: int) -> tuple[str, ...]:
    return (stem,) if count == 1 else tuple(f"{stem}_{j + 1}" for j in range(count))
