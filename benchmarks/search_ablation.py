"""What each step and each pruning rule of `select_n_clusters` is worth: searches without one.

A cohort's searches share their fits, each of which is made once and charged to all that ask for it.
"""

import copy
import io
import math
import pickle
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import common
import numpy as np
import pandas as pd
import scenarios
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from magmaclust_torch.selection import counting, stepwise, trials


def nothing(*_: object) -> tuple:
    return ()


WITHOUT = {
    "groups under stiffer individuals": (counting, "_group_stiffly", nothing),
    "reviewing the best split": (counting, "_review_rival", nothing),
    "groups by variance": (counting, "_group_by_variance", nothing),
    "other mean kernels": (counting, "mean_kernels", nothing),
    "fitting the finalists again": (counting, "_finalists", nothing),
    "wild values first": (counting, "wild_values", nothing),
    "heavy tails last": (counting, "_add_tails", nothing),
    "refitting rows that lag": (counting, "_lagging", nothing),
    "remembering changes that lost": (stepwise, "_may_win", lambda *_: True),
    "giving up sizes that cannot catch up": (counting, "_CLOSE", math.inf),
    "putting off tails that gain little": (counting, "_WORTH_SITES", 0.0),
    "giving up other scales": (stepwise, "_FAR", math.inf),
}
"""What to replace, in order to remove each."""


class ByValue(pickle.Pickler):
    """torch would write each tensor's address too."""

    def reducer_override(self, value: object) -> object:
        return (np.asarray, (value.numpy(),)) if type(value) is torch.Tensor else NotImplemented


def fingerprint(job: trials.Job) -> bytes:
    ByValue(stream := io.BytesIO()).dump(job)
    return stream.getvalue()


def searches(frame: pd.DataFrame, names: list[str]) -> list[list[float]]:
    """Return the outcomes of the whole search, and of those without each of the `names`."""
    warnings.simplefilter("ignore")
    truth, fit, made, spent = frame.groupby("ID")["Group"].first(), trials._fit, {}, []  # noqa: SLF001

    def shared(fitter: object, cohort: object, steps: np.ndarray, job: trials.Job) -> object:
        if (key := (len(cohort), fingerprint(job))) not in made:
            began = time.process_time()
            made[key] = fit(fitter, cohort, steps, job), time.process_time() - began
        spent.append(made[key][1])
        return copy.copy(made[key][0])

    def outcomes(name: str | None) -> list[float]:
        spent.clear()
        with ExitStack() as stack:
            stack.enter_context(patch.object(trials, "_fit", shared))
            if name is not None:
                stack.enter_context(patch.object(*WITHOUT[name]))
            chosen = mc.select_n_clusters(frame.drop(columns="Group"), progress=False, n_jobs=1)
        labels = (chosen.descriptive or chosen.best).memberships().idxmax(axis=1)
        scores = chosen.table["vbic"]
        return [
            chosen.best.n_clusters == truth.nunique(),
            adjusted_rand_score(truth, labels) if truth.nunique() > 1 else np.nan,
            scores[chosen.table["best"]].item(),
            scores[:6].mean(),
            sum(spent),
        ]

    return [outcomes(name) for name in (None, *names)]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("names", nargs="*", help="what to remove; by default each in turn")
    parser.add_argument("--seed", type=int, default=100, help="of the simulated cohorts")
    args = parser.parse_args()
    names, folder = args.names or list(WITHOUT), args.data / "groups"
    real = [pd.read_csv(folder / f"{n}.csv") for n in pd.read_csv(folder / "peers.csv")["cohort"]]
    simulated = [scenarios.make(name, args.seed) for name in scenarios.ONE + scenarios.SEVERAL]
    frames = real + [frame.rename(columns={"Cluster": "Group"}) for frame in simulated]
    right, agreement, best, rows, seconds = common.over(searches, frames, names).T
    common.header(
        "without",
        f"right K, of {len(simulated)} simulated",
        "descriptive ARI, real",
        "answers over 2 nats worse",
        "tables over 2 nats a row worse",
        "work",
        "at most",
    )
    for j, name in enumerate(["nothing", *names]):
        common.line(
            name,
            f"{right[j, len(real) :].sum():.0f}",
            f"{np.nanmean(agreement[j, : len(real)]):.3f}",
            np.sum(best[j] < best[0] - 2),
            np.sum(rows[j] < rows[0] - 2),
            f"{seconds[j].sum() / seconds[0].sum():.2f}",
            f"{(seconds[j] / seconds[0]).max():.2f}",
        )


if __name__ == "__main__":
    main()
