"""The argument `event`: which columns say when follow-up ended, and why."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..covariates.coding import options_in
from ..data.schema import names
from ..runtime.checks import check_choice


@dataclass(frozen=True)
class Event:
    """An event, such as death or dropout, whose hazard is modelled jointly with the curves.

    Each cluster has a smooth baseline hazard for each cause. Times are on the scale of the first
    input. The columns have one value for each individual, or are in start-stop form, where each row
    has its own end and the last has the event.

    Args:
        time: The column of the time at which follow-up ended.
        status: The column that says why. Every value that does not mean "no event" is a cause.
        entry: The column of the time at which follow-up began; by default the first measurement.
        effects: A formula, such as "age + drug", of columns that multiply the hazard.
        association: Whether the hazard also depends on the current value of the curve.
        no_event: The value of `status`, or a list of them, that means no event. By default they
            are 0, False and usual words, such as "none", "no", "censored" and "alive".

    Examples:
        >>> import magmaclust_torch as mc
        >>> data = mc.simulate(30, 3, 6).eval("Time = 10 + ID / 10").eval("Event = ID % 2")
        >>> model = mc.MagmaClust(1, event=mc.Event("Time", "Event")).fit(data)
        >>> model.coefficients().query("part == 'event'")["term"].tolist()
        ['association']
    """

    time: str = "Time"
    status: str = "Event"
    entry: str | None = None
    effects: str | None = None
    association: bool = True
    no_event: Any = None

    def __post_init__(self) -> None:
        if self.no_event is not None:
            values = [v.item() if isinstance(v, np.generic) else v for v in names(self.no_event)]
            if not values or not all(isinstance(value, str | int | float) for value in values):
                raise TypeError(
                    f"The event's `no_event` must be a value of its `status`, or a list of them, "
                    f"not {self.no_event!r}."
                )
            object.__setattr__(self, "no_event", tuple(values))
        check_choice("association", self.association, (True, False))
        for name in ("time", "status", "entry", "effects"):
            value = getattr(self, name)
            if not isinstance(value, str) and (value is not None or name in ("time", "status")):
                what = "be a formula" if name == "effects" else "name a column of the data"
                raise TypeError(f"The event's `{name}` must {what}, not {type(value).__name__}.")


def covariate_options(arguments: Mapping[str, Any]) -> dict[str, str] | None:
    """Return `options_in` a model's arguments; None if it reads no column beside the curves'."""
    event = read_event(arguments.get("event"))
    options = options_in({**arguments, "event": event and event.effects})
    return options if options or event else None


def read_event(event: Any) -> Event | None:
    """Return the argument as an `Event`; a saved model holds its fields."""
    if event is None or isinstance(event, Event):
        return event
    if isinstance(event, dict):
        return Event(**event)
    raise TypeError(f'`event` must be an Event, as in mc.Event("Time", "Status"), not {event!r}.')
