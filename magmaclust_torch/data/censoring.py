"""Columns that say whether a value means "this or below" or "this or above"."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .columns import DescribeRow, first_true

WORDS = np.array(["below", "", "above"])
"""For the sides -1, 0 and 1."""
_SIDES = {
    **dict.fromkeys(("below", "left", "<", "<=", "≤"), -1),
    **dict.fromkeys(("above", "right", ">", ">=", "≥"), 1),
    **dict.fromkeys(("", "no", "none", "exact", "observed", "="), 0),
}


def read_sides(column: pd.Series, describe_row: DescribeRow) -> np.ndarray:
    """Return -1, 0 or 1 for each row. Numbers are refused: 1 means "observed" as often as not."""
    codes, labels = pd.factorize(column)
    known = [
        _SIDES.get(label.strip().lower(), 2) if isinstance(label, str) else 2 for label in labels
    ]
    sides = np.array([*known, 0], dtype=np.int8)[codes]
    if (row := first_true(sides == 2)) is not None:
        raise ValueError(
            f"Column {column.name!r} holds {column.iloc[[row]].tolist()[0]!r} for "
            f"{describe_row(row)}. "
            'Write "below" or "above" for a censored value, and leave the others empty.'
        )
    return sides
