"""Time a fit beside mimosa-ml: each in its own process, float64, one start, to its convergence."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import common
import pandas as pd
from memory import peak_mb
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc

HERE = Path(__file__).resolve().parent
PEER = "mimosa-ml==0.5.0a0"


def ours(path: Path, n_clusters: int, runs: int, device: str) -> dict:
    frame = pd.read_csv(path, dtype={"ID": str})
    training = common.rows(frame, "train")

    def fit() -> mc.MagmaClust:
        return common.fit(training, device, n_clusters, n_init=1)

    first, (seconds, model) = common.timed(fit)[0], common.timed(fit, runs)
    result = {"first": first, "seconds": seconds, "peak_mb": peak_mb()}
    labels = model.memberships().idxmax(axis=1).to_dict()
    return result | {"nlpd": common.scores(model, frame)["nlpd"].mean(), "labels": labels}


def theirs(python: Path, path: Path, n_clusters: int, runs: int, *options: str) -> dict:
    # One BLAS thread makes it several times faster, and on two cores it deadlocks without NPROC.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "NPROC": "8"}
    command = [python, HERE / "peer.py", path, str(n_clusters), "--runs", str(runs), *options]
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def peer_python(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PEER], check=True)
    return python


def cells(results: list[dict], frames: list[pd.DataFrame]) -> tuple[float, list[str]]:
    """Return the median time over the sets of a case, and the cells that describe it."""
    table, ari = pd.DataFrame(results), "-"
    if "Cluster" in frames[0]:
        truths = [
            common.rows(f, "train").groupby("ID")["Cluster"].first().rename(str) for f in frames
        ]
        pairs = zip(truths, table["labels"], strict=True)
        agreements = [adjusted_rand_score(t, t.index.map(found)) for t, found in pairs]
        ari = f"{sum(agreements) / len(agreements):.2f}"
    seconds = table["seconds"].median()
    time = f"{seconds:.3g} ({table['first'].median():.2g})"
    return seconds, [time, f"{table['peak_mb'].max():.0f}", ari, f"{table['nlpd'].mean():.3f}"]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--peer", type=Path, default=HERE / ".peer", help="its virtual environment")
    parser.add_argument(
        "--runs", type=int, default=3, help="of each slow case; 3 times as many of the others"
    )
    parser.add_argument("--only", default="", help="run the cases with this in their name")
    args = parser.parse_args()
    python = peer_python(args.peer)

    def real(name: str) -> list[pd.DataFrame]:
        return [pd.read_csv(args.data / f"{name}.csv")]

    (sets,) = real("paper_simulations")
    cases = [  # Name, data sets, clusters, whether it is slow, and the peer's options.
        ("weight", real("weight"), 3, False, ()),
        (
            "50 x 30, common grid",
            [common.with_roles(mc.simulate(250, common_grid=True), 50, 20)],
            3,
            False,
            (),
        ),
        ("paper's sets 1 to 8", [sets[sets["Dataset"] == j] for j in range(1, 9)], 3, True, ()),
        ("1,000 x 30 of 200", [common.with_roles(mc.simulate(1200), 1000, 20)], 3, True, ()),
        ("swimmers, women", real("swimmers_women"), 3, True, ()),
        ("women, peer on 64 points", real("swimmers_women"), 3, True, ("--grid", "64")),
        ("CO2, 5 clusters", real("co2"), 5, True, ()),
        ("CO2, 1 cluster", real("co2"), 1, True, ()),
    ]
    columns = ("s (first call)", "MB", "ARI", "NLPD")
    common.header(
        "case", *(f"{who} {name}" for who in ("our", "peer's") for name in columns), "speed-up"
    )
    for name, frames, n_clusters, slow, options in (case for case in cases if args.only in case[0]):
        runs, mine, peers = args.runs * (1 if slow else 3), [], []
        for frame in frames:
            with tempfile.TemporaryDirectory() as folder:
                frame.to_csv(path := Path(folder, "case.csv"), index=False)
                mine.append(common.isolated(ours, path, n_clusters, runs, args.device))
                peers.append(theirs(python, path, n_clusters, runs, *options))
        (our_time, left), (their_time, right) = cells(mine, frames), cells(peers, frames)
        common.line(name, *left, *right, f"{their_time / our_time:.1f}x")


if __name__ == "__main__":
    main()
