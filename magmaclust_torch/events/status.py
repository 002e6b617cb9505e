"""Which values of an event's status are causes, and which mean that there was no event."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.ids import from_json
from ..runtime.warn import warn

_NO_EVENT = re.compile(
    r"0|0 ?[:=].*|none|no?|(right )?cens(or|ored|oring)?\.?|(still )?alive|living|surviv(ed|or)|"
    r"no event|event free"
)
_MAYBE_NO_EVENT = re.compile(r"alive|living|censor|^not? |free|lost to")
_CENSORING_NAME = re.compile(r"cnsr|cens(?!us)|alive|survived", re.IGNORECASE)


def is_no_event(status: pd.Series, no_event: Sequence[Any] | None) -> np.ndarray:
    """Return (T,) which values are among `no_event` or, without that, the usual words for none."""
    codes, values = pd.factorize(status)
    words = map(_word, values)
    if no_event is None:
        flags = [_NO_EVENT.fullmatch(word) is not None for word in words]
    else:
        flags = [word in map(_word, no_event) for word in words]
    return np.array([*flags, False])[codes]


def as_cause(value: Any) -> Any:
    """A column with gaps holds 1.0 for 1."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def cause_label(cause: Any) -> str:
    """Name a cause, as JSON holds it, for a reader."""
    value = as_cause(from_json(cause))
    return f"event {value}" if isinstance(value, int) and value is not True else str(value)


def warn_of_doubtful_status(
    name: str, causes: list[Any], n_censored: float, no_event: Sequence[Any] | None
) -> None:
    """Say if one of the `causes` may well mean that there was no event."""
    remedy = "list the values that mean no event in `no_event`."
    words = {_word(cause): cause for cause in causes}
    if no_event is None and _CENSORING_NAME.search(name) and {"1", "yes", "y"} & set(words):
        warn(
            f"The name of column {name!r} says that it marks censoring, but {causes} was read as "
            f"an event. If it marks those without one, {remedy}"
        )
    elif not n_censored:
        warn(
            f"Everybody has an event: column {name!r} holds only {causes}. If some had none, "
            f"{remedy}"
        )
    elif no_event is None and (odd := [words[w] for w in words if _MAYBE_NO_EVENT.search(w)]):
        warn(f"In column {name!r}, {odd[0]!r} was read as an event. If it is none, {remedy}")


def _word(value: Any) -> str:
    """Spell a value so that 1, 1.0, "1" and True are alike, and case does not matter."""
    text = re.sub(r"(?<=\w)[\s_-]+", " ", str(value).strip().casefold())
    return {"true": "1", "false": "0"}.get(text) or re.sub(r"^(-?\d+)\.0*$", r"\1", text)
