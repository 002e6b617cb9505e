"""Progress bars."""

from __future__ import annotations

from typing import Any, Literal

from tqdm.auto import tqdm

Progress = bool | Literal["auto"]


def progress_bar(progress: Progress, **options: Any) -> tqdm:
    """Return a bar on stderr; with "auto", only in a terminal or notebook, after a second."""
    automatic = progress == "auto"
    return tqdm(
        disable=None if automatic else not progress, delay=automatic, leave=not automatic, **options
    )
