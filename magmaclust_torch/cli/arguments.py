"""The commands and their flags. Nothing heavy is imported here, so `--help` answers at once."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__

_TABLE = "the file to write: CSV, TSV, xlsx or Parquet, by its name"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"magmaclust: error: {message}. See `{self.prog} --help`.\n")


def parse(tokens: Sequence[str]) -> argparse.Namespace:
    """Return the arguments, with the `words` that were typed."""
    words = list(tokens)
    for flag in (
        "--at",
        "--since",
        "--limits",
        "--na-values",
    ):  # So that a value may begin with a minus sign.
        while flag in words[:-1]:
            place = words.index(flag)
            words[place : place + 2] = [f"{flag}={words[place + 1]}"]
    # An optional value would swallow a file's name after a plain --wide.
    text = re.sub(r"--wide[\0=]columns(?=\0|$)", "--wide-columns", "\0".join(words))
    return _parser().parse_args(
        text.split("\0") if words else [], argparse.Namespace(words=list(tokens))
    )


def _condition(text: str) -> tuple[str, bool, str]:
    if (match := re.fullmatch(r"(.+?)(!=|==?)(.*)", text)) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=VALUE or COLUMN!=VALUE")
    return match[1].strip(), match[2] != "!=", match[3].strip()


def _count_or(*words: str) -> Any:
    def convert(text: str) -> int | str:
        if text in words:
            return text
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a count of at least 1, or {' or '.join(words)}"
            )
        return int(text)

    return convert


def _limits(text: str) -> tuple[float | None, ...]:
    try:
        low, high = (float(end) if end.strip() else None for end in re.split("[:,]", text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, as in 0:30 or 0:") from None
    return low, high


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="magmaclust", description="Cluster short, irregular series and forecast new ones."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    for add in (_add_fit, _add_predict, _add_risk, _add_classify, _add_evaluate, _add_checks):
        add(commands)
    return parser


def _add_fit(commands: Any) -> None:
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file, and write a report",
        description="Fit a model. Write it with a report, its memberships, mean curves and "
        "picture, and print its summary.",
    )
    fit.add_argument(
        "data",
        metavar="DATA",
        help="a text table, a workbook, or a file of Parquet, Stata, SPSS, SAS or R",
    )
    fit.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
    fit.add_argument(
        "--figures", choices=("png", "svg", "pdf"), default="png", help="the picture's format"
    )
    model = fit.add_argument_group("model")
    model.add_argument(
        "--clusters",
        "--cluster",
        type=_count_or("auto", "descriptive"),
        metavar="K",
        help="a number (default 3), or auto to choose it with whatever else is not given",
    )
    model.add_argument(
        "--search",
        metavar="MODEL",
        help="fit nothing, but take from the model.pt of an earlier search the row that --clusters "
        "names, or its descriptive model",
    )
    model.add_argument(
        "--from",
        dest="earlier",
        metavar="MODEL",
        help="refit the model.pt of an earlier run to DATA, which has the earlier rows and the new "
        "ones; the clusters keep their numbers",
    )
    model.add_argument(
        "--auto", action="store_true", help="choose whatever is not given here by cross-validation"
    )
    model.add_argument(
        "--holdout",
        choices=("last", "random"),
        default="last",
        help="with --auto: aim at forecasting (default) or at gap filling",
    )
    model.add_argument(
        "--mean-kernel", metavar="FORMULA", help="such as 'rbf + periodic' (default rbf)"
    )
    model.add_argument(
        "--individual-kernel", metavar="FORMULA", help="such as 'rbf + matern12' (default rbf)"
    )
    model.add_argument(
        "--likelihood",
        action="append",
        choices=(
            "gaussian",
            "student",
            "poisson",
            "negative_binomial",
            "zero_inflated_poisson",
            "zero_inflated_negative_binomial",
            "bernoulli",
            "ordinal",
        ),
        help="the law of an observation (default gaussian); repeat to give each output its own",
    )
    model.add_argument(
        "--transform",
        action="append",
        choices=("none", "log", "sqrt", "logit", "learnt", "quantile"),
        help="the scale on which to model the output; likewise",
    )
    model.add_argument(
        "--limits",
        action="append",
        type=_limits,
        metavar="LOW:HIGH",
        help="the output's floor and ceiling, as in 0:30 or 0: for a floor alone; likewise",
    )
    model.add_argument("--mean-params", choices=("shared", "cluster"), help="default shared")
    model.add_argument(
        "--individual-params",
        choices=("shared", "individual", "integrated", "cluster"),
        help="default shared",
    )
    model.add_argument(
        "--inducing",
        type=_count_or("auto", "exact"),
        metavar="N",
        help="a count, auto (default) or exact",
    )
    model.add_argument(
        "--max-iter", type=int, metavar="N", help="the most iterations (default 100)"
    )
    model.add_argument(
        "--tol", type=float, help="the gain per observation at which to stop (default 1e-4)"
    )
    model.add_argument("--seed", type=int, default=0, help="default 0")
    model.add_argument(
        "--n-jobs", type=int, metavar="N", help="the processes of a search; -1 is one for each core"
    )
    model.add_argument(
        "--individual-scale",
        action="store_true",
        default=None,
        help="let some individuals vary more than others",
    )
    covariates = fit.add_argument_group("covariates")
    for flag, kind, text in (
        ("--membership", "FORMULA", "columns that predict the cluster, such as 'age + sex'"),
        ("--effects", "FORMULA", "columns that shift the output"),
        ("--cluster-effects", "FORMULA", "the same, with a coefficient for each cluster"),
        ("--weights", "NAME", "each individual's sampling weight"),
        ("--labels", "NAME", "each individual's cluster, where it is known"),
        ("--nested-in", "NAME", "each individual's centre or family, for robust standard errors"),
    ):
        covariates.add_argument(flag, metavar=kind, help=text)
    covariates.add_argument(
        "--reference", metavar="CLUSTER", default="0", help="the cluster that odds are against"
    )
    covariates.add_argument(
        "--exponentiate", action="store_true", help="write odds and rate ratios in coefficients.csv"
    )
    event = fit.add_argument_group("event")
    for flag, kind, text in (
        ("--event-time", "NAME", "when follow-up ended, on the scale of the input"),
        ("--event-status", "NAME", "why it ended: 0 or none, or else a cause"),
        ("--event-entry", "NAME", "when it began (default: the first measurement)"),
        ("--event-effects", "FORMULA", "columns that multiply the hazard"),
    ):
        event.add_argument(flag, metavar=kind, help=text)
    event.add_argument(
        "--no-event",
        metavar="VALUE",
        nargs="+",
        action="extend",
        help="the statuses that mean no event (default: 0, none, no, censored, alive and the like)",
    )
    event.add_argument(
        "--no-association", action="store_true", help="let the hazard ignore the curve's value"
    )
    _add_shared(fit, "ID, Input and Output")


def _add_predict(commands: Any) -> None:
    predict = _with_model(commands, "predict", "forecast new individuals")
    predict.add_argument(
        "--at",
        required=True,
        help="START:STOP:STEP, as in 10:20:0.5 or 2024-01-01:2024-06-30:7D; a list, as in 12,15; "
        "or a file of inputs",
    )
    predict.add_argument("--out", metavar="FILE", required=True, help=_TABLE)
    predict.add_argument("--plot", metavar="FILE", help="draw the first forecasts: PNG, SVG or PDF")
    predict.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default 0.95)"
    )
    predict.add_argument("--by-cluster", action="store_true", help="write a row for each cluster")
    for flag, kind, text in (
        ("--quantiles", "P", "add a column for each of these quantiles, such as 0.1 0.5 0.9"),
        ("--below", "VALUE", "add the probability of this value or below, at each input"),
        ("--above", "VALUE", "add the probability of more than this value, at each input"),
    ):
        predict.add_argument(
            flag, type=float, nargs="+", action="extend", default=[], metavar=kind, help=text
        )
    predict.add_argument("--curve", action="store_true", help="forecast the curve, without noise")
    predict.add_argument(
        "--slope", action="store_true", help="forecast its slope, per unit of the input"
    )
    predict.add_argument(
        "--smooth", action="store_true", help="the individuals of DATA were in the fit"
    )


def _add_risk(commands: Any) -> None:
    risk = _with_model(commands, "risk", "give new individuals' risks of the model's event")
    risk.add_argument("--at", required=True, help="the times, as for predict")
    risk.add_argument(
        "--since",
        help="the time until which all are free of events (default: the last measurement)",
    )
    risk.add_argument("--level", type=float, default=0.95, help="of the intervals (default 0.95)")
    risk.add_argument("--out", metavar="FILE", help=f"{_TABLE}; by default it is printed")


def _add_classify(commands: Any) -> None:
    classify = _with_model(
        commands, "classify", "give new individuals' probabilities of the clusters"
    )
    classify.add_argument("--out", metavar="FILE", help=f"{_TABLE}; by default it is printed")


def _add_evaluate(commands: Any) -> None:
    evaluate = _with_model(commands, "evaluate", "score the forecasts of new individuals")
    evaluate.add_argument(
        "--targets",
        metavar="FILE",
        help="what to forecast from DATA; by default 40%% of DATA itself",
    )
    evaluate.add_argument(
        "--holdout", choices=("last", "random"), default="last", help="which 40%% (default last)"
    )
    evaluate.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default 0.95)"
    )
    evaluate.add_argument("--out", metavar="FILE", help=f"for each individual's scores, {_TABLE}")


def _with_model(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=text, description=f"{text.capitalize()}.")
    parser.add_argument("model", metavar="MODEL", help="the model.pt that fit wrote")
    parser.add_argument("data", metavar="DATA", help="what has been observed of them")
    parser.add_argument(
        "--clusters",
        type=_count_or("descriptive"),
        metavar="K",
        help="after a search: use this row of its table, or its descriptive model",
    )
    _add_shared(parser, "those of the fit")
    return parser


def _add_checks(commands: Any) -> None:
    demo = commands.add_parser("demo", help="fit and forecast a simulated cohort")
    demo.add_argument("--out", metavar="FILE", help="the picture (default magmaclust-demo.png)")
    demo.add_argument("--force", action="store_true", help="replace the picture if it exists")
    demo.add_argument("--seed", type=int, default=5, help="of the cohort (default 5)")

    check = commands.add_parser(
        "check-device", help="compare a GPU's results and speed with the CPU"
    )
    check.add_argument("--device", default="cuda", help="the device (default cuda)")
    check.add_argument(
        "--individuals", type=int, default=100_000, help="in the timed fit (default 100,000)"
    )


def _add_shared(parser: argparse.ArgumentParser, defaults: str) -> None:
    parser.add_argument("--force", action="store_true", help="replace results that exist")
    parser.add_argument("--device", default="cpu", help="such as cuda (default cpu)")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    columns = parser.add_argument_group(f"columns (by default {defaults})")
    columns.add_argument(
        "--id",
        metavar="NAME",
        action="append",
        help="identifies the individual; repeat if several columns do together",
    )
    for flag, text in (
        ("--input", "an input, such as the time"),
        ("--output", "a measurement"),
        ("--noise-variance", "an output's known error variance"),
        ("--censored", "says below or above where an output is censored"),
    ):
        columns.add_argument(
            flag, metavar="NAME", action="append", help=f"{text}; repeat for several"
        )
    columns.add_argument(
        "--output-id", metavar="NAME", help="names the output, if several share one column"
    )
    columns.add_argument(
        "--wide",
        action="store_true",
        help="a column for each time; or, as --wide columns, a column for each individual",
    )
    columns.add_argument(
        "--wide-columns", action="store_const", const="columns", dest="wide", help=argparse.SUPPRESS
    )
    columns.add_argument(
        "--no-header",
        action="store_false",
        dest="header",
        help="the columns have no names: call them 1, 2, 3",
    )
    rows = parser.add_argument_group("rows")
    rows.add_argument(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="COLUMN=VALUE",
        help="keep these rows or, with !=, drop them; may be repeated",
    )
    rows.add_argument(
        "--na-values",
        action="append",
        default=[],
        metavar="CODE",
        help="a code for a missing value, such as -999; may be repeated",
    )
    rows.add_argument(
        "--since-first",
        action="store_true",
        help="measure time from each individual's first observation",
    )
    spelling = parser.add_argument_group("spelling of the file (by default detected)")
    spelling.add_argument("--encoding", help="such as cp1250")
    spelling.add_argument("--sep", help="the separator; \\t is a tab")
    spelling.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    spelling.add_argument(
        "--dayfirst", action="store_true", default=None, help="01/02 is 1 February"
    )
    spelling.add_argument(
        "--monthfirst",
        action="store_false",
        dest="dayfirst",
        default=None,
        help="01/02 is 2 January",
    )
    spelling.add_argument("--sheet", metavar="NAME", help="of a workbook")
