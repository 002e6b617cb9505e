"""From a file of any supported kind to its cells, with the header found and nothing converted."""

from __future__ import annotations

import csv
import gzip
import io
import itertools
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...runtime.extras import require
from .encodings import decode

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_SEARCH = 100  # Rows; no title block is longer.
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"

Row = tuple[int, list[Any]]
"""A line number and its cells."""


@dataclass(frozen=True)
class Sheet:
    """Cells, as text or as the file typed them, indexed by line number."""

    header: list[Any]
    cells: pd.DataFrame
    delimiter: str | None = None
    guessed_encoding: str | None = None

    def find(self, name: Any) -> int | None:
        """Return the position of a column, whatever its case or spacing."""
        for same in (lambda cell: cell == name, lambda cell: _key(cell) == _key(name)):
            found = [position for position, cell in enumerate(self.header) if same(cell)]
            if len(found) > 1:
                raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
            if found:
                return found[0]
        return None


def read_sheet(
    raw: bytes, wanted: Sequence[Any], encoding: str | None, sep: str | None, sheet: str | None
) -> Sheet:
    """Read the table whose header has the most of the `wanted` names."""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.decompress(raw)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"Its compression is damaged ({error}). Copy it again.") from None
    if raw.startswith(b"PAR1"):
        return _parquet(raw)
    if raw.startswith(b"PK\x03\x04"):
        return _workbook(raw, wanted, sheet)
    text, guess = (
        ("", None) if raw.startswith(_OLD_OFFICE) else decode(raw, encoding, list(map(str, wanted)))
    )
    text = text.rstrip("\0\x1a")
    if "\0" in text or raw.startswith(_OLD_OFFICE):
        raise ValueError("It is not CSV, TSV, Parquet or xlsx. Save it as one of these.")
    if sep is None:
        declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)  # Excel's hint.
        sep = (
            declared[1]
            if declared
            else max(_DELIMITERS, key=lambda d: _header_fit(text, d, wanted))
        )
    elif len(sep) != 1:
        raise ValueError(f"`sep` must be one character, not {sep!r}.")
    header, cells = _split(list(_rows(text, sep, strict=True)), wanted)
    return Sheet(header, cells, sep, guess)


def _key(cell: Any) -> str:
    text = unicodedata.normalize("NFKC", str(cell)).translate(
        dict.fromkeys(map(ord, "\ufeff\u200b"))
    )
    return " ".join(text.casefold().split())


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    if strict:  # Spaces after a closing quote are harmless, and the strict reader refuses them.
        text = (
            re.sub(rf'" +(?={re.escape(delimiter)}|[\r\n]|\Z)', '"', text)
            if delimiter != " "
            else text
        )
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    line = 0
    try:
        for cells in reader:
            yield line + 1, cells
            line = reader.line_num
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"Line {line + 1} cannot be read ({error}). Check its quotation marks."
            ) from None


def _matches(cells: list[Any], wanted: Sequence[Any]) -> int:
    return len({_key(cell) for cell in cells} & {_key(name) for name in wanted})


def _header(rows: Iterable[Row], wanted: Sequence[Any]) -> tuple[tuple[int, int], int]:
    """Return how well the best of the first rows fits as a header, and its position."""
    head = [cells for _, cells in itertools.islice(rows, _HEADER_SEARCH)]
    fits = [(_matches(cells, wanted), sum(not _is_blank(cell) for cell in cells)) for cells in head]
    best = max(fits, default=(0, 0))
    if best[0] == 0 and fits:  # For the error message, take the first row of the usual width.
        best = max(fits, key=fits.count)
    return best, fits.index(best) if fits else 0


def _header_fit(text: str, delimiter: str, wanted: Sequence[Any]) -> tuple[int, int]:
    matches, width = _header(_rows(text[:200_000], delimiter, strict=False), wanted)[0]
    return matches, 0 if delimiter == " " else width


def _split(rows: list[Row], wanted: Sequence[Any]) -> tuple[list[Any], pd.DataFrame]:
    rows = [row for row in rows if not all(map(_is_blank, row[1]))]
    if not rows:
        raise ValueError("It is empty. It needs a header and a row for each observation.")
    position = _header(rows, wanted)[1]
    header = rows[position][1]
    body = [row for row in rows[position + 1 :] if row[1] != header]
    width = len(header)
    overlong = [
        row for row in body if len(row[1]) > width and not all(map(_is_blank, row[1][width:]))
    ]
    if overlong and _has_row_names(body, width):
        header, width = ["", *header], width + 1
    elif overlong and _matches(header, wanted):
        line, cells = overlong[0]
        raise ValueError(
            f"Line {line} has {len(cells)} fields, but the header has {width}. Put quotation marks "
            "around values that hold the separator, or give the right `sep`."
        )
    table = [cells[:width] + [None] * (width - len(cells)) for _, cells in body]
    return header, pd.DataFrame(
        table, index=[line for line, _ in body], columns=range(width), dtype=object
    )


def _has_row_names(body: list[Row], width: int) -> bool:
    """Whether each row starts with its own number, without a header, as R's write.table writes."""
    numbers = {cells[0] for _, cells in body if len(cells) == width + 1 and str(cells[0]).isdigit()}
    return len(numbers) == len(body) > 1


def _parquet(raw: bytes) -> Sheet:
    require("pyarrow", "parquet", "Reading Parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except (OSError, ValueError) as error:
        raise ValueError(f"It is a damaged Parquet file ({error}). Copy it again.") from None
    frame = frame.reset_index(drop=all(name is None or name in frame for name in frame.index.names))
    return Sheet(
        list(frame.columns), frame.set_axis(range(frame.shape[1]), axis=1).set_axis(frame.index + 1)
    )


def _workbook(raw: bytes, wanted: Sequence[Any], name: str | None) -> Sheet:
    openpyxl = require("openpyxl", "xlsx", "Reading xlsx")
    try:
        pages = openpyxl.load_workbook(io.BytesIO(raw), data_only=True).worksheets
    except Exception as error:  # Its parsers raise many kinds.
        raise ValueError(
            f"It is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    sheets = {page.title: list(enumerate(map(list, page.values), start=1)) for page in pages}
    if name is None:
        fits = {title: _header(rows, wanted)[0][0] for title, rows in sheets.items()}
        best = [title for title, fit in fits.items() if fit == max(fits.values())]
        if len(best) > 1 and fits[best[0]]:
            raise ValueError(f"The sheets {best} all have these columns. Choose one with `sheet`.")
        name = best[0]
    elif name not in sheets:
        raise ValueError(f"There is no sheet {name!r}. Set `sheet` to one of {list(sheets)}.")
    return Sheet(*_split(sheets[name], wanted))
