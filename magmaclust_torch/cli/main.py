"""Arguments and exit statuses. Nothing heavy is imported here, so `--help` answers at once."""

from __future__ import annotations

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__

# The library's errors name its arguments; here the user has flags.
_SAME_NAME = re.compile(
    "decimal|encoding|id|inducing|individual_kernel|level|max_iter|mean_kernel|noise_variance|"
    "output|output_id|seed|sep|sheet|tol|wide|at|censored|likelihood|limits|transform"
)
_FLAGS = {
    "dayfirst": "--dayfirst or --monthfirst",
    "inputs": "--input",
    "n_clusters": "--clusters",
    "select_n_clusters": "--clusters auto",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"magmaclust: error: {message}. See `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for flag in ("--at", "--limits"):  # So that a range may begin with a minus sign.
        while flag in words[:-1]:
            place = words.index(flag)
            words[place : place + 2] = [f"{flag}={words[place + 1]}"]
    arguments = _parser().parse_args(words)
    try:
        from . import commands

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
        for item in caught:
            _tell("warning", item.message)
    except BrokenPipeError:  # The reader has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return _tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, ImportError, MemoryError) as error:
        return _tell("error", error if str(error) else "There is not enough memory.")
    except KeyboardInterrupt:
        print("magmaclust: interrupted.", file=sys.stderr)
        return 130
    return 0


def _tell(kind: str, message: object) -> int:
    text = re.sub(r"`(\w+)`", _as_flag, " ".join(str(message).split()))
    text = re.sub(r'(likelihood|transform)="(\w+)"', r"--\1 \2", text)
    text = re.sub(
        r"limits=\((\w+), (\w+)\)", lambda m: f"--limits {m[1]}:{m[2]}".replace("None", ""), text
    )
    print(f"magmaclust: {kind}: {text}", file=sys.stderr)
    return 2


def _as_flag(match: re.Match[str]) -> str:
    name = match[1]
    return (
        f"--{name.replace('_', '-')}" if _SAME_NAME.fullmatch(name) else _FLAGS.get(name, match[0])
    )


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

    fit = commands.add_parser(
        "fit",
        help="fit a model to a file",
        description="Fit a model, write it with its memberships, mean processes and picture, and "
        "print its summary.",
    )
    fit.add_argument("data", metavar="DATA", help="a CSV, TSV, Parquet or xlsx file")
    fit.add_argument("--out", metavar="DIR", required=True, help="the folder for the results")
    model = fit.add_argument_group("model")
    model.add_argument(
        "--clusters",
        type=_count_or("auto"),
        metavar="K",
        help="a number (default 3), or auto to choose it with whatever else is not given",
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
        choices=("gaussian", "student", "poisson", "negative_binomial", "bernoulli", "ordinal"),
        help="the law of an observation (default gaussian); repeat to give each output its own",
    )
    model.add_argument(
        "--transform",
        action="append",
        choices=("none", "log", "sqrt", "logit", "learnt"),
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
    _add_shared(fit, "ID, Input and Output")

    predict = commands.add_parser(
        "predict", help="forecast new individuals", description="Forecast the individuals in DATA."
    )
    predict.add_argument("model", metavar="MODEL", help="the model.pt that fit wrote")
    predict.add_argument("data", metavar="DATA", help="what has been observed of them")
    predict.add_argument(
        "--at",
        required=True,
        help="START:STOP:STEP, as in 10:20:0.5 or 2024-01-01:2024-06-30:7D; a list, as in 12,15; "
        "or a file of inputs",
    )
    predict.add_argument("--out", metavar="FILE", required=True, help="the CSV file to write")
    predict.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default 0.95)"
    )
    predict.add_argument("--by-cluster", action="store_true", help="write a row for each cluster")
    _add_shared(predict, "those of the fit")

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
    return parser


def _add_shared(parser: argparse.ArgumentParser, defaults: str) -> None:
    parser.add_argument("--force", action="store_true", help="replace results that exist")
    parser.add_argument("--device", default="cpu", help="such as cuda (default cpu)")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    columns = parser.add_argument_group(f"columns (by default {defaults})")
    columns.add_argument("--id", metavar="NAME", help="identifies the individual")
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
        "--wide", action="store_true", help="a row for each individual, a column for each time"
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
