"""Signs that a file which can be read does not mean what it was read as."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.warn import warn
from .dates import looks_like_date
from .sheets import key
from .visits import stem_of

_SUMMARY = re.compile(
    r"((grand|group|overall|sub) ?)?(totals?|sum|means?|average|avg|median|std ?(dev|err)\w*|stdev|"
    r"standard (deviation|error)|s ?e ?m|mittelwert|moyenne)( (s ?d|s ?e ?m?|of .*))?"
)
_MAYBE_SUMMARY = re.compile(r"s ?d|std|s ?e|n|count|min(imum)?|max(imum)?|cv|range|iqr|var(iance)?")
TIME_NAME = re.compile(
    r"(^| )(times?|t|timepoint|days?|weeks?|months?|years?|hours?|h|min(utes)?|sec(onds)?|dates?|"
    r"age|visit\w*|wave|cycle|occasion|period|session|zeit|temps)( |$)"
)
_GROUP_NAME = re.compile(
    r"arm|group|site|cent(re|er)|cohort|study|test|param|analyte|measure|variable|unit"
)
_CODE = re.compile(r"-?(9{2,}[5-8]?|8{2,}|7{3,})(\.9+)?|-(1|[7-9]|77|100+)")
_MEANS_MISSING = re.compile(
    r"missing|refus|know|not (appl|done|ask|meas|avail)|no (answer|resp)|^n/?a$"
)
_REPEATED = 0.05  # Of the rows: fewer repeats of an ID and a time are just replicates.


def refuse_summaries(ids: pd.Series, what: str) -> None:
    """Refuse last "individuals" named Mean, SD or the like, and warn of any before those."""
    present = ids.dropna()
    names = present.drop_duplicates()
    stems = names.map(stem_of)
    is_sure = stems.map(_SUMMARY.fullmatch).notna().to_numpy()
    if not is_sure.any():
        return
    is_odd = is_sure | stems.map(_MAYBE_SUMMARY.fullmatch).notna().to_numpy()
    oddities, first = ", ".join(map(repr, names[is_odd])), names[is_sure].index[0]
    if is_odd[-1] and (what == "column" or (present == names.iloc[-1]).sum() == 1):
        place = f"Line {first}" if what == "row" else "A heading"
        raise ValueError(
            f"{place} looks like a {what} of totals or averages ({oddities}), not an individual. "
            f"Remove or rename such {what}s, or leave them out with `where`."
        )
    warn(f"{oddities} may be totals or averages, but were read as individuals. If so, remove them.")


def check_ids(name: Hashable, ids: pd.Series, encoding: str | None) -> None:
    """Warn of IDs that may be garbled, or two spellings of one."""
    texts = [label for label in ids.dropna().unique() if isinstance(label, str)]
    if encoding and (odd := next((text for text in texts if not text.isascii()), None)):
        warn(
            f"The file is not UTF-8, and was read as {encoding}. If {odd!r} in column {name!r} "
            "looks wrong, give its `encoding`."
        )
    seen: dict[str, str] = {}
    for text in texts:
        if (other := seen.setdefault(key(text).replace(" ", "").rstrip("."), text)) != text:
            warn(
                f"Column {name!r} has both {other!r} and {text!r}, which were read as different. "
                "If they are the same, spell them alike."
            )
            return


def check_codes(
    name: Hashable, values: pd.Series, labels: dict[Any, str], measures: pd.Series | None = None
) -> None:
    """Warn of numbers such as -999 that stand apart from the rest, or are labelled as missing.

    In a column of several `measures`, each is judged by itself.
    """
    if values.dtype.kind not in "iuf":
        return
    if measures is None:
        _check_codes(f"Column {name!r}", values, labels)
    else:
        for measure, own in values.groupby(measures.to_numpy(), sort=False):
            _check_codes(f"For {measure!r}, column {name!r}", own, labels)


def _check_codes(subject: str, values: pd.Series, labels: dict[Any, str]) -> None:
    levels, counts = np.unique(values.dropna().to_numpy(dtype=float), return_counts=True)
    ends = {*range(min(len(levels), 3)), *range(max(len(levels) - 3, 0), len(levels))}
    codes = [j for j in sorted(ends) if _CODE.fullmatch(f"{levels[j]:.10g}")]
    rest = np.delete(levels, codes)
    suspects = [
        value
        for value, text in labels.items()
        if _MEANS_MISSING.search(key(text)) and value in levels
    ]
    for j in codes if len(rest) > 2 else ():
        gap = max(rest[0] - levels[j], levels[j] - rest[-1]) / np.ptp(rest)
        if gap > (0.5 if counts[j] > 1 else 2) or (
            levels[j] < -1 and rest[0] >= 0 and (counts[j] > 1 or levels[j] <= -99)
        ):
            suspects.append(levels[j])
    if suspects:
        listed = ", ".join(f"{value:.10g}" for value in dict.fromkeys(suspects))
        warn(
            f"{subject} holds {listed}, which was read as a number but looks like a code "
            "for a missing value. If it is one, list it in `na_values`."
        )


def check_pooling(keys: pd.DataFrame, others: dict[Any, pd.Series]) -> None:
    """Warn if one of the `others` splits what `keys`, the ID and inputs, take as one series."""
    keys = keys.reset_index(drop=True)
    repeats, codes = int(keys.duplicated().sum()), {}
    for name, column in others.items():
        if repeats > _REPEATED * len(keys) or _GROUP_NAME.search(key(name)):
            codes[name] = pd.factorize(column.astype(object))[0]
    codes = {
        name: code
        for name, code in codes.items()
        if 0 < code.max(initial=0) < max(len(keys) // 3, 2)
    }
    left = {name: keys.assign(**{"": code}).duplicated().sum() for name, code in codes.items()}
    best = min(left, key=lambda name: (left[name], codes[name].max()), default=None)
    if repeats > _REPEATED * len(keys) and best is not None and left[best] < 0.7 * repeats:
        fault = f"{repeats:,} rows repeat an ID and a time, and column {best!r} tells them apart"
    elif best := next(
        (n for n in codes if _GROUP_NAME.search(key(n)) and _alternates(keys, codes[n])), None
    ):
        fault = f"Within most IDs, column {best!r} switches back and forth"
    else:
        if repeats > 0.4 * len(keys):
            warn(
                f"{repeats:,} of {len(keys):,} rows repeat an ID and a time, and were read as "
                "replicates. If IDs restart in each group, give each individual its own."
            )
        return
    warn(
        f"{fault}. If IDs restart in each of its groups, add it to `id`. If it names different "
        "measures, choose one with `where`, or pass it as `output_id`. As it is, they are pooled."
    )


def check_orientation(name: Hashable, ids: pd.Series) -> None:
    """Warn if the "individuals" of a wide table look like its times."""
    labels = ids.dropna().astype(str)
    is_timely = labels.map(
        lambda text: looks_like_date(text) or bool(re.fullmatch(r"\d+[.,:][\d:]+", text))
    )
    if TIME_NAME.search(stem_of(name)) or is_timely.mean() > 0.4:
        warn(
            f"Column {name!r} looks like a time, but was read as the ID. If each individual has a "
            'column, pass wide="columns" and name the time in `inputs`.'
        )


def _alternates(keys: pd.DataFrame, codes: np.ndarray) -> bool:
    order = keys.iloc[:, 1:].reset_index(drop=True).sort_values(list(keys.columns[1:])).index
    groups = pd.Series(codes[order]).groupby(pd.factorize(keys.iloc[:, 0])[0][order])
    switches = groups.diff().fillna(0).ne(0).groupby(groups.ngroup()).sum()
    return bool((switches.to_numpy() > groups.nunique().to_numpy()).mean() > 0.5)
