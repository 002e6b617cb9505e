"""Showing progress on stderr: a bar in a terminal or a notebook, and elsewhere a few lines."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Self

from tqdm.auto import tqdm

Progress = bool | Literal["auto"]

_QUIET = 30.0  # Seconds, at least, between two lines of a log within one stage.


class ProgressBar:
    """Counts the steps of a task, from `done`. With "auto" it shows nothing in a log."""

    def __init__(self, progress: Progress, task: str, unit: str, done: int = 0) -> None:
        self._task, self._unit, self._done = task, unit, done
        self._stage, self._detail, self._total = "", "", 0
        self._began = self._written = time.monotonic()
        is_notebook = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
        is_live = is_notebook or (sys.stderr is not None and sys.stderr.isatty())
        automatic = progress == "auto"
        self._writes_lines = progress is True and not is_live
        self._bar = tqdm(
            desc=task,
            unit=f" {unit}",
            initial=done,
            disable=not (progress and is_live),
            delay=automatic,
            leave=not automatic,
        )

    def stage(self, name: str, steps_left: int) -> None:
        """Begin a stage, with about so many steps left in the whole task."""
        is_new, self._stage, self._total = name != self._stage, name, self._done + steps_left
        self._bar.total = self._total
        self._bar.set_description(f"{self._task}: {name}", refresh=False)
        if is_new:
            self._write()

    def step(self, detail: str = "") -> None:
        self._done, self._detail = self._done + 1, detail
        if self._total:  # An estimate may fall short.
            self._bar.total = self._total = max(self._total, self._done)
        self._bar.set_postfix_str(detail, refresh=False)
        self._bar.update()
        # Ever more rarely, so that a long run does not flood its log.
        if time.monotonic() - self._written > max(_QUIET, (self._written - self._began) / 2):
            self._write()

    def counted(self, results: Iterable[Any]) -> Iterator[Any]:
        """Take a step for each of `results`."""
        for result in results:
            self.step()
            yield result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *details: Any) -> None:
        if error is None:
            self._stage, self._bar.total, self._total = "finished", self._done, 0
            self._write()
        self._bar.close()

    def _write(self) -> None:
        self._written = time.monotonic()
        if not self._writes_lines:
            return
        elapsed, left = self._written - self._began, self._total - self._done
        parts = [f"{self._task}: {self._stage}".removesuffix(": "), self._detail]
        if self._done:
            parts.insert(1, f"{self._unit}: {self._done} in {tqdm.format_interval(elapsed)}")
        if self._done and left > 0:
            parts.append(f"about {tqdm.format_interval(elapsed / self._done * left)} left")
        print("; ".join(filter(None, parts)), file=sys.stderr, flush=True)
