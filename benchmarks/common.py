"""What the benchmarks share."""

import argparse
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc

ROOT = Path(__file__).resolve().parents[1]
REAL = ("swimmers_women", "swimmers_men", "weight", "co2")


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", default="cpu")
    result.add_argument(
        "--data", type=Path, default=ROOT.parent / "shared" / "data", help="the real cohorts"
    )
    return result


def with_roles(frame: pd.DataFrame, n_training: int, n_observed: int) -> pd.DataFrame:
    """Mark the first individuals for training, and split the others' rows in time."""
    early = frame.groupby("ID").cumcount() < n_observed
    role = np.where(frame["ID"] <= n_training, "train", np.where(early, "observed", "target"))
    return frame.assign(Role=role)


def rows(frame: pd.DataFrame, role: str) -> pd.DataFrame:
    return frame[frame["Role"] == role]


def fit(
    frame: pd.DataFrame,
    device: str,
    n_clusters: int = 3,
    n_init: int | str = "auto",
    **options: Any,
) -> mc.MagmaClust:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Clusters .* are empty")
        return (
            mc.MagmaClust(n_clusters, **options)
            .to(device)
            .fit(frame, n_init=n_init, progress=False)
        )


def scores(model: mc.MagmaClust | mc.Selection, frame: pd.DataFrame) -> pd.DataFrame:
    targets = rows(frame, "target")
    return mc.evaluate(model.predict(rows(frame, "observed"), targets), targets)


def ari(frame: pd.DataFrame, labels: Any) -> float:
    return adjusted_rand_score(frame.groupby("ID")["Cluster"].first(), labels)


def select(training: pd.DataFrame, holdout: str, device: str) -> tuple[float, mc.Selection]:
    return timed(lambda: mc.select_model(training, holdout, device=device, progress=False))


def timed(function: Callable[[], Any], runs: int = 1) -> tuple[float, Any]:
    """Return the median time of `runs` calls, and the last result."""
    seconds = []
    for _ in range(runs):
        began = time.perf_counter()
        result = function()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` in a fresh process, so that its memory and first call are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def line(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    line(*cells)
    print("|---" * len(cells) + "|")


def over(function: Callable[..., Any], seeds: Any, *arguments: Any) -> np.ndarray:
    return np.array(Parallel(-1)(delayed(function)(seed, *arguments) for seed in seeds))


def mean_se(values: Any, digits: int = 2) -> str:
    return (
        f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"
    )


def real_cohorts(data: Path) -> dict[str, pd.DataFrame]:
    """Return the cohorts of the paper and the panels, by name."""
    paths = [*(data / f"{name}.csv" for name in REAL), *sorted((data / "panels").glob("*.csv"))]
    return {path.stem: pd.read_csv(path) for path in paths}
