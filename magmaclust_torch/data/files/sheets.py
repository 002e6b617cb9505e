"""A file's cells, with the header found and nothing converted."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pandas.api.types import is_hashable

from ...runtime.warn import ignoring, warn

_DELIMITERS = (",", ";", "\t", "|", " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u200e\u200f"))
_FIGURE = re.compile(r"\W*\d[\d\W_Ee]*")  # A number, a date or a time.
_HEADER_SEARCH = 100  # Rows; no title block is longer.
_PROTECTED = re.compile(r"^'(?='*[-=+@\t\r])")

Row = tuple[int, list[Any]]
"""A line number and its cells."""


@dataclass(frozen=True)
class Sheet:
    """Cells, as text or as the file typed them, indexed by line number."""

    header: list[Any]
    cells: pd.DataFrame
    delimiter: str | None = None
    guessed_encoding: str | None = None
    value_labels: dict[int, dict[Any, str]] = field(default_factory=dict)
    """By position, what a statistics package says that a column's codes stand for."""
    titles: Sequence[Any] = ()
    """Its labels of the columns, which serve as second names."""
    unreadable: frozenset[int] = frozenset()
    """The positions of columns of lists or the like, whose cells have been emptied."""

    def find(self, name: Any) -> int | None:
        """Return the position of a column, whatever its case or spacing."""
        for names, spell in ((self.header, str), (self.header, key), (self.titles, key)):
            matches = [
                j for j, cell in enumerate(names) if cell is not None and spell(cell) == spell(name)
            ]
            if len(matches) > 1:
                raise ValueError(f"Several columns are named {name!r}. Rename all but one.")
            if matches:
                return matches[0]
        return None

    def labelled(self, position: int) -> pd.Series:
        """Return a column with the labels of its codes in their place."""
        cells, labels = self.cells[position], self.value_labels.get(position)
        return cells if not labels else cells.astype(object).map(lambda c: labels.get(c, c))

    def categories(self, position: int) -> pd.Series:
        """Return a column as categories in the order of its codes, if all of those have labels."""
        cells, labels = self.cells[position], self.value_labels.get(position)
        if not labels or not cells.dropna().isin(list(labels)).all():
            return cells
        ordered = sorted(labels, key=lambda code: (isinstance(code, str), code))
        kind = pd.CategoricalDtype(list(dict.fromkeys(labels[code] for code in ordered)))
        return self.labelled(position).astype(kind)

    def without_header(self) -> Sheet:
        """Return the sheet with its header as a first row, and the columns numbered from 1."""
        first = pd.DataFrame(
            [self.header], index=[min(self.cells.index, default=2) - 1], dtype=object
        )
        header = [str(position + 1) for position in range(len(self.header))]
        return replace(self, header=header, cells=pd.concat([first, self.cells]))


def from_text(text: str, wanted: Sequence[Any], sep: str | None) -> Sheet:
    """Read the table whose header has the most of the `wanted` names."""
    if sep is None:
        declared = re.match(r'"?sep=(.)', text, re.IGNORECASE)  # Excel's hint.
        sep = (
            declared[1]
            if declared
            else max(_DELIMITERS, key=lambda d: _header_fit(text, d, wanted))
        )
        if not declared and len(text[:200_000].split(sep)) == 1:
            sep = " "
    elif len(sep) != 1:
        raise ValueError(f"`sep` must be one character, not {sep!r}.")
    return replace(from_rows(list(_rows(text, sep, strict=True)), wanted), delimiter=sep)


def from_frame(frame: pd.DataFrame) -> Sheet:
    """Return the sheet of a typed table, whose rows count from 1."""
    frame = frame.reset_index(drop=all(name is None or name in frame for name in frame.index.names))
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(frame.index + 1)
    odd = [j for j in cells if cells[j].dtype == object and not all(map(is_hashable, cells[j]))]
    cells[odd] = None
    return Sheet(list(map(str, frame.columns)), cells, unreadable=frozenset(odd))


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Turn any failure of another library's reader into one message."""
    try:
        # They warn of attributes that a table does not need.
        with ignoring(module="rdata|pyreadstat|pandas|magmaclust_torch.data.files"):
            yield
    except Exception as error:  # The readers raise many kinds, with messages for their authors.
        raise ValueError(f"It is {what}. Save it as CSV, or copy it again.") from error


def choose(fits: dict[str, int], name: str | None) -> str:
    """Return the table to read, given how many of the wanted columns each one has."""
    if name is not None and name not in fits:
        raise ValueError(f"There is no sheet {name!r}. Set `sheet` to one of {list(fits)}.")
    if not fits:
        raise ValueError("It holds no table. Save a data frame or a sheet in it.")
    best = [title for title, fit in fits.items() if fit == max(fits.values())]
    if name is None and len(best) > 1 and fits[best[0]]:
        raise ValueError(f"The sheets {best} all have these columns. Choose one with `sheet`.")
    return best[0] if name is None else name


def header_matches(rows: Iterable[Row], wanted: Sequence[Any]) -> int:
    return _header(rows, wanted)[0][0]


def as_text(cell: Any) -> str | None:
    """Return a label with one plain space for each gap, and without our protective apostrophe."""
    if isinstance(cell, float) and cell.is_integer():  # Spreadsheets hold 7 as 7.0.
        cell = int(cell)
    text = unicodedata.normalize("NFC", str(cell)).translate(_INVISIBLE)
    return " ".join(_PROTECTED.sub("", text.strip()).split()) or None


def key(cell: Any) -> str:
    """Return a name in a form that ignores case and spacing."""
    return unicodedata.normalize("NFKC", as_text(cell) or "").casefold()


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
    return len({key(cell) for cell in cells} & {key(name) for name in wanted})


def _header(rows: Iterable[Row], wanted: Sequence[Any]) -> tuple[tuple[int, int], int]:
    """Return how well the best of the first rows fits as a header, and its position."""
    head = [cells for _, cells in itertools.islice(rows, _HEADER_SEARCH)]
    fits = [(_matches(cells, wanted), sum(not _is_blank(cell) for cell in cells)) for cells in head]
    best = max(fits, default=(0, 0))
    if best[0] == 0 and fits:  # Take the first row that is about as wide as most.
        usual = max(fits, key=fits.count)[1]
        best = next(fit for fit in fits if fit[1] >= usual - (usual > 2))
    return best, fits.index(best) if fits else 0


def _header_fit(text: str, delimiter: str, wanted: Sequence[Any]) -> tuple[int, int]:
    matches, width = _header(_rows(text[:200_000], delimiter, strict=False), wanted)[0]
    return matches, 0 if delimiter == " " else width


def from_rows(rows: list[Row], wanted: Sequence[Any]) -> Sheet:
    rows = [row for row in rows if not all(map(_is_blank, row[1]))]
    if not rows:
        raise ValueError("It is empty. It needs a header and a row for each observation.")
    position = _header(rows, wanted)[1]
    header = rows[position][1]
    # A header comes again on each page, and in each row over which its cells are merged.
    named = [j for j, cell in enumerate(header) if _matches([cell], wanted)]
    body = [
        (line, cells)
        for line, cells in rows[position + 1 :]
        if not named or any(cells[j : j + 1] != [header[j]] for j in named)
    ]
    body, width = _without_footnotes(body, len(header)), len(header)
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
    lines = [line for line, _ in body]
    return Sheet(header, pd.DataFrame(table, index=lines, columns=range(width), dtype=object))


def _without_footnotes(body: list[Row], width: int) -> list[Row]:
    """Leave out the last rows if they are only words: after an empty row, or a sentence each."""
    end = start = len(body)
    while start > 1:
        line, cells = body[start - 1]
        texts = [cell for cell in cells if not _is_blank(cell)]
        if not all(isinstance(text, str) and not _FIGURE.fullmatch(text) for text in texts):
            break
        start -= 1
        is_sentence = len(texts) == 1 and width > 2 and re.search(r"\S[ :]", texts[0].strip())
        if (end == start + 1 and is_sentence) or (
            line > body[start - 1][0] + 1 and len(texts) < width
        ):
            end = start
    if end < len(body):
        first = next(cell for cell in body[end][1] if not _is_blank(cell))
        warn(f"The lines from {body[end][0]} on, which begin {first[:40]!r}, were taken for notes.")
    return body[:end]


def _has_row_names(body: list[Row], width: int) -> bool:
    """Whether each row starts with its own number, without a header, as R's write.table writes."""
    numbers = {cells[0] for _, cells in body if len(cells) == width + 1 and str(cells[0]).isdigit()}
    return len(numbers) == len(body) > 1
