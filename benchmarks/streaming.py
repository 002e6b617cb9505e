"""A million individuals from a DataLoader, beside a full fit on 20,000 of them."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import common
import numpy as np
import pandas as pd
from memory import peak_mb
from torch.utils.data import DataLoader, IterableDataset

import magmaclust_torch as mc

POINTS, BATCH, FULL, HELD_OUT = 10, 2000, 20_000, 5000


class Stream(IterableDataset):
    """Yields frames of whole individuals from a file of (input, output) pairs."""

    def __init__(self, path: Path, start: int, stop: int, size: int) -> None:
        self.path, self.starts, self.size = path, range(start, stop, size), size

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for start in self.starts:
            values = np.fromfile(
                self.path, count=2 * POINTS * self.size, offset=16 * POINTS * start
            )
            ids = np.arange(start, start + self.size).repeat(POINTS)
            yield pd.DataFrame({"ID": ids, "Input": values[::2], "Output": values[1::2]})


def write(path: Path, size: int) -> None:
    frame = mc.simulate(size + HELD_OUT, n_points=POINTS, grid_size=None)
    np.ascontiguousarray(frame[["Input", "Output"]]).tofile(path)


def train(path: Path, size: int, streamed: bool, device: str) -> list[str]:
    def stream() -> mc.MagmaClust:
        model = mc.MagmaClust().to(device)
        for batch in DataLoader(Stream(path, 0, size, BATCH), collate_fn=mc.collate):
            model.partial_fit(batch, n_total=size)
        return model

    def full() -> mc.MagmaClust:
        return common.fit(next(iter(Stream(path, 0, FULL, FULL))), device)

    seconds, model = common.timed(stream if streamed else full)
    (new,) = Stream(path, size, size + HELD_OUT, HELD_OUT)
    nlpd = common.scores(model, common.with_roles(new, 0, 6))["nlpd"].mean()
    return [f"{seconds:.1f}", f"{peak_mb():.0f}", f"{nlpd:.4f}"]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=1_000_000)
    args = parser.parse_args()
    common.header("method", "seconds", "MB", "held-out NLPD")
    with tempfile.TemporaryDirectory() as folder:
        common.isolated(write, path := Path(folder, "cohort.bin"), args.size)
        common.line(
            f"`fit` on {FULL:,}", *common.isolated(train, path, args.size, False, args.device)
        )
        common.line(
            f"`partial_fit` on {args.size:,}",
            *common.isolated(train, path, args.size, True, args.device),
        )


if __name__ == "__main__":
    main()
