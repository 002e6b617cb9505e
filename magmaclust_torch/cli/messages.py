"""The library's messages name its arguments; here the user has flags."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Sequence

_SAME_NAME = re.compile(
    "decimal|encoding|id|inducing|individual_kernel|level|max_iter|mean_kernel|noise_variance|"
    "output|output_id|seed|sep|sheet|tol|wide|at|censored|likelihood|limits|transform|where|"
    "na_values|membership|effects|cluster_effects|weights|labels|individual_scale|nested_in|"
    "reference|exponentiate|since|no_event|n_jobs"
)
_FLAGS = {
    "dayfirst": "--dayfirst or --monthfirst",
    "inputs": "--input",
    "n_clusters": "--clusters",
    "select_n_clusters": "--clusters auto",
}


def tell(kind: str, message: object) -> int:
    """Print one line on stderr, and return the status of a failure."""
    print(f"magmaclust: {kind}: {in_flags(message)}", file=sys.stderr)
    return 2


def in_flags(message: object) -> str:
    text = re.sub(r"`(\w+)`", _as_flag, " ".join(str(message).split()))
    text = re.sub(r'(likelihood|transform|wide)="(\w+)"', r"--\1 \2", text)
    text = text.replace("header=False", "--no-header")
    return re.sub(
        r"limits=\((\w+), (\w+)\)", lambda m: f"--limits {m[1]}:{m[2]}".replace("None", ""), text
    )


def with_proposal(error: Exception, words: Sequence[str]) -> str:
    """Return an error's text, with the command that would probably work if it guessed one."""
    if not (guess := getattr(error, "guess", None)):
        return str(error)
    kept = list(words)
    flags: list[str] = []
    for name, value in guess.items():
        flag = {"inputs": "--input", "header": "--no-header"}.get(name, f"--{name}")
        if name != "wide" and flag in kept[:-1]:
            if (
                re.search(f"no column {re.escape(repr(kept[kept.index(flag) + 1]))}", str(error))
                is None
            ):
                continue  # The user's own choice stands.
            del kept[kept.index(flag) : kept.index(flag) + 2]
        flags += [flag] if isinstance(value, bool) else [flag, value]
    kept = [word for word in kept if word != "--wide" or "wide" not in guess]
    command = shlex.join(["magmaclust", *kept, *flags])
    return f"{str(error).rpartition(' Try ')[0] or error} This will probably work: {command}"


def _as_flag(match: re.Match[str]) -> str:
    name = match[1]
    return (
        f"--{name.replace('_', '-')}" if _SAME_NAME.fullmatch(name) else _FLAGS.get(name, match[0])
    )
