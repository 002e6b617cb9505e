"""Compare the default fit with the best of many fits from random kernels and memberships."""

import warnings
from pathlib import Path

import common
import numpy as np
import pandas as pd

import magmaclust_torch as mc

CLOSE = 2.0
"""Nats."""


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


def compare(case: tuple, n_fits: int, seed: int) -> list[float]:
    """Return the default fit's bound, and the best of the others'."""
    warnings.simplefilter("ignore")
    frame, count = case
    rng = np.random.default_rng([seed, count])
    others = [random_fit(frame, count, rng) for _ in range(n_fits)]
    if "Group" in frame and frame["Group"].nunique() <= count:
        labels = frame.groupby("ID")["Group"].first().rank(method="dense").astype(int) - 1
        others.append(bound(mc.MagmaClust(count).fit(frame, init=labels)))
    return [bound(mc.MagmaClust(count).fit(frame, seed=seed)), max(others)]


def cohorts(data: Path, share: float = 1.0, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Return the labelled cohorts and the panels, or a random `share` of each one's individuals."""
    names = pd.read_csv(data / "groups" / "peers.csv").query("groups > 1")["cohort"]
    found = {name: pd.read_csv(data / "groups" / f"{name}.csv") for name in names}
    for path in sorted((data / "panels").glob("*.csv")):
        found[f"panels/{path.stem}"] = common.rows(pd.read_csv(path), "train")
    return {
        name: frame[
            frame["ID"].isin(frame["ID"].drop_duplicates().sample(frac=share, random_state=seed))
        ]
        for name, frame in found.items()
    }


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--fits", type=int, default=30, help="random fits for each case")
    parser.add_argument("--seed", type=int, default=1, help="of the samples and of all the fits")
    parser.add_argument("--share", type=float, default=0.8, help="of each cohort's individuals")
    parser.add_argument("--every", type=int, default=1, help="take one case in so many")
    args = parser.parse_args()
    frames = cohorts(args.data, args.share, args.seed)
    cases = [(name, count) for name in frames for count in (2, 3, 4, 5)][:: args.every]
    bounds = common.over(compare, [(frames[name], k) for name, k in cases], args.fits, args.seed)
    short = bounds[:, 1] - bounds[:, 0]
    print(f"Within {CLOSE:g} nats of the best: {(short <= CLOSE).sum()} of {len(short)}")
    print(f"Above the best by more than that: {(short < -CLOSE).sum()}")
    common.header("cohort", "clusters", "nats short")
    for place in np.flatnonzero(short > CLOSE):
        common.line(*cases[place], f"{short[place]:.1f}")


if __name__ == "__main__":
    main()
