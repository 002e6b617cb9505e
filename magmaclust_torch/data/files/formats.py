"""Telling a file's format from its first bytes, and handing it to the library that reads it."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tempfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ...runtime.extras import require
from .encodings import decode
from .r_data import read_r_data
from .sheets import Sheet, damaged, from_frame, from_text
from .workbooks import read_workbook

_COMPRESSIONS = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY": bz2, rb"\xfd7zXZ": lzma}
_STATISTICAL = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": ("dta", "Stata"),
    rb"\$FL[23]": ("sav", "SPSS"),
    rb".{0,500}SPSSPORT": ("por", "SPSS"),
    rb".{12}\xc2\xea\x81\x60": ("sas7bdat", "SAS"),
    rb"HEADER RECORD\*{7}LIB": ("xport", "SAS"),
}
_R = re.compile(rb"(RD[XAB][23]\n)|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)")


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
        return _parquet(raw)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(raw, wanted, sheet)
    if match := _R.match(raw):
        return read_r_data(raw, match[1] is not None, wanted, sheet, encoding)
    for start, (kind, maker) in _STATISTICAL.items():
        if re.match(start, raw, re.DOTALL):
            return _statistical(raw, kind, maker, encoding)
    text, guess = decode(raw, encoding, list(map(str, wanted)))
    if "\0" in (text := text.rstrip("\0\x1a")):
        raise ValueError("It is not a table in any known format. Save it as CSV or xlsx.")
    return replace(from_text(text, wanted, sep), guessed_encoding=guess)


def _parquet(raw: bytes) -> Sheet:
    arrow = require("pyarrow", "parquet", "Reading Parquet")
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet")
    # Beside a gap, long whole numbers would become floats and merge.
    whole = {arrow.int64(): pd.Int64Dtype(), arrow.uint64(): pd.UInt64Dtype()}
    with damaged("a damaged Parquet file"):
        return from_frame(parquet.read_table(io.BytesIO(raw)).to_pandas(types_mapper=whole.get))


def _statistical(raw: bytes, kind: str, maker: str, encoding: str | None) -> Sheet:
    """Declared missing codes become gaps."""
    read = getattr(require("pyreadstat", "stats", f"Reading {maker} files"), f"read_{kind}")
    options = {} if encoding is None or kind == "por" else {"encoding": encoding}
    with damaged(f"not a readable {maker} file"), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(raw)
        frame, meta = read(str(path), **options)
        # Its times of day would wrap round after 24 hours.
        if clocks := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "time"]:
            counts = read(str(path), usecols=clocks, disable_datetime_conversion=True, **options)[0]
            for name in clocks:
                frame[name] = pd.to_timedelta(counts[name], unit="ms" if kind == "dta" else "s")
    declared = meta.variable_value_labels
    labels = {j: declared[name] for j, name in enumerate(frame) if declared.get(name)}
    return replace(from_frame(frame), value_labels=labels, titles=meta.column_labels)
