"""Fit one case with mimosa-ml, in its own environment, and print the result as JSON.

The set-up is that of its `TrainTestPipeline`, with `EarlyStoppingModel` in place of a fixed number
of iterations. Only the fit is timed: the peer is not charged for scaling or building its grid.
"""

import argparse
import csv
import json
import time
from collections import defaultdict
from dataclasses import replace

import jax
import numpy as np
from memory import peak_mb
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal, norm

jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp  # noqa: E402
import mimosa  # noqa: E402
from mimosa.pipelines import DEFAULT_MODEL_CONFIG, DEFAULT_PARAMETERS  # noqa: E402


def read(path: str) -> dict[str, dict[str, np.ndarray]]:
    """Return, for each role and ID, the rows (n, 2) of input and output."""
    rows: dict = defaultdict(lambda: defaultdict(list))
    with open(path, encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            rows[row["Role"]][row["ID"]].append((float(row["Input"]), float(row["Output"])))
    return {role: {i: np.array(r) for i, r in by_id.items()} for role, by_id in rows.items()}


def to_dataset(series: list[np.ndarray]) -> mimosa.Dataset:
    table = np.full((len(series), max(map(len, series)), 2), np.nan)
    for row, points in zip(table, series, strict=True):
        row[: len(points)] = points
    common = (table[:, :, 0] == table[0, :, 0]).all()
    inputs = table[:1, :, :1] if common else table[:, :, :1]
    return mimosa.Dataset(inputs=jnp.asarray(inputs), outputs=jnp.asarray(table[:, :, 1:]))


def held_out_nlpd(rows, scaler, points, posterior, parameters, proportions, common) -> float:
    """Score the peer's fitted processes with the paper's prediction formulas."""
    low, span = float(scaler.lo[0]), float(scaler.hi[0] - scaler.lo[0])
    centre, spread = float(scaler.mu[0]), float(scaler.sd[0])
    size = len(points)
    means = np.asarray(posterior.mean).reshape(-1, size)
    covariances = np.asarray(posterior.covariance).reshape(-1, size, size)
    lead = () if common else (1,)  # On irregular grids its kernels want an axis of individuals.
    noise = float(np.asarray(parameters.noise_kernel(jnp.zeros((*lead, 1, 1)))).ravel()[0])
    every = np.concatenate([*rows["observed"].values(), *rows["target"].values()])
    inputs = (np.unique(every[:, 0]) - low) / span
    own = np.asarray(parameters.task_kernel(jnp.asarray(inputs.reshape(*lead, -1, 1))))
    own = own.reshape(-1, len(inputs), len(inputs))[0]

    scores = []
    for name, targets in rows["target"].items():
        x, y = np.concatenate([rows["observed"][name], targets]).T
        x, y, n = (x - low) / span, (y - centre) / spread, len(x) - len(targets)
        near, exact = np.abs(x[:, None] - points).argmin(1), np.searchsorted(inputs, x)
        logits, densities = [], []
        for mean, covariance in zip(means[:, near], covariances, strict=True):
            joint = covariance[np.ix_(near, near)] + own[np.ix_(exact, exact)]
            joint = joint + noise * np.eye(len(x))
            gain = np.linalg.solve(joint[:n, :n], joint[:n, n:]).T
            variance = np.diag(joint[n:, n:] - gain @ joint[:n, n:])
            forecast = mean[n:] + gain @ (y[:n] - mean[:n])
            logits.append(multivariate_normal(mean[:n], joint[:n, :n], True).logpdf(y[:n]))
            densities.append(norm(forecast, np.sqrt(variance)).logpdf(y[n:]))
        weights = softmax(np.log(proportions + 1e-300) + logits)[:, None]
        scores.append(np.log(spread) - logsumexp(densities, axis=0, b=weights).mean())
    return float(np.mean(scores))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("clusters", type=int)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--grid", type=int, help="snap inputs to a KMeansGrid of this size")
    args = parser.parse_args()

    rows = read(args.path)
    raw = to_dataset(list(rows["train"].values()))
    scaler = mimosa.Scaler.fit(raw)
    train, key = scaler.scale(raw), jax.random.PRNGKey(0)
    if args.grid:
        grid = mimosa.KMeansGrid(key, train.inputs, n_points=args.grid)
    else:
        grid = mimosa.UnionGrid(train.inputs)
    count, length, _ = train.outputs.shape
    dims = mimosa.Dimensions(T=count, K=args.clusters, I=1, C=1, O=1, N=length, G=len(grid.points))
    common = len(train.inputs) == 1
    config = replace(DEFAULT_MODEL_CONFIG, isotopic_tasks=common)
    start = mimosa.build_parameters(DEFAULT_PARAMETERS, dims, config)
    model = mimosa.EarlyStoppingModel(prng_key=key, n_clusters=args.clusters)

    seconds = []
    for _ in range(1 + args.runs):
        began = time.perf_counter()
        posterior, mixture, parameters, _ = jax.block_until_ready(model.fit(train, grid, start))
        seconds.append(time.perf_counter() - began)
    peak = peak_mb()

    if not args.grid:
        new = scaler.scale(to_dataset([*rows["observed"].values(), *rows["target"].values()]))
        grid = mimosa.MergedGrid(grid, mimosa.UnionGrid(new.inputs))
        posterior = model.hyperpost(train, grid, mixture, parameters)
    points, proportions = np.asarray(grid.points)[:, 0], np.asarray(mixture.proportions)
    result = {
        "first": seconds[0],
        "seconds": float(np.median(seconds[1:])),
        "peak_mb": peak,
        "nlpd": held_out_nlpd(rows, scaler, points, posterior, parameters, proportions, common),
        "labels": dict(zip(rows["train"], np.asarray(mixture.assignments).tolist(), strict=True)),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
