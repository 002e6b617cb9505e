"""Writing results: all or none, never over others, and safe to open in a spreadsheet."""

from __future__ import annotations

import errno
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from ..report.pictures import Drawing, figure, save
from ..runtime.extras import require
from ..runtime.writing import clear_abandoned, locked, replace_file, scratch_folder

_NOT_TABLES = re.compile(
    r"\.(xls[bm]?|ods|dta|sav|sas7bdat|xpt|rds|rda(ta)?|json|html|pt|gz|zip|png|svg|pdf)"
)


def check_table(path: Path) -> None:
    """Refuse a name that promises a format which cannot be written."""
    if _NOT_TABLES.fullmatch(suffix := path.suffix.lower()):
        raise ValueError(
            f"A table cannot be written as {suffix}. End --out in .csv, .tsv, .xlsx or .parquet."
        )
    if suffix in (".xlsx", ".parquet"):
        require(
            *{".xlsx": ("openpyxl", "xlsx"), ".parquet": ("pyarrow", "parquet")}[suffix],
            f"Writing {suffix}",
        )


def check_free(folder: Path, names: Sequence[str], force: bool, inputs: Sequence[Any] = ()) -> None:
    """Refuse, before any work is done, results that cannot be written or are `inputs`."""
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
        if path.exists() and any(
            source and os.path.exists(source) and path.samefile(source) for source in inputs
        ):
            raise ValueError(
                f"{path} is an input of this command, which nothing replaces. Choose another --out."
            )
        if path.exists() and not force:
            raise ValueError(f"{path} exists. Choose another --out, or replace it with --force.")


@contextmanager
def staged(folder: Path, force: bool, results: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move to `folder` once all are written.

    Any other of the `results` there is then an earlier run's, and is removed.
    """
    with scratch_folder(_nearest_existing(folder)) as scratch:
        yield scratch
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):  # Another run may have finished since this one began.
            names = [path.name for path in scratch.iterdir()]
            check_free(folder, [*names, *results], force)
            for name in names:
                replace_file(scratch / name, folder / name)
            for name in set(results) - set(names):
                (folder / name).unlink(missing_ok=True)
    if results:  # A run that was killed before it made the folder has left its scratch beside it.
        with locked(parent := folder.absolute().parent):
            clear_abandoned(parent)


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write a frame in the format that the name says. No text in it can run as a formula."""
    if (suffix := path.suffix.lower()) == ".parquet":
        frame.rename(columns=str).to_parquet(path, index=False)
        return
    columns = [
        column if column.dtype.kind in "biufmM" else column.map(_as_text)
        for _, column in frame.items()
    ]
    safe = pd.concat(columns, axis=1).set_axis([_as_text(name) for name in frame.columns], axis=1)
    if suffix == ".xlsx":  # A workbook has no time zones.
        zoned = safe.select_dtypes("datetimetz")
        safe = safe.apply(lambda c: c.astype(str) if c.map(_is_too_long).any() else c)
        with pd.ExcelWriter(buffer := io.BytesIO(), engine="openpyxl") as writer:
            safe.astype(dict.fromkeys(zoned, str)).to_excel(writer, index=False)
            for cell in (cell for row in writer.book.active for cell in row):
                if cell.data_type == "e":  # Text such as #N/A.
                    cell.data_type = "s"
        path.write_bytes(buffer.getvalue())
        return
    text = safe.to_csv(
        index=False, lineterminator="\n", sep="\t" if suffix in (".tsv", ".tab") else ","
    )
    # Excel reads UTF-8 only if it is marked, and plain ASCII is better left unmarked.
    path.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _is_too_long(value: Any) -> bool:
    """A workbook keeps 15 digits of a number, so longer IDs would merge."""
    return isinstance(value, Integral) and abs(int(value)) >= 10**15


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip("'").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    )
    return f"'{value}" if risky else value


def _nearest_existing(folder: Path) -> Path:
    return next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())


def check_picture(path: Path, flag: str) -> None:
    """Refuse a name in which no picture can be written."""
    if path.suffix.lower() not in (
        "",
        ".png",
        ".svg",
        ".pdf",
        ".jpg",
        ".jpeg",
        ".eps",
        ".tif",
        ".tiff",
        ".webp",
    ):
        raise ValueError(
            f"A picture cannot be written as {path.suffix}. End {flag} in .png, .svg or .pdf."
        )


def draw(path: Path, drawings: Sequence[Drawing], size: tuple[float, float] = (6, 4.5)) -> bool:
    """Save the drawings as one picture, if matplotlib is there."""
    try:
        made = figure(drawings, (8, 4.5) if len(drawings) == 1 else size)
    except ImportError as error:
        note(f"No picture was made. {error}")
        return False
    save(made, path, path.suffix[1:].lower() or "png", 120)
    return True


def note(text: str, quiet: bool = False) -> None:
    if not quiet:
        print(text, file=sys.stderr)


def membership_frame(memberships: pd.DataFrame) -> pd.DataFrame:
    """Return the IDs, the likeliest clusters and the probabilities."""
    memberships.insert(0, "Cluster", memberships.to_numpy().argmax(1))
    return memberships.reset_index(allow_duplicates=True)
