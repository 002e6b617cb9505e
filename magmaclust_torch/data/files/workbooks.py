"""Workbooks: xlsx, xls, xlsb and ods."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from xml.etree import ElementTree

from ...runtime.extras import require
from .sheets import Row, Sheet, choose, damaged, from_rows, header_matches

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
_MOST_CELLS = 5_000_000  # A workbook's reader holds every cell up to the last filled one.
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


class _Page(NamedTuple):
    """How far a sheet's values reach, how many there are, and any (top, bottom, column) merged."""

    title: str
    height: int
    width: int
    n_values: int
    merged: list[tuple[int, int, int]]


def read_workbook(raw: bytes, wanted: Sequence[Any], name: str | None) -> Sheet:
    """Read the sheet of this `name`, or the one with the most of the `wanted` columns."""
    calamine = require("python_calamine", "xlsx", "Reading a workbook")
    with damaged("not a readable xlsx, xls or ods workbook"):
        pages = list(_pages(raw))
    for page in pages:
        if page.width * page.height > max(_MOST_CELLS, 10 * page.n_values):
            raise ValueError(
                f"A sheet has stray values as far as column {_letters(page.width)} and row "
                f"{page.height:,}. Delete them, or copy the table to a new workbook."
            )
    merged = {page.title: page.merged for page in pages}
    with damaged("not a readable xlsx, xls or ods workbook"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            title: _cells(book.get_sheet_by_name(title), merged.get(title, []))
            for title in book.sheet_names
        }
    fits = {title: header_matches(rows, wanted) for title, rows in sheets.items()}
    return from_rows(sheets[choose(fits, name)], wanted)


def _cells(page: Any, merged: list[tuple[int, int, int]]) -> list[Row]:
    """Return the rows; a cell that is merged over several has its value in each."""
    rows = page.to_python(skip_empty_area=False)
    known = [(top, bottom, left) for (top, left), (bottom, _) in page.merged_cell_ranges or ()]
    for top, bottom, left in known or merged:
        for row in rows[top + 1 : bottom + 1]:
            if left >= len(row) or row[left] != "":  # pandas writes spans that are too long.
                break
            if any(cell != "" for cell in row):
                row[left] = rows[top][left]
    return [(line, [None if c == "" else c for c in row]) for line, row in enumerate(rows, start=1)]


def _pages(raw: bytes) -> Iterator[_Page]:
    """Look at the sheets without holding their empty cells."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as book:
        if "content.xml" in book.namelist():
            yield from _ods_pages(book.open("content.xml"))
        for name in (n for n in book.namelist() if re.fullmatch(r"xl/worksheets/[^/]*xml", n)):
            if cells := _FILLED_CELL.findall(book.read(name)):
                last = max({letters for letters, _ in cells}, key=lambda text: (len(text), text))
                width = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
                yield _Page("", max(int(row) for _, row in cells), width, len(cells), [])


def _ods_pages(content: Any) -> Iterator[_Page]:
    line = height = width = count = 0
    merged: list[tuple[int, int, int]] = []
    for _, node in ElementTree.iterparse(content):
        if node.tag == f"{_TABLE}table-row":
            column, repeats = 0, int(node.get(f"{_TABLE}number-rows-repeated", 1))
            for cell in node:
                if (span := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                    merged.append((line, line + span - 1, column))
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                if len(cell) or any(name.endswith("}value-type") for name in cell.attrib):
                    height, width, count = line + repeats, max(width, column), count + 1
            line += repeats
            node.clear()
        elif node.tag == f"{_TABLE}table":
            yield _Page(node.get(f"{_TABLE}name", ""), height, width, count, merged)
            line, height, width, count, merged = 0, 0, 0, 0, []


def _letters(column: int) -> str:
    rest, place = divmod(column - 1, 26)
    return (_letters(rest) if rest else "") + chr(65 + place)
