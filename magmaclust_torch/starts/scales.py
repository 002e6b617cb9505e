"""The locations and spreads of a cohort, to which every start and tolerance is relative."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..runtime.ranks import Ranks

_PERIODOGRAM_ROWS = 20_000  # Enough to show a period, in a fraction of a second.
_QUANTILES = 201
_FAR = 6.0
"""In standard deviations."""


@dataclass(frozen=True)
class Scales:
    """Summaries of the whole cohort, equal on all ranks."""

    x_mean: np.ndarray
    x_std: np.ndarray
    """(d,) standard deviations, never zero."""
    y_mean: np.ndarray
    y_std: np.ndarray
    """(O,) likewise."""
    periods: Callable[[int], tuple[float, float]]
    """Along an input, the strongest period that is seen twice, and the strongest longer one.

    They are computed only if a kernel asks.
    """
    core: Callable[[int], np.ndarray]
    """The median of an input and its median deviation; likewise."""
    quantiles: Callable[[int], np.ndarray]
    """Evenly spaced quantiles of an input, from its least value to its greatest; likewise."""


def measure_rows(
    x: np.ndarray,
    y: np.ndarray,
    output: np.ndarray,
    owner: np.ndarray,
    names: Sequence[Hashable],
    ranks: Ranks,
) -> Scales:
    """Summarise inputs (T, d) and values (T,), each of an `output` among `names` and an `owner`."""
    inputs = [_bulk_moments(column, ranks) for column in x.T]
    outputs = [_moments(y[output == index], ranks) for index in range(len(names))]
    (x_mean, x_std), (y_mean, y_std) = np.array(inputs).T, np.array(outputs).T
    x_std, y_std = _nonzero(x_std, x_mean), _nonzero(y_std, y_mean)

    @cache
    def periods(axis: int) -> tuple[float, float]:
        position = (x[:, axis] - x_mean[axis]) / x_std[axis]
        standard = (y - y_mean[output]) / y_std[output]
        series = owner * len(outputs) + output
        usual, longer = _strongest_periods(position, standard, series, ranks)
        return x_std[axis] * usual, x_std[axis] * longer

    @cache
    def core(axis: int) -> np.ndarray:
        # Each rank's own medians are near enough for a start.
        centre = ranks.add(len(x) * np.median(x[:, axis])) / ranks.add(len(x))
        width = ranks.add(len(x) * np.median(np.abs(x[:, axis] - centre))) / ranks.add(len(x))
        return np.array([centre, width or x_std[axis]])

    @cache
    def quantiles(axis: int) -> np.ndarray:
        levels = np.linspace(0, 1, _QUANTILES)
        quantiles, sizes = ranks.gather(np.quantile(x[:, axis], levels)), ranks.gather(len(x))
        weights = np.ceil(_QUANTILES * sizes / sizes.sum()).astype(int)
        return (
            quantiles[0]
            if ranks.size == 1
            else np.quantile(quantiles.repeat(weights, axis=0), levels)
        )

    return Scales(x_mean, x_std, y_mean, y_std, periods, core, quantiles)


def _nonzero(std: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Let a constant column's size stand for its spread."""
    return np.where(std > 0, std, np.where(mean != 0, np.abs(mean), 1.0))


def _bulk_moments(values: np.ndarray, ranks: Ranks) -> tuple[float, float]:
    """Return the moments without the few far inputs that would set every lengthscale's start."""
    mean, std = _moments(values, ranks)
    for _ in range(3):
        near = np.abs(values - mean) <= _FAR * std
        if not ranks.add((~near).sum()):
            break
        values = values[near]
        if (trimmed := _moments(values, ranks))[1]:  # The far ones may be all that varies.
            mean, std = trimmed
    return mean, std


def _moments(values: np.ndarray, ranks: Ranks) -> tuple[float, float]:
    count, total = ranks.add([len(values), values.sum()])
    count = max(count, 1)  # An output may have been declared, and not yet be measured.
    mean = total / count
    with np.errstate(over="ignore"):
        std = np.sqrt(ranks.add(np.square(values - mean).sum()) / count)
    if not np.isfinite(std):
        raise ValueError(
            "The data are too large to square in float64. Express them in larger units."
        )
    return mean, std if std > 1e-14 * abs(mean) else 0.0


def _strongest_periods(
    x: np.ndarray, y: np.ndarray, series: np.ndarray, ranks: Ranks
) -> tuple[float, float]:
    """Return the peaks of the summed periodograms of the series, each less its linear trend."""
    x, y = x[:_PERIODOGRAM_ROWS], y[:_PERIODOGRAM_ROWS]
    order = np.lexsort((x, series[: len(x)]))
    x, y = x[order], y[order]
    _, starts, series, counts = np.unique(series[order], True, True, True)
    x_centred = x - (np.bincount(series, x) / counts)[series]
    y = y - (np.bincount(series, y) / counts)[series]
    slopes = np.bincount(series, x_centred * y) / (np.bincount(series, x_centred**2) + 1e-12)
    y = y - slopes[series] * x_centred

    # From two cycles across the data up to what the closest spacings can resolve.
    gaps = np.diff(x)[np.diff(series) == 0]
    closest = ranks.gather(gaps[gaps > 1e-9].min(initial=1.0)).min()
    slow = np.linspace(0.2, 0.55, 35, endpoint=False)
    frequencies = np.linspace(0.55, np.clip(0.5 / closest, 1.0, 30.0), 600)
    power = [
        np.square(np.abs(np.add.reduceat(y * np.exp(2j * np.pi * f * x), starts))).sum()
        for f in (*slow, *frequencies)
    ]
    # A smooth trend has most power of all at the lowest frequencies, so look for a true peak.
    of_slow, total = np.split(ranks.add(power), [len(slow)])
    peak = (total - np.minimum.accumulate(total)).argmax()
    return float(1 / frequencies[peak]), float(1 / slow[of_slow.argmax()])
