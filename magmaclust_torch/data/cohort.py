"""The cohort as users build and hold it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd
from torch import Tensor

from ..layer.batch import Batch
from ..runtime.arrays import take
from ..runtime.entry import entry
from .foreign import as_pandas, with_default_names
from .frames import names_in
from .ids import factorize, with_id
from .panel import Panel, read_frame
from .schema import Names, Schema
from .tensors import as_batch, read_padded, read_tensors, refuse_padded


class Cohort:
    """The observations of M individuals, T in all. Build one with the `from_` methods.

    Examples:
        >>> import magmaclust_torch as mc
        >>> len(mc.Cohort.from_frame(mc.simulate()))
        50
    """

    def __init__(self, panel: Panel) -> None:
        self._panel = panel

    @property
    def ids(self) -> pd.Index:
        """The M distinct IDs, sorted unless their order was kept. Results and weights follow it."""
        return self._panel.everybody

    @property
    def x(self) -> Tensor:
        """(T, d) float64 inputs, by individual, and then by input unless their order was kept.


        Dates and durations are in days. With several outputs, a further column holds the output's
        index.
        """
        return take(self._panel.x, self._panel.as_given())

    @property
    def y(self) -> Tensor:
        """(T,) float64 outputs."""
        return take(self._panel.y, self._panel.as_given())

    @classmethod
    @entry
    def from_frame(
        cls,
        frame: pd.DataFrame,
        id: Names = "ID",
        inputs: Names = "Input",
        output: Names = "Output",
        *,
        output_id: Hashable | None = None,
        noise_variance: Names | None = None,
        censored: Names | None = None,
        outputs: Sequence[Hashable] | None = None,
    ) -> Cohort:
        """Read a frame in long form. Rows without an output are dropped, with a warning.

        Args:
            frame: A pandas, Polars or Arrow table with rows in any order, which is left unchanged.
                Named levels of an index count as columns. Other columns are kept as covariates.
            id: The column that identifies the individual, or a list of several that do together.
            inputs: One column or a list: numbers, dates or durations.
            output: The measured column, or a list of several outputs with gaps anywhere.
            output_id: The column that names the output, if several share one `output` column.
            noise_variance: For each column of `output`, a column of known error variances that
                add to the learnt noise.
            censored: Likewise, a column that says "below" or "above" where the true value lies
                on that side of the recorded one, and is empty elsewhere.
            outputs: With `output_id`, the names of all the outputs in their order, whether or not
                this table has each. By default they are those that it has, sorted.

        Returns:
            The cohort, with individuals sorted by ID.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import pandas as pd
            >>> frame = pd.DataFrame({"child": list("aab"), "age": [1, 2, 1], "kg": [9, 12, 10]})
            >>> mc.Cohort.from_frame(frame, id="child", inputs="age", output="kg").ids.tolist()
            ['a', 'b']
        """
        names = Schema.asked(id, inputs, output, output_id, noise_variance, censored)
        frame, schema = (
            with_default_names(frame) if names == Schema() else (as_pandas(frame), names)
        )
        return cls(read_frame(with_id(frame, schema.id), schema).with_outputs(outputs))

    @classmethod
    @entry
    def from_tensors(
        cls,
        x: Any,
        y: Any,
        ids: Any,
        *,
        output_id: Any = None,
        noise_variance: Any = None,
        censored: Any = None,
        keep_order: bool = False,
        covariates: Mapping[str, Any] | None = None,
        outputs: Sequence[Hashable] | None = None,
    ) -> Cohort:
        """Build a cohort from tensors or arrays, keeping their autograd graph.

        Args:
            x: (T,) or (T, d) inputs.
            y: (T,) outputs, or (T, O) for several outputs with NaN in the gaps.
            ids: (T,) IDs.
            output_id: (T,) names of the outputs, if several share a `y` of shape (T,).
            noise_variance: Known error variances, in the shape of `y`.
            censored: In the shape of `y`: -1 for "this or below", 1 for "this or above", else 0.
            keep_order: Whether individuals stay in the order in which they first appear in `ids`,
                in results and in `log_weights`, and each one's rows in theirs. Otherwise they are
                sorted by ID and by input.
            covariates: For each name in a model's formulas, (T,) numbers or categories.
            outputs: As in `from_frame`.

        Returns:
            The cohort.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> x, y = torch.tensor([0.0, 1.0, 0.5]), torch.tensor([3.1, 3.4, 2.0])
            >>> len(mc.Cohort.from_tensors(x, y, ids=[7, 7, 8]))
            2
        """
        refuse_padded(x, y, ids)
        roster = factorize(ids, sort=False)[1] if keep_order else None
        panel = read_tensors(x, y, ids, output_id, noise_variance, censored, roster, covariates)
        return cls(panel.with_outputs(outputs))

    @classmethod
    @entry
    def from_padded(
        cls,
        x: Any,
        y: Any,
        mask: Any,
        ids: Any = None,
        *,
        noise_variance: Any = None,
        censored: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> Cohort:
        """Build a cohort from a padded batch, keeping its autograd graph and its order of rows.

        Results and `log_weights` have a row for each of the B individuals, in that order. One
        with no observations is forecast as not yet measured, and left out of training.

        Args:
            x: (B, T) or (B, T, d) inputs.
            y: (B, T) outputs, or (B, T, O) for several outputs with NaN in the gaps.
            mask: (B, T), true for an observation. The padding may hold anything.
            ids: (B,) distinct IDs; by default the row numbers.
            noise_variance: As in `from_tensors`, in the shape of `y`.
            censored: Likewise.
            covariates: For each name in a model's formulas, (B,) or (B, T) values.

        Returns:
            The cohort.

        Examples:
            >>> import magmaclust_torch as mc
            >>> import torch
            >>> x, y = torch.rand(2, 4, 6)
            >>> mask = torch.arange(6) < torch.tensor([[6], [2], [3], [5]])
            >>> mc.Cohort.from_padded(x, y, mask).y.shape
            torch.Size([16])
        """
        return cls(read_padded(x, y, mask, ids, noise_variance, censored, covariates))

    def to_frame(self, covariates: bool = False) -> pd.DataFrame:
        """Return the observations in long form, under their own names.

        Args:
            covariates: Whether to include the other columns.

        Returns:
            A row for each of the T observations.

        Examples:
            >>> import magmaclust_torch as mc
            >>> list(mc.Cohort.from_frame(mc.simulate()).to_frame())
            ['ID', 'Input', 'Output']
        """
        frame, others = self._panel.to_frame(), self._panel.columns
        if others is not None and covariates:
            frame = pd.concat([frame, others.loc[:, ~others.columns.isin(frame.columns)]], axis=1)
        return frame.iloc[self._panel.as_given()].reset_index(drop=True)

    def to_batch(self) -> Batch:
        """Return the observations as padded tensors, for a layer.

        Returns:
            A row for each of `ids`, in that order, with the tensors' autograd graph.

        Examples:
            >>> import magmaclust_torch as mc
            >>> mc.Cohort.from_frame(mc.simulate()).to_batch().y.shape
            torch.Size([50, 30])
        """
        return as_batch(self._panel)

    def __len__(self) -> int:
        """Return the number of individuals."""
        return len(self.ids)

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


def as_panel(data: Data, schema: Schema | None = None, may_be_empty: bool = False) -> Panel:
    """Return the observations in `data`; given a model's `schema`, as that model reads them."""
    if isinstance(data, Cohort):
        data = data._panel  # noqa: SLF001
    elif not isinstance(data, Panel):
        frame, names = with_default_names(data)
        if schema is not None and isinstance(frame, pd.DataFrame):
            names = names_in(frame := with_id(frame, schema.id), schema)
        data = read_frame(frame, names)
    if not (len(data) or may_be_empty):
        raise ValueError("There are no rows with a value: `mask` is all false. Pass at least one.")
    return data if schema is None else data.conform(schema)
