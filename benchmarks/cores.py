"""What a second core gives, what a busy neighbour costs, and how long the command takes."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import common
import numpy as np
import pandas as pd
import torch

import magmaclust_torch as mc

RUNS = 5


@contextmanager
def busy_neighbour() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def alternately(*calls: Callable[[], object]) -> np.ndarray:
    """Return each call's median time. Taking turns spreads the machine's moods over all."""
    return np.median([[common.timed(call)[0] for call in calls] for _ in range(RUNS)], axis=0)


def threads(frame: pd.DataFrame, device: str) -> np.ndarray:
    default = torch.get_num_threads()

    def fit(count: int) -> None:
        torch.set_num_threads(count)
        common.fit(frame, device)

    return alternately(lambda: fit(1), lambda: fit(default))


def command() -> np.ndarray:
    def python(*words: str | Path) -> None:
        subprocess.run([sys.executable, *words], check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        mc.simulate(seed=5).to_csv(data := Path(folder, "data.csv"), index=False)
        return alternately(
            lambda: python("-c", "import torch, gpytorch"),
            lambda: python("-m", "magmaclust_torch", "fit", data, "--out", folder, "--force"),
        )


def main() -> None:
    args = common.parser(__doc__).parse_args()
    women = common.rows(pd.read_csv(args.data / "swimmers_women.csv"), "train")
    common.header("cohort", "one thread", "default threads", "speed-up")
    for name, frame, setting in (
        ("women swimmers", women, nullcontext),
        ("women swimmers, beside a busy process", women, busy_neighbour),
        ("1,000 x 30", mc.simulate(1000), nullcontext),
        ("100,000 x 20", mc.simulate(100_000, n_points=20), nullcontext),
    ):
        with setting():
            one, default = threads(frame, args.device)
        common.line(name, f"{one:.2f} s", f"{default:.2f} s", f"{one / default:.2f}")
    imports, whole = command()
    print(
        f"\n`magmaclust fit` takes {whole:.1f} s, and importing torch and GPyTorch {imports:.1f} s."
    )


if __name__ == "__main__":
    main()
