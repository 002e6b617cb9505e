"""Whether the bands of the means cover, and whether tail probabilities and warnings are honest."""

import re
import warnings
from pathlib import Path

import common
import families
import numpy as np
import pandas as pd
from scenarios import OVERLAPPING, make_overlapping
from scipy.optimize import linear_sum_assignment
from scipy.stats import norm

import magmaclust_torch as mc


def band_set(seed: int, name: str) -> list[float]:
    frame, options = make_overlapping(name, seed)
    at = np.unique(frame["Input"].round())
    truth = OVERLAPPING[name](at)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = common.fit(frame, "cpu", len(truth), **options)
        entropy = model.diagnostics(frame).overall["entropy"]
    bands, known = model.mean_bands(frame, at), model.mean_processes(at)
    lower, upper = (bands[end].to_numpy().reshape(truth.shape) for end in ("Lower", "Upper"))
    mean, reach = known.mean.numpy(), norm.ppf(0.975) * known.stddev.numpy()
    truth = truth[linear_sum_assignment(np.square(mean[:, None] - truth).sum(2))[1]]
    covered = (np.abs(mean - truth) <= reach).mean(), ((lower <= truth) & (truth <= upper)).mean()
    return [entropy, *covered, float(np.median((upper - lower) / (2 * reach)))]


def bands(sets: int, data: Path) -> None:
    common.header("clusters", "entropy", "`mean_processes` (%)", "`mean_bands` (%)", "width ratio")
    for name in OVERLAPPING:
        entropy, known, ours, ratio = common.over(band_set, range(sets), name).T
        cells = (common.mean_se(100 * covered, 1) for covered in (known, ours))
        common.line(name, f"{entropy.mean():.2f}", *cells, f"{np.median(ratio):.2f}")


def strangers(model: mc.MagmaClust, frame: pd.DataFrame) -> int:
    """Return how many individuals a forecast warns of."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        model.predict(frame, frame["Input"].iloc[:1].to_numpy())
    texts = [re.match("No cluster fits (.*?)(?: and (.*) more)?, so", str(w.message)) for w in said]
    return sum(t[1].count(",") + 1 + int((t[2] or "0").replace(",", "")) for t in texts if t)


def tail_row(name: str) -> list[str]:
    model = common.fit(families.simulate(name, 600), "cpu", 2, 1, **families.FAMILIES[name][0])
    new = families.simulate(name, 3000, seed=1)
    found = model.outliers(new)
    tables = found.individuals, found.observations
    shares = [100 * (table["p_value"] < p).mean() for table in tables for p in (0.5, 0.05, 0.01)]
    return [name, *(f"{share:.1f}" for share in shares), str(strangers(model, new))]


def tails(sets: int, data: Path) -> None:
    levels = [f"{rows} under {p}%" for rows in ("individuals", "values") for p in (50, 5, 1)]
    common.header("outcome", *levels, "warned of")
    for row in common.over(tail_row, families.FAMILIES):
        common.line(*row)


def main() -> None:
    parts = {part.__name__: part for part in (bands, tails)}
    parser = common.parser(__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args.sets, args.data)


if __name__ == "__main__":
    main()
