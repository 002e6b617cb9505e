"""Joint models of curves and events: against JM, in simulations, as forecasts, and at scale."""

import warnings
from argparse import Namespace

import common
import numpy as np
import pandas as pd
from joint_models import ASSOCIATION, END, JM, LOG_RATIO, like_jm, simulate, true_means

import magmaclust_torch as mc
from magmaclust_torch.data.cohort import as_panel
from magmaclust_torch.data.covariates.follow_up import FollowUp
from magmaclust_torch.diagnostics.survival import Landmark


def against_jm(args: Namespace) -> None:
    like_jm(args.data / "events", "cd4")
    common.header("cohort", "seconds", "term", "estimate (se)", "JM's")
    for name, (*_, theirs) in JM.items():
        seconds, model = common.timed(lambda name=name: like_jm(args.data / "events", name))
        rows = model.coefficients().query("part == 'event'").itertuples()
        for row, (estimate, se) in zip(rows, theirs, strict=True):
            ours = f"{row.estimate:.4g} ({row.se:.3g})"
            common.line(name, f"{seconds:.1f}", row.term, ours, f"{estimate} ({se})")


def one_study(seed, is_delayed):
    warnings.simplefilter("ignore")
    data, row = simulate(seed=seed, is_delayed=is_delayed), []
    event = mc.Event(entry="Entry" if is_delayed else None, effects="arm")
    for option in (None, event):
        model = mc.MagmaClust(2, "trend", "trend", event=option).fit(data, n_init=1)
        means = model.mean_processes([0.0, END]).mean.numpy()
        row.append((means[means[:, 0].argsort(), 1] - true_means(END)).mean())
    table = model.coefficients().query("cause == 1").set_index("term").loc[["association", "arm"]]
    truth = [ASSOCIATION, LOG_RATIO]
    return [*row, *((table["lower"] < truth) & (truth < table["upper"])), *table["estimate"]]


def coverage(args: Namespace) -> None:
    columns = "late bias without", "with the event", "association covered", "hazard ratio covered"
    common.header("study", *columns, "association", "log hazard ratio")
    for name, is_delayed in (("dropout", False), ("delayed entry, two causes", True)):
        table = common.over(one_study, range(args.seeds), is_delayed).T
        shares = (f"{values.mean():.1%}" for values in table[2:4])
        common.line(name, *map(common.mean_se, table[:2]), *shares, *map(common.mean_se, table[4:]))


def fold_risks(item, folder):
    """Return one fold's held-out risks in three windows between quantiles of the events' times."""
    warnings.simplefilter("ignore")
    name, fold = item
    data, people, windows = _risk_study(folder, name)
    is_new = data["ID"].isin(people.index[fold::5])
    chosen = mc.select_model(data[~is_new], event=mc.Event(), progress=False)
    risks = pd.DataFrame(index=people.index, columns=range(3), dtype=float)
    for column, (start, end) in enumerate(windows):
        seen = data[is_new & (data["Input"] <= start) & (data["Time"] > start)]
        risks[column] = chosen.risk(seen, [end], start).set_index("ID")["Risk"]
    return risks.fillna(0).to_numpy().tolist()


def _risk_study(folder, name):
    data = pd.read_csv(folder / f"{name}.csv").query("Input <= Time")
    data["Event"] = ~data["Event"].astype(str).isin(["0", "none"])
    people = data.groupby("ID")[["Time", "Event"]].first()
    ends = people.loc[people["Event"], "Time"].quantile([0.2, 0.4, 0.6, 0.8, 0.95]).to_numpy()
    return (
        data[["ID", "Input", "Output", "Time", "Event"]],
        people,
        list(zip(ends, ends[2:], strict=False)),
    )


def forecasts(args: Namespace) -> None:
    folder, ratios = args.data / "events", []
    peers = pd.read_csv(folder / "peers.csv", index_col=0)
    common.header("cohort", "ours", *peers.columns)
    for name, theirs in peers.iterrows():
        data, people, windows = _risk_study(folder, name)
        risks = common.over(fold_risks, [(name, fold) for fold in range(5)], folder).sum(0)
        follow_up = FollowUp(
            np.zeros(len(people)), people["Time"].to_numpy(), people["Event"].to_numpy() - 1
        )
        landmarks = [Landmark.of(as_panel(data), follow_up, *window) for window in windows]
        scores = [
            mark.scores(risks[people.index.get_indexer(mark.observed.ids), column])[0]
            for column, mark in enumerate(landmarks)
        ]
        ratios.append(np.mean(scores) / theirs.min())
        common.line(name, f"{np.mean(scores):.4f}", *theirs)
    print(f"\nGeometric mean against the best peer: {np.exp(np.log(ratios).mean()):.3f}")


def scale(args: Namespace) -> None:
    common.header("individuals", "seconds for the start and three iterations")
    for size in args.sizes:
        data, model = simulate(size), mc.MagmaClust(2, "trend", "trend", event=mc.Event())
        seconds, _ = common.timed(lambda d=data, m=model: m.fit(d, max_iter=3, tol=0, n_init=1))
        common.line(f"{size:,}", f"{seconds:.1f}")


def main() -> None:
    parts = {part.__name__: part for part in (against_jm, coverage, forecasts, scale)}
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
