"""Compare the default fit with the best of many fits from random kernels and memberships."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import common
import numpy as np
import pandas as pd
import scenarios
import torch

import magmaclust_torch as mc

CLOSE = 0.005
"""Nats per observation."""


def bound(model: mc.MagmaClust) -> float:
    return float(model.history["elbo"].iloc[-1])


def random_labels(frame: pd.DataFrame, n_clusters: int, rng: np.random.Generator) -> pd.Series:
    """Draw labels blindly, or cut the individuals at random along a random wave of their data."""
    ids = np.unique(frame["ID"])
    if rng.random() < 1 / 3:
        return pd.Series(rng.permutation(len(ids)) % n_clusters, ids)
    residual = frame["Output"] - frame["Output"].mean()
    phase = rng.uniform(0, 3 * np.pi) * frame["Input"].rank(pct=True) + rng.uniform(0, np.pi)
    ranks = (residual * np.cos(phase)).groupby(frame["ID"]).mean().rank(method="first", pct=True)
    return pd.Series(np.searchsorted(np.sort(rng.random(n_clusters - 1)), ranks), ranks.index)


def random_fit(frame: pd.DataFrame, n_clusters: int, rng: np.random.Generator) -> float:
    def draw(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    spread, variance = frame["Input"].std(), frame["Output"].var()
    model = mc.MagmaClust(n_clusters)
    for kernel, longest in ((model.mean_kernel, 5), (model.individual_kernel, 20)):
        kernel.base_kernel.lengthscale = spread * draw(0.1, longest)
        kernel.outputscale = variance * draw(0.05, 2)
    model.likelihood.noise = max(variance * draw(0.01, 0.5), 2e-4)
    return bound(model.fit(frame, init=random_labels(frame, n_clusters, rng)))


def compare(name: str, frame: pd.DataFrame, n_clusters: int, n_fits: int, seed: int) -> dict:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([seed, n_clusters])
    return {
        "cohort": name,
        "clusters": n_clusters,
        "observations": len(frame),
        "default": bound(mc.MagmaClust(n_clusters).fit(frame)),
        "best": max(random_fit(frame, n_clusters, rng) for _ in range(n_fits)),
    }


def cohorts(data: Path, seed: int) -> dict[str, pd.DataFrame]:
    found = {name: scenarios.make(name, seed) for name in scenarios.ONE + scenarios.SEVERAL}
    for path in sorted((data / "panels").glob("*.csv")):
        found[path.stem] = common.rows(pd.read_csv(path), "train")
    return found


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--fits", type=int, default=30, help="random fits for each case")
    parser.add_argument("--seed", type=int, default=0, help="of the scenarios and the random fits")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--table", type=Path, help="write every case to this CSV file")
    args = parser.parse_args()

    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        jobs = [
            pool.submit(compare, name, frame, n_clusters, args.fits, args.seed)
            for name, frame in cohorts(args.data, args.seed).items()
            for n_clusters in (2, 3, 4)
        ]
        table = pd.DataFrame([job.result() for job in jobs])
    table["short"] = (table["best"] - table["default"]) / table["observations"]
    if args.table:
        table.to_csv(args.table, index=False)

    close = table["short"] <= CLOSE
    print(f"Within {CLOSE} nats per observation of the best: {close.sum()} of {len(table)}")
    print(f"Above the best by more than that: {(table['short'] < -CLOSE).sum()}")
    common.header("cohort", "clusters", "nats per observation short")
    for row in table[~close].itertuples():
        common.line(row.cohort, row.clusters, f"{row.short:.4f}")


if __name__ == "__main__":
    main()
