"""Time, memory and accuracy on long, irregular series, as from a wearable."""

import tempfile

import common
import numpy as np
import pandas as pd
from memory import peak_mb

import magmaclust_torch as mc

KERNEL = "matern12 + constant"
CASES = ((200, 500, 7), (200, 2000, 7), (200, 8000, 7), (200, 2000, 28))


def wearable(size: int, length: int, days: int, seed: int = 0) -> pd.DataFrame:
    """Return heart rates with three daily rhythms, a level each, drift, and noise of variance 4."""
    random, cluster = np.random.default_rng(seed), np.arange(size)[:, None] % 3
    t = np.sort(random.uniform(0, days, (size, length)))
    rhythm = 8 * np.sin(2 * np.pi * (t - cluster / 8)) + 2 * cluster * np.sin(4 * np.pi * t)
    drift, memory = random.normal(0, 3, t.shape), np.exp(-np.diff(t) / 0.2)
    for j, kept in enumerate(memory.T):
        drift[:, j + 1] = kept * drift[:, j] + np.sqrt(1 - kept**2) * drift[:, j + 1]
    y = random.normal(70, 5, (size, 1)) + rhythm + drift + random.normal(0, 2, t.shape)
    columns = {"ID": np.arange(size)[:, None], "Input": t, "Output": y, "Cluster": cluster}
    return pd.DataFrame({name: np.broadcast_to(v, t.shape).ravel() for name, v in columns.items()})


def one_fit(size: int, length: int, days: int, device: str) -> list[str]:
    frame = wearable(size, length, days)
    seconds, model = common.timed(lambda: common.fit(frame, device, individual_kernel=KERNEL))
    agreement = common.ari(frame, model.memberships().idxmax(axis=1))
    noise = model.individual_process.likelihoods[0].noise.item()
    cells = [f"{seconds:.1f}", f"{peak_mb():.0f}", f"{agreement:.2f}", f"{noise:.2f}"]
    with tempfile.TemporaryDirectory() as folder:
        report = common.timed(lambda: mc.write_report(model, frame, f"{folder}/report.html"))[0]
    return [*cells, str(len(model.state.inducing)), f"{report:.1f}"]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", type=int, default=len(CASES), help="run only the first few")
    args = parser.parse_args()
    columns = "seconds", "MB", "ARI", "noise (4)", "inducing points", "seconds for the report"
    common.header("cohort", "days", *columns)
    for size, length, days in CASES[: args.cases]:
        cells = common.isolated(one_fit, size, length, days, args.device)
        common.line(f"{size} x {length:,}", days, *cells)


if __name__ == "__main__":
    main()
