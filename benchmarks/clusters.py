"""How often `select_n_clusters` is right, how long it takes, and what it finds in real cohorts."""

import warnings
from argparse import Namespace

import common
import numpy as np
import pandas as pd
import scenarios
from diagnostics import strangers
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc


def choose(frame: pd.DataFrame, device: str) -> tuple[float, mc.Selection]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return common.timed(lambda: mc.select_n_clusters(frame, device=device, progress=False))


def one_set(seed: int, name: str, device: str) -> list[float]:
    is_ordinary = name in scenarios.ONE + scenarios.SEVERAL
    frame = (scenarios.make if is_ordinary else scenarios.make_more)(name, seed)
    seconds, result = choose(frame, device)
    truth = frame.groupby("ID")["Cluster"].first()
    agreement = adjusted_rand_score(truth, result.best.memberships().idxmax(axis=1))
    return [truth.nunique(), result.best.n_clusters, agreement, seconds]


def table(names: list[str], seeds: range, device: str) -> None:
    common.header("cohort", "true K", "right", "otherwise", "ARI", "seconds")
    results = []
    for name in names:
        results.append(common.over(one_set, seeds, name, device))
        true, found, agreement, seconds = results[-1].T
        wrong = ", ".join(f"{count:.0f}" for count in found[found != true])
        right = f"{(found == true).sum()} of {len(seeds)}"
        common.line(
            name, int(true[0]), right, wrong, f"{agreement.mean():.2f}", f"{np.median(seconds):.0f}"
        )
    true, found, _, seconds = np.concatenate(results).T
    hits = found == true
    print(
        f"\nRight on {hits.sum()} of {len(true)}, and on {hits[true == 1].sum()} of the "
        f"{(true == 1).sum()} without clusters; median {np.median(seconds):.1f} s a core."
    )


def ordinary(args: Namespace) -> None:
    table(scenarios.ONE + scenarios.SEVERAL, range(args.seeds), args.device)


def harder(args: Namespace) -> None:
    table(scenarios.MORE_ONE + scenarios.MORE_SEVERAL, range(args.seeds), args.device)


def speed(args: Namespace) -> None:
    """Time one search at a time, as a user would run it."""
    names = scenarios.ONE + scenarios.SEVERAL
    seconds = [one_set(0, name, args.device)[-1] for name in names]
    print(f"\nMedian {np.median(seconds):.1f} s, from {min(seconds):.1f} to {max(seconds):.1f}.")


def real_row(item: tuple[str, pd.DataFrame], device: str) -> list[str]:
    name, frame = item
    training, new = common.rows(frame, "train"), common.rows(frame, "observed")
    seconds, result = choose(training, device)
    row = result.table[result.table["best"]].iloc[0]
    options = [row[key] for key in ("individual_kernel", "transform", "likelihood", "limits")]
    options += ["own spreads"] * (row["individual_params"] == "cluster")
    highest = result.table.loc[result.table["vbic"].idxmax(), "n_clusters"]
    warned = f"{strangers(result.best, new)} of {new['ID'].nunique()}"
    described = ", ".join(str(option) for option in options if pd.notna(option))
    return [name, str(row["n_clusters"]), str(highest), described, warned, f"{seconds:.0f}"]


def real(args: Namespace) -> None:
    common.header("cohort", "K", "highest VBIC at", "model", "new ones warned of", "seconds")
    for row in common.over(real_row, common.real_cohorts(args.data).items(), args.device):
        common.line(*row)


def main() -> None:
    parts = {part.__name__: part for part in (ordinary, harder, speed, real)}
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
