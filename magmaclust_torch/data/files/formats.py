"""Telling a file's format from its first bytes, and handing it to the library that reads it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...runtime.extras import require
from ...runtime.warn import ignoring
from .encodings import decode
from .sheets import Row, Sheet, choose, from_frame, from_rows, from_text, header_matches

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_STATISTICAL = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("dta", "Stata"),
    rb"\$FL[23]": ("sav", "SPSS"),
    rb".{0,500}SPSSPORT": ("por", "SPSS"),
    rb".{12}\xc2\xea\x81\x60": ("sas7bdat", "SAS"),
    rb"HEADER RECORD\*{7}LIB": ("xport", "SAS"),
}
_R = re.compile(rb"(RD[XAB][23]\n)|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)")
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
_MOST_CELLS = 50_000_000  # A workbook's reader holds every cell up to the last filled one.


def read_sheet(
    raw: bytes, wanted: Sequence[Any], encoding: str | None, sep: str | None, sheet: str | None
) -> Sheet:
    """Read the table whose header has the most of the `wanted` names."""
    for start, module in _COMPRESSIONS.items():
        if re.match(start, raw):
            try:
                raw = module.decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"Its compression is damaged ({error}). Copy it again.") from None
    if raw.startswith(b"PAR1"):
        require("pyarrow", "parquet", "Reading Parquet")
        with _damaged("a damaged Parquet file"):
            return from_frame(pd.read_parquet(io.BytesIO(raw)))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, wanted, sheet)
    if match := _R.match(raw):
        return _r_data(raw, match[1] is not None, wanted, sheet)
    for start, (kind, maker) in _STATISTICAL.items():
        if re.match(start, raw, re.DOTALL):
            return _statistical(raw, kind, maker, encoding)
    text, guess = decode(raw, encoding, list(map(str, wanted)))
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise ValueError("It is not a table in any known format. Save it as CSV or xlsx.")
    return replace(from_text(text, wanted, sep), guessed_encoding=guess)


@contextmanager
def _damaged(what: str) -> Iterator[None]:
    try:
        # They warn of attributes that a table does not need.
        with ignoring(module="rdata|pyreadstat|pandas|magmaclust_torch.data.files"):
            yield
    except Exception as error:  # The readers raise many kinds.
        raise ValueError(f"It is {what} ({error}). Save it as CSV, or copy it again.") from None


def _workbook(raw: bytes, wanted: Sequence[Any], name: str | None) -> Sheet:
    calamine = require("python_calamine", "xlsx", "Reading a workbook")
    _refuse_far_values(raw)
    with _damaged("not a readable xlsx, xls or ods workbook"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {title: _cells(book.get_sheet_by_name(title)) for title in book.sheet_names}
    fits = {title: header_matches(rows, wanted) for title, rows in sheets.items()}
    return from_rows(sheets[choose(fits, name)], wanted)


def _cells(page: Any) -> list[Row]:
    """Return the rows; a cell that is merged over several has its value in each."""
    rows = page.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in page.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(cell != "" for cell in row):
                row[left] = rows[top][left]
    return [(line, [None if c == "" else c for c in row]) for line, row in enumerate(rows, start=1)]


def _refuse_far_values(raw: bytes) -> None:
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return
    with _damaged("not a readable xlsx workbook"), zipfile.ZipFile(io.BytesIO(raw)) as book:
        pages = [
            book.read(n) for n in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]*xml", n)
        ]
    for cells in filter(None, map(_FILLED_CELL.findall, pages)):
        column = max({letters for letters, _ in cells}, key=lambda name: (len(name), name))
        width = sum((letter - 64) * 26**place for place, letter in enumerate(column[::-1]))
        height = max(int(row) for _, row in cells)
        if width * height > max(_MOST_CELLS, 10 * len(cells)):
            raise ValueError(
                f"A sheet has stray values as far as column {column.decode()} and row {height:,}. "
                "Delete them, or copy the table to a new workbook."
            )


def _statistical(raw: bytes, kind: str, maker: str, encoding: str | None) -> Sheet:
    """Declared missing codes become gaps."""
    read = getattr(require("pyreadstat", "stats", f"Reading {maker} files"), f"read_{kind}")
    options = {} if encoding is None or kind == "por" else {"encoding": encoding}
    with _damaged(f"not a readable {maker} file"), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(raw)
        frame, meta = read(str(path), **options)
    labels = {
        j: value_labels
        for j, n in enumerate(frame)
        if (value_labels := meta.variable_value_labels.get(n))
    }
    return replace(from_frame(frame), value_labels=labels, titles=meta.column_labels)


def _r_data(raw: bytes, is_workspace: bool, wanted: Sequence[Any], name: str | None) -> Sheet:
    """The file is only parsed: no R code in it is run."""
    rdata = require("rdata", "stats", "Reading R's files")
    classes = {
        "Date": lambda days, _: pd.to_datetime(_numbers(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_numbers(seconds), unit="s", utc=True),
        "difftime": lambda values, attributes: _durations(values, attributes["units"][0]),
    }
    with _damaged("not a readable R file"):
        parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
        converted = rdata.conversion.convert(
            parsed, {**rdata.conversion.DEFAULT_CLASS_MAP, **classes}
        )
    objects = converted if isinstance(converted, dict) else {"": converted}
    sheets = {
        str(title): from_frame(content.reset_index(drop=True))
        for title, content in objects.items()
        if isinstance(content, pd.DataFrame)
    }
    fits = {title: header_matches([(1, sheet.header)], wanted) for title, sheet in sheets.items()}
    return sheets[choose(fits, name)]


def _numbers(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)


def _durations(values: Any, unit: str) -> pd.TimedeltaIndex:
    seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}[unit]
    return pd.to_timedelta(_numbers(values) * seconds, unit="s")
