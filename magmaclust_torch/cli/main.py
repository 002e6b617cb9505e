"""Running a command: its messages and its exit status."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from types import ModuleType

from .arguments import parse
from .messages import tell, with_proposal

_SHORTER = (
    " A search is shorter the more you fix: try --likelihood gaussian --transform none "
    "--individual-kernel trend, or give a number to --clusters."
)
_YOUNG_OBJECTS = 100_000  # Between two collections; Python's own 700 is for small programs.


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        commands = _commands(is_own_process=argv is None)

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            getattr(commands, arguments.command.replace("-", "_"))(arguments)
        for item in caught:
            tell("warning", item.message)
    except BrokenPipeError:  # The reader has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        return tell("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, ImportError, MemoryError) as error:
        return tell("error", with_proposal(error, arguments.words) or "There is not enough memory.")
    except KeyboardInterrupt:
        is_search = vars(arguments).get("auto") or vars(arguments).get("clusters") == "auto"
        print("magmaclust: interrupted." + _SHORTER * bool(is_search), file=sys.stderr)
        return 130
    return 0


def _commands(is_own_process: bool) -> ModuleType:
    """Import the commands. Collecting garbage among all those modules would take a second."""
    if is_own_process:
        gc.set_threshold(_YOUNG_OBJECTS)
    from . import commands

    if is_own_process:
        gc.freeze()
    return commands
