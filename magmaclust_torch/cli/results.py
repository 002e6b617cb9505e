"""Writing results: all or none, never over others, and safe to open in a spreadsheet."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd


def check_free(folder: Path, names: Sequence[str], force: bool) -> None:
    """Refuse, before any work is done, results that could not be written."""
    nearest = _nearest_existing(folder)
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file, not a folder. Choose another --out.")
    if not os.access(nearest, os.W_OK):
        raise PermissionError(
            errno.EACCES, "No permission to write there; choose another --out", str(nearest)
        )
    for path in (folder / name for name in names):
        if path.is_dir():
            raise ValueError(f"{path} is a folder, not a file. Choose another --out.")
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Choose another --out, or replace it with --force.")


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `folder` once all are written."""
    with tempfile.TemporaryDirectory(
        prefix=".magmaclust-", dir=_nearest_existing(folder)
    ) as scratch:
        yield Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for path in list(Path(scratch).iterdir()):
            path.replace(folder / path.name)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    """Write a frame in which no text can run as a spreadsheet formula."""
    columns = [
        column if column.dtype.kind in "biufmM" else column.map(_as_text)
        for _, column in frame.items()
    ]
    safe = pd.concat(columns, axis=1).set_axis([_as_text(name) for name in frame.columns], axis=1)
    text = safe.to_csv(index=False, lineterminator="\n")
    # Excel reads UTF-8 only if it is marked, and plain ASCII is better left unmarked.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip("'").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{value}" if risky else value


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
