"""Many outputs: accuracy, time and memory on the cohorts of `data/outputs`, beside LightGBM."""

import argparse
import importlib.util
import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import magmaclust_torch as mc

EFFECTS = {"icu": "age + male + unit"}
MODEL = {"individual_kernel": "multiscale", "transform": "quantile"}


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def floor_seconds(lengths):
    """One Cholesky factorisation for each individual, on one core, from every tenth."""
    threads, total = torch.get_num_threads(), 0.0
    torch.set_num_threads(1)
    for length in np.sort(lengths)[5::10]:
        matrix = torch.eye(length, dtype=torch.float64) + 0.5
        total += 10 * timed(torch.linalg.cholesky, matrix)[1]
    torch.set_num_threads(threads)
    return total


def compare(path, peer, search, save):
    train, observed, targets = peer.split(pd.read_parquet(path))
    medians, theirs = timed(peer.boosting, train, observed, targets)
    reference = peer.error(train, targets, medians)
    cohort = mc.Cohort.from_frame(train, output_id="Measure")
    options = {"effects": EFFECTS[path.stem]} if path.stem in EFFECTS else {}
    if search:
        model, ours = timed(mc.select_model, cohort, **options)
        print(model.table[["n_clusters", "individual_kernel", "crps", "nlpd", "weight", "seconds"]])
    else:
        model, ours = timed(mc.MagmaClust(3, **MODEL, **options).fit, cohort)
    memory, floor = peak_gigabytes(), floor_seconds(train.groupby("ID").size().to_numpy())
    prediction, forecasting = timed(model.predict, observed, targets)
    frame, framing = timed(prediction.to_frame)
    ratio = peer.error(train, targets, prediction.quantile(0.5)) / reference
    inside = targets["Output"].between(frame["Lower"].to_numpy(), frame["Upper"].to_numpy())
    by_output = inside.groupby(targets["Measure"]).mean()
    print(
        f"{path.stem}: error {ratio:.3f} of LightGBM's {reference:.3f}; {ours:.0f} s, which is "
        f"{ours / theirs:.1f} times its {theirs:.1f} s and {ours / floor:.0f} times the floor's "
        f"{floor:.1f} s; {memory:.1f} GB; forecasts in {forecasting + framing:.0f} s; coverage "
        f"{inside.mean():.3f}, and {by_output.min():.3f} for {by_output.idxmin()}",
        flush=True,
    )
    if save:
        model.save(save)


def simulated(size, n_outputs=20, length=60):
    """Three groups, with correlated levels and two observations of an output in three."""
    rng = np.random.default_rng(0)
    owner, x = np.arange(size).repeat(length), rng.uniform(0, 48, size * length).round(1)
    output, mixing = rng.integers(n_outputs, size=len(x)), rng.normal(size=(3, n_outputs))
    own = rng.normal(size=(size, 3)) @ mixing + rng.normal(size=(size, n_outputs))
    y = own[owner, output] / 2 + np.sin(x / 10 + output + owner % 3) + rng.normal(0, 0.3, len(x))
    return mc.Cohort.from_tensors(x, y, owner, output_id=output)


def scale(size):
    cohort = simulated(size)
    before = peak_gigabytes()
    seconds = timed(mc.MagmaClust(3, **MODEL).fit, cohort)[1]
    print(
        f"{size:,} individuals: {seconds:.0f} s; {before:.2f} GB before, {peak_gigabytes():.2f} "
        "GB after"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="Parquet files of data/outputs")
    parser.add_argument("--search", action="store_true", help="use select_model")
    parser.add_argument("--simulate", type=int, help="time a fit of so many individuals")
    parser.add_argument("--save", help="where to keep the last model")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for path in arguments.files:
        source = path.absolute().parents[2] / "peers" / "outputs.py"
        specification = importlib.util.spec_from_file_location("peer", source)
        specification.loader.exec_module(peer := importlib.util.module_from_spec(specification))
        compare(path, peer, arguments.search, arguments.save)
    if arguments.simulate:
        scale(arguments.simulate)


if __name__ == "__main__":
    main()
