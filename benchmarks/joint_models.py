"""Cohorts with events: a simulation whose truth is known, and JM's fits of the real ones."""

import numpy as np
import pandas as pd

import magmaclust_torch as mc

ASSOCIATION, LOG_RATIO, END = 0.6, 0.5, 8.0
# The transform, the formula, and JM 1.5's association and other terms with their standard errors.
JM = {
    "bilirubin": (np.log, "age + drug", [(1.335, 0.101), (0.0609, 0.0088), (0.024, 0.184)]),
    "cd4": (np.sqrt, "drug", [(-0.288, 0.036), (0.323, 0.154)]),
    "prothrombin": (np.asarray, "treat", [(-0.0411, 0.0037), (-0.168, 0.124)]),
}


def true_means(t):
    return np.array([0.25 * t, 4 - 0.1 * t])


def simulate(size=200, seed=0, is_delayed=False):
    """Two clusters, from which those with high values drop out.

    If `is_delayed`, some enter late, and a second cause, which the curve does not drive, competes.
    """
    rng, grid, total = np.random.default_rng(seed), np.linspace(0, END, 401), 3 * size
    cluster, arm = rng.integers(2, size=(2, total))
    level, slope = rng.normal(0, [[0.7], [0.25]], (2, total))
    curves = true_means(grid)[cluster] + level[:, None] + slope[:, None] * grid
    hazard = np.exp(-3.2 - 1.2 * cluster[:, None] + LOG_RATIO * arm[:, None] + ASSOCIATION * curves)
    cumulative = (hazard[:, 1:] + hazard[:, :-1]).cumsum(1) * grid[1] / 2
    first = ((cumulative < rng.exponential(size=(total, 1))).sum(1) + rng.random(total)) * grid[1]
    second = rng.exponential(20, total) if is_delayed else np.full(total, np.inf)
    ends = np.array([rng.uniform(0.6 * END, 2 * END, total).clip(max=END), first, second])
    entry = rng.uniform(0, 3, total) * (rng.random(total) < 0.7) * is_delayed
    people = pd.DataFrame(
        {"Time": ends.min(0), "Event": ends.argmin(0), "Entry": entry, "arm": arm}
    )
    people = people.assign(Cluster=cluster).query("Time > Entry").head(size)
    rows = people.loc[people.index.repeat(8)].rename_axis("ID").reset_index()
    rows["Input"] = rows["Entry"] + np.tile(np.arange(8.0), len(people))
    rows = rows.query("Input <= Time").reset_index(drop=True)
    ids, t = rows["ID"].to_numpy(), rows["Input"].to_numpy()
    typical = true_means(t)[cluster[ids], np.arange(len(t))]
    return rows.assign(Output=typical + level[ids] + slope[ids] * t + rng.normal(0, 0.6, len(t)))


def like_jm(folder, name, association=True):
    transform, effects, _ = JM[name]
    data = pd.read_csv(folder / f"{name}.csv")
    data["Output"] = transform(data["Output"])
    data["Event"] = data["Event"].isin([1, "death"])
    return mc.MagmaClust(
        1,
        "constant",
        "trend",
        effects="Input",
        event=mc.Event(effects=effects, association=association),
    ).fit(data)
