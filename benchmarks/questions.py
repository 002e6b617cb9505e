"""The questions of `docs/questions.md` on real cohorts: centiles, peak growth, refits, averages."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import magmaclust_torch as mc

COLUMNS = ["ID", "Input", "Output"]


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def centiles(data):
    """How far from uniform the centiles of new individuals' later values are."""
    rng = np.random.default_rng(0)
    for path in sorted((data / "panels").glob("*.csv")):
        table = pd.read_csv(path)
        train, seen, later = (
            table[table["Role"] == r][COLUMNS] for r in ("train", "observed", "target")
        )
        prediction = mc.select_model(train).predict(seen, later)
        # A value on a limit, or a count, stands for a range of centiles.
        y = later["Output"].to_numpy()
        u = np.sort(
            rng.uniform(prediction.cdf(y - 1e-6).numpy(), prediction.cdf(y).numpy() + 1e-12)
        )
        gap = np.abs(u - (np.arange(len(u)) + 0.5) / len(u)).max()
        print(
            f"{path.stem:12} {later['ID'].nunique():4} individuals; largest gap {gap:.3f}; under "
            f"the 10th {np.mean(u < 0.1):.3f}; over the 90th {np.mean(u > 0.9):.3f}",
            flush=True,
        )


def peak_growth(data, picture):
    from matplotlib.figure import Figure

    table, ages = pd.read_csv(data / "groups" / "berkeley.csv"), np.linspace(8, 17, 91)
    table = table[table["Input"] >= 5]
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for sex, rows in table.groupby("Group"):
        model = mc.MagmaClust(1, individual_kernel="trend + varying(rbf)").fit(rows[COLUMNS])
        slopes = model.smooth(rows[COLUMNS], ages, derivative=1)
        peaks = ages[slopes.sample(400).view(400, -1, len(ages)).argmax(-1)]
        low, middle, high = np.quantile(np.median(peaks, 1), [0.025, 0.5, 0.975])
        print(f"{sex}: median age at peak growth {middle:.1f} ({low:.1f} to {high:.1f})")
        (line,) = left.plot(ages, model.mean_processes(ages, derivative=1).mean[0], lw=3, label=sex)
        left.plot(ages, slopes.mean.view(-1, len(ages)).T, c=line.get_color(), lw=0.5, alpha=0.3)
        right.hist(np.median(peaks, 0), np.arange(8, 17, 0.5), alpha=0.6, color=line.get_color())
    left.set(xlabel="Age", ylabel="Growth (cm a year)")
    right.set(xlabel="Age at peak growth", ylabel="Children")
    left.legend(frameon=False)
    if picture:
        figure.savefig(picture, dpi=90)


def refit(data):
    table = pd.read_csv(data / "swimmers_women.csv")
    old = table[table["Role"] == "train"][COLUMNS]
    joined = table[table["ID"].isin(table.query("Role == 'target'")["ID"].unique()[:60])]
    whole = pd.concat([old, joined[COLUMNS]])
    for size in (3, 5):
        model = mc.MagmaClust(size).fit(old)
        (newer, warm), (_, cold) = timed(model.refit, whole), timed(mc.MagmaClust(size).fit, whole)
        before, after = (m.memberships().idxmax(axis=1) for m in (model, newer))
        kept = (after[before.index] == before).mean()
        print(f"{size} clusters: {kept:.1%} kept; {warm:.2f} s, against {cold:.2f} s for a new fit")


def average(data):
    table = pd.read_csv(data / "swimmers_women.csv").query("Role == 'train'")[COLUMNS]
    chosen, ages = mc.select_model(table), np.linspace(10, 20, 41)
    for rows, count in ((table, 1), (table[table["ID"] == table["ID"].iloc[0]], 20)):
        times = [timed(lambda r: chosen.smooth(r, ages).to_frame(), rows)[1] for _ in range(count)]
        print(
            f"smoothing {rows['ID'].nunique():,} at 41 ages, as a table: {np.median(times):.3f} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the real cohorts")
    parser.add_argument("--only", choices=("centiles", "growth", "refit", "average"))
    parser.add_argument("--picture", help="where to draw the growth")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    parts = {"centiles": centiles, "refit": refit, "average": average}
    parts["growth"] = lambda data: peak_growth(data, arguments.picture)
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments.data)


if __name__ == "__main__":
    main()
