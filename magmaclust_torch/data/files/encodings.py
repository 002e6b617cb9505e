"""From bytes to text."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence

import charset_normalizer

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258), 936, 932, 949, 950, 874)
]
_SYMBOL_IN_WORD = re.compile("[£¥¦©¬¯±³¹¼½¾][a-z]{2}|[A-Za-z]{3}[£¥¦¬¯±³¹¼½¾]")
_FOREIGN_WORD = re.compile(rb"[^\s,;\"]*[\x80-\xff][^\s,;\"]*")


def decode(raw: bytes, encoding: str | None, expected: Sequence[str]) -> tuple[str, str | None]:
    """Return the text and, if its code page had to be guessed, the guess.

    `expected` are words that the text should hold, such as column names.
    """
    if encoding := encoding or _marked(raw):
        try:
            return raw.decode(encoding).lstrip("\ufeff"), None
        except LookupError:
            raise ValueError(
                f"There is no `encoding` {encoding!r}. Try 'utf-8' or 'cp1252'."
            ) from None
        except UnicodeError as error:
            raise ValueError(
                f"It is not valid {encoding} ({error}). Give the right `encoding`."
            ) from None
    try:
        return raw.decode("utf-8"), None
    except UnicodeDecodeError as error:
        lenient = raw.decode("utf-8", "replace")
        if len(re.findall("[^\\x00-\\x7f]", lenient)) > 2.5 * lenient.count("\ufffd"):
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"It looks like UTF-8, but line {line} is not. Retype that line, or give the "
                "`encoding`."
            ) from None
        guess = _code_page(raw, expected)
        return raw.decode(guess), guess


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside every ASCII character.
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4 > 2 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(raw: bytes, expected: Sequence[str]) -> str:
    pages = [page for page in _CODE_PAGES if _decodes(raw, page)]
    if not pages:
        raise ValueError(
            "Its text is in no known encoding. Save it as UTF-8, or give its `encoding`."
        )
    head, words = raw[:100_000], [word.casefold() for word in expected if not word.isascii()]
    named = [
        page for page in pages if all(w in head.decode(page, "ignore").casefold() for w in words)
    ]
    pages = named or pages
    # Digits and separators would drown the few words that tell code pages apart.
    sample = b" ".join(list(dict.fromkeys(_FOREIGN_WORD.findall(raw[:2_000_000])))[:2000])
    matches = charset_normalizer.from_bytes(sample, cp_isolation=pages, threshold=1.0)
    chaos = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    # It overlooks symbols within words, as in "£ukasz".
    for page in chaos:
        chaos[page] += 0.1 * bool(_SYMBOL_IN_WORD.search(sample.decode(page, "ignore")))
    # Of equally plausible pages, the commonest; on a few words the detector's own order is noise.
    least = min(chaos.values(), default=0.0)
    return next((page for page in pages if chaos.get(page, 2.0) <= least + 0.05), pages[0])


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
