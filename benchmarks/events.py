"""Joint models of curves and events: against JM, in simulations, as forecasts, and at scale."""

import subprocess
import warnings
from argparse import Namespace
from unittest.mock import patch

import common
import numpy as np
import pandas as pd
from joint_models import ASSOCIATION, END, JM, LOG_RATIO, like_jm, simulate, true_means
from peers.risk import brier

import magmaclust_torch as mc
from magmaclust_torch.model import standard_errors

COXPH = """
a <- commandArgs(TRUE); d <- read.csv(a[1]); d <- d[!duplicated(d$ID), ]
d[] <- lapply(d, function(v) if (is.character(v)) factor(v, sort(unique(v), method="radix")) else v)
f <- paste("survival::Surv(Time, Event %in% c('1', 'death')) ~", a[2])
fit <- survival::coxph(as.formula(f), d)
writeLines(sprintf("%.4f (%.4f)", coef(fit), sqrt(diag(vcov(fit)))))
"""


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


def forecasts(args: Namespace) -> None:
    def train(rows):
        chosen = mc.select_model(rows[["ID", "Input", "Output", "Time", "Event"]], event=mc.Event())
        return lambda seen, start, end: chosen.risk(seen, [end], start).set_index("ID")["Risk"]

    folder, ratios = args.data / args.folder, []
    peers = pd.read_csv(folder / "peers.csv", index_col=0)
    common.header("cohort", "ours", *peers.columns, "ratio", "seconds a search")
    for name, theirs in peers.iterrows():
        data = pd.read_csv(folder / f"{name}.csv")
        seconds, score = common.timed(lambda data=data: brier(data, train))
        ratios.append(score / theirs.min())
        common.line(name, f"{score:.4f}", *theirs, f"{ratios[-1]:.3f}", f"{seconds / 5:.0f}")
    print(f"\nGeometric mean against the best peer: {np.exp(np.log(ratios).mean()):.3f}")


def against_coxph(args: Namespace) -> None:
    """Without an association, the hazard ratios are those of a Cox model. It needs R."""
    common.header("cohort", "term", "estimate (se)", "coxph's")
    for name, (_, effects, _) in JM.items():
        table = like_jm(args.data / "events", name, association=False).coefficients()
        command = ["Rscript", "-e", COXPH, args.data / "events" / f"{name}.csv", effects]
        theirs = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        rows = table.query("part == 'event'").itertuples()
        for row, line in zip(rows, theirs.splitlines(), strict=True):
            common.line(name, row.term, f"{row.estimate:.4f} ({row.se:.4f})", line)


def scale(args: Namespace) -> None:
    """The standard errors are most of the time, so the largest cohorts go without."""

    def seconds(data: pd.DataFrame) -> str:
        model = mc.MagmaClust(2, "trend", "trend", event=mc.Event(effects="arm"))
        taken, _ = common.timed(lambda: model.fit(data))
        assert model.converged
        return f"{taken:.1f}"

    common.header("individuals", "seconds to converge", "with standard errors")
    for size in args.sizes:
        data = simulate(size)
        with patch.object(standard_errors, "finish"):
            bare = seconds(data)
        common.line(f"{size:,}", bare, seconds(data) if size <= 10_000 else "-")


def main() -> None:
    parts = {
        part.__name__: part for part in (against_jm, against_coxph, coverage, forecasts, scale)
    }
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10_000, 100_000])
    parser.add_argument("--folder", default="events", help="of the cohorts for `forecasts`")
    parser.add_argument("--only", choices=parts)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in [args.only] if args.only else parts:
        parts[name](args)


if __name__ == "__main__":
    main()
