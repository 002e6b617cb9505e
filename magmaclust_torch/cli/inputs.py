"""From flags to a cohort, and to the inputs at which to forecast."""

from __future__ import annotations

import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..covariates.coding import COLUMNS, Coding
from ..data.cohort import Cohort
from ..data.columns import DURATION, NUMBER
from ..data.files.reader import Excluding, Reader, id_columns, naming
from ..data.ids import id_name, with_id
from ..data.schema import Schema, names
from ..events.event import covariate_options, read_event

_MAX_STEPS = 100_000  # More is nearly always a slip in the step.
_MAX_ROWS = 10_000_000  # Likewise, and the table would take gigabytes.


def reader(arguments: Namespace) -> Reader:
    sep = "\t" if arguments.sep == r"\t" else arguments.sep
    where: dict[Any, Any] = {}
    for name in dict.fromkeys(name for name, _, _ in arguments.where):
        kept, dropped = (
            [v for n, keep, v in arguments.where if (n, keep) == (name, side)]
            for side in (True, False)
        )
        where[name] = kept or Excluding(dropped)
    spelling = arguments.encoding, sep, arguments.decimal, arguments.dayfirst, arguments.sheet
    return Reader(*spelling, arguments.header, where, tuple(arguments.na_values))


def named(arguments: Namespace, defaults: Schema) -> Schema:
    """Return the column names, from the flags where they are given."""
    flags = {
        "id": id_name(arguments.id),
        "inputs": names(arguments.input),
        "values": names(arguments.output),
        "output_id": arguments.output_id,
        "noise_variance": names(arguments.noise_variance),
        "censored": names(arguments.censored),
        "since_first": arguments.since_first,
    }
    return replace(defaults, **{name: value for name, value in flags.items() if value})


def covariate_names(options: dict[str, Any]) -> list[str]:
    """Return the columns that a model with these options reads beside its inputs and outputs."""
    coding, event = Coding(covariate_options(options) or {}), read_event(options.get("event"))
    of_event = () if event is None else (event.time, event.status, event.entry)
    used = [name for formula in coding.formulas.values() for name in formula.columns]
    return [*used, *filter(None, (*map(coding.options.get, COLUMNS), *of_event))]


def read_data(
    arguments: Namespace, defaults: Schema, covariates: list[str], path: str | None = None
) -> Cohort:
    schema, inherited = named(arguments, defaults), not arguments.censored
    return reader(arguments).cohort(
        path or arguments.data, schema, arguments.wide, inherited, covariates
    )


def check_size(at: Any, schema: Schema, n_individuals: int, n_copies: int) -> None:
    """Refuse a forecast whose table, with `n_copies` of each row, would be too long."""
    is_own = isinstance(at, pd.DataFrame) and schema.id in at
    rows = len(at) * (1 if is_own else n_individuals) * schema.n_outputs * n_copies
    if rows > _MAX_ROWS:
        raise ValueError(
            f"{len(at):,} inputs for {n_individuals:,} individuals make {rows:,} rows, and the "
            f"limit is {_MAX_ROWS:,}. Take a larger step in --at, or fewer individuals at a time."
        )


def read_at(arguments: Namespace, schema: Schema, ids: pd.Index, covariates: list[str]) -> Any:
    """Return the inputs that --at gives for the individuals `ids`: a file, a range or a list."""
    text, kind = arguments.at, schema.kinds[0]
    if os.path.isfile(text):
        return _from_file(arguments, schema, ids, covariates)
    if schema.n_inputs > 1:
        raise ValueError(
            f"The model has the inputs {list(schema.inputs)}, so --at must be a file with these "
            "columns."
        )
    try:
        if text.count(":") == 2 and "," not in text and not text.split(":")[0][-3:-2].isspace():
            return _range(text, kind)
        return pd.Series([_value(part, kind) for part in text.split(",")])
    except (ValueError, OverflowError, TypeError) as error:
        example = {NUMBER: "10:20:0.5", DURATION: "0D:30D:12h"}.get(
            kind, "2024-01-01:2024-06-30:7D"
        )
        raise ValueError(
            f"--at {text!r} cannot be read ({error}). Give START:STOP:STEP, as in {example}, a "
            "list with commas, or a file."
        ) from None


def read_value(text: str, kind: str, flag: str) -> Any:
    """Return one input of this `kind`."""
    try:
        return _value(text, kind)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{flag} {text!r} cannot be read ({error}). Give one time.") from None


def _value(text: str, kind: str) -> Any:
    if kind == NUMBER:
        return float(text)
    if kind == DURATION:
        return _duration(text)
    if not text.strip()[:4].isdigit() or "-" not in text:
        raise ValueError("dates must be written as 2024-01-31")
    date, zone = pd.Timestamp(text.strip()), kind.partition(" ")[2]
    return date.tz_localize(zone) if zone and date.tz is None else date


def _duration(text: str) -> pd.Timedelta:
    try:
        return pd.Timedelta(days=float(text))  # pandas would take a bare number for nanoseconds.
    except ValueError:
        return pd.Timedelta(text.replace("d", "D") if text.endswith("d") else text)


def _range(text: str, kind: str) -> pd.Series:
    first, last, stride = text.split(":")
    start, stop = _value(first, kind), _value(last, kind)
    step: Any = float(stride) if kind == NUMBER else _duration(stride)
    if not step > step * 0 or not 0 <= (stop - start) / step <= _MAX_STEPS:
        raise ValueError(
            f"the step must be positive, and reach STOP from START in at most {_MAX_STEPS:,} steps"
        )
    values = start + pd.Series(np.arange(int((stop - start) / step + 1e-9) + 1)) * step
    return values.map(lambda value: float(f"{value:.15g}")) if kind == NUMBER else values


def _from_file(
    arguments: Namespace, schema: Schema, ids: pd.Index, covariates: list[str]
) -> pd.DataFrame:
    column_names, spelling = (
        named(arguments, schema),
        replace(reader(arguments), sheet=None, header=True),
    )
    with naming(arguments.at):
        sheet = spelling.open(arguments.at, [column_names.id, *column_names.inputs])
        optional = [
            *id_columns(sheet, column_names.id),
            *([column_names.output_label] if schema.n_outputs > 1 else []),
        ]
        labels = [name for name in optional if sheet.find(name) is not None]
        frame = with_id(
            spelling.frame(sheet, labels, column_names.inputs, (), covariates)[0], column_names.id
        )
    if column_names.id in frame:  # One file may hold only whole numbers, and the other also text.
        known = {str(label): label for label in ids}
        frame[column_names.id] = frame[column_names.id].map(
            lambda label: known.get(str(label), label)
        )
    ours = [schema.id, schema.output_label, *schema.inputs]
    return frame.rename(
        columns=dict(
            zip(
                [column_names.id, column_names.output_label, *column_names.inputs],
                ours,
                strict=False,
            )
        )
    )
