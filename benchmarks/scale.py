"""Time and memory against the size of the cohort, and what the options cost."""

from pathlib import Path

import common
import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from memory import peak_mb

import magmaclust_torch as mc

GRIDS = {
    "common grid": {"common_grid": True},
    "200-point grid": {},
    "continuous": {"grid_size": None},
}
SIZES = (100, 1000, 10_000, 100_000)


def factorisations(device: str) -> float:
    """Return F: the time to factorise and invert 100,000 covariance matrices of 20 x 20."""
    x = 10 * torch.rand(100_000, 20, 1, dtype=torch.float64, device=device)
    matrices = torch.exp(-((x - x.mT) ** 2) / 2) + 0.1 * torch.eye(20, device=device)
    return common.timed(lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrices)), 5)[0]


def one_fit(grid: str, size: int, device: str) -> tuple[float, float]:
    frame = mc.simulate(size, n_points=20, **GRIDS[grid])
    common.fit(mc.simulate(), device)
    return common.timed(lambda: common.fit(frame, device), 1 if size > 10_000 else 3)[0], peak_mb()


def long_individual(length: int, device: str) -> tuple[float, float]:
    frame = mc.simulate(5001, n_points=10, grid_size=None)
    long = mc.simulate(1, n_points=length, grid_size=None).assign(ID=1)
    frame = pd.concat([frame[frame["ID"] > 1], long])
    return common.timed(lambda: common.fit(frame, device))[0], peak_mb()


def ratios(data: Path, device: str) -> None:
    common.header("comparison", "seconds", "against", "ratio")

    def compare(name: str, function, baseline) -> None:
        seconds, base = (common.timed(call, 3)[0] for call in (function, baseline))
        common.line(name, f"{seconds:.2f}", f"{base:.2f}", f"{seconds / base:.2f}")

    cohorts = {
        name: common.rows(pd.read_csv(data / f"{name}.csv"), "train") for name in common.REAL
    }
    women = cohorts["swimmers_women"]
    common.fit(women, device)
    compare(
        "per-individual against shared parameters, women",
        lambda: common.fit(women, device, individual_params="individual"),
        lambda: common.fit(women, device),
    )
    for name, frame in (
        cohorts | {"50 x 30": mc.simulate(), "1,000 x 30": mc.simulate(1000)}
    ).items():
        compare(
            f"default starts against one, {name}",
            lambda f=frame: common.fit(f, device),
            lambda f=frame: common.fit(f, device, n_init=1),
        )
    for name, options in GRIDS.items():
        frame, at = mc.simulate(10_000, n_points=20, **options), np.linspace(0, 10, 50)
        model = common.fit(frame, device)
        compare(
            f"forecast 10,000 at 50 inputs against fitting them, {name}",
            lambda m=model, f=frame, at=at: m.predict(f, at),
            lambda f=frame: common.fit(f, device),
        )
    for length in (10, 2000):
        seconds, memory = common.isolated(long_individual, length, device)
        common.line(
            f"5,000 individuals of 10 points and one of {length:,}: {memory:.0f} MB",
            f"{seconds:.2f}",
            "-",
            "-",
        )


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--picture", type=Path, help="write the plot of time against size here")
    args = parser.parse_args()

    unit = common.isolated(factorisations, args.device)
    print(f"F = {unit:.2f} s")
    common.header("inputs", *(f"{size:,}" for size in SIZES), "100,000 in F")
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.add_subplot(xlabel="Individuals of 20 points", ylabel="Seconds for a whole fit")
    for grid, marker in zip(GRIDS, "os^", strict=True):
        results = [common.isolated(one_fit, grid, size, args.device) for size in SIZES]
        common.line(
            grid,
            *(f"{seconds:.2f} s, {memory:.0f} MB" for seconds, memory in results),
            f"{results[-1][0] / unit:.1f}",
        )
        ax.loglog(SIZES, [seconds for seconds, _ in results], marker=marker, label=grid)
    ax.legend(frameon=False)
    if args.picture:
        figure.savefig(args.picture, dpi=100)
    ratios(args.data, args.device)


if __name__ == "__main__":
    main()
