"""From bytes to text."""

from __future__ import annotations

import codecs
import re
from collections.abc import Sequence

from .code_pages import likeliest

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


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
        guess = likeliest(raw, expected)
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
