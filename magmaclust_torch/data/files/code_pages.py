"""Guessing a legacy code page from the few accented words that a table of numbers holds.

General detectors need running text. Here each reading of those words is charged, in rough nats, for
letters that no one language uses together, for mixed scripts, and for symbols inside words.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence

# What it costs to assume each page at all.
_PAGES = {
    "cp1252": 0.0, "cp1250": 1.3, "cp1251": 1.0, "cp1254": 1.5, "cp1253": 2.0, "cp1257": 3.0,
    "cp1255": 2.0, "cp1256": 2.0, "cp936": 1.0, "cp932": 1.5, "cp949": 1.5, "cp950": 2.0,
    "cp874": 3.0, "mac_roman": 3.0, "cp850": 3.0,
}  # fmt: skip
# Each language's letters beyond ASCII, commonest first, by what it costs to assume the language.
_LANGUAGES = {
    0.0: ("éèàçêëïôâîùûœü", "üöäßé", "áéíóñúü", "ãçáéíóêôõúâà", "àòèìùé", "øåæé", "äöåé"),
    0.5: ("łęąśóżćńź", "áíéěřšžčýůňťďúóľôä", "áéöóőüíúű", "ăşţâî", "čćšžđ", "ıüşçğöi\u0307â"),
    1.0: ("āšēīūņžļčķģ", "ėšųūžąįčę", "äõüöšž"),
    3.0: ("ðáíóþéúöæý",),
}
_ALPHABETS = {
    "CYRILLIC": "аоеинрвлстмкдяпуйьгбызчіжхшюцёєїщэфъ",
    "GREEK": "αοιςνετρηκλμσάίπόυέήγωδύχώθβφξζψϊ",
    "HEBREW": "יוהלארמבתשנדעחכםקןפסצגטזךףץ",
    "ARABIC": "اليمنورعدبحةهسفتأكقجصخطشزىإضغذثئءظآؤ",
    "THAI": "านรอกเงมยวสิัีดท่้ลชตบคหพปุะแ์จขไูโศ",
}
_FINAL = "ςםןךףץة"
_COMMON = {
    "cp936": (0xB0, 0xD7),
    "cp932": (0x88, 0x98),
    "cp950": (0xA4, 0xC6),
    "cp949": (0xB0, 0xC8),
}
"""The first bytes of the everyday characters."""
_SYLLABLES = (
    "가각간강개거건검결경계고공과관광교구국군권규그근글금기길김나남내년노다단달당대도동두라람래량력련령로록료"
    "류리린림마만명모무문미민바박반방배백번범변병별보복본부분비빈사산상새생서석선설섭성세소손솔송수숙순슬승시"
    "식신실심아안압애약양어언엄여연열영예오옥온완요용우욱운울웅원월위유윤율은의이익인일임자장재전점정제조종주"
    "준중지진차찬창채천철청체초최춘충치태택하학한해행혁현혈형혜호홍화환황회효후훈휘희"
)
"""The Korean ones that names and headings are mostly made of."""
_JOINERS = "\u2019\u2013\u2014\u00a0·"
_SIGNS = "°µ±€£§²³×«»“”\u2018„…©®™‰½¼ºª№\u3000、。・ー"
_ODD, _SWITCH = 10.0, 4.0  # For what no text has, and for a word in another language than the rest.
_WORD = re.compile(rb"[^\x00-\x26\x28-\x2c\x2e-\x3f]+")
_MOST_WORDS = 200
_TIE = 0.8  # For each character.


def likeliest(raw: bytes, expected: Sequence[str]) -> str:
    """Return the code page; `expected` are words that the text should hold, such as columns."""
    texts = {page: text for page in _PAGES if (text := _decoded(raw, page)) is not None}
    wanted = [word.casefold() for word in expected if not word.isascii()]
    named = [
        page for page, text in texts.items() if all(w in text[:100_000].casefold() for w in wanted)
    ]
    words = [word for word in dict.fromkeys(_WORD.findall(raw[:2_000_000])) if not word.isascii()]
    words = words[:_MOST_WORDS]
    costs = {page: _PAGES[page] + _cost(words, page) for page in named or texts}
    best, *others = sorted(costs, key=costs.__getitem__)
    # Two-byte pages overlap so much that the wrong one gives other real characters.
    size = sum(byte > 0x7F for word in words for byte in word) / 2
    rivals = [page for page in others if page in _COMMON]
    if best in _COMMON and rivals and costs[rivals[0]] - costs[best] < _TIE * size:
        readings = (f"{words[0].decode(page, 'replace')!r} ({page})" for page in (best, *rivals))
        raise ValueError(f"Its text may be {' or '.join(readings)}. Give its `encoding`.")
    return best


def _decoded(raw: bytes, page: str) -> str | None:
    try:
        return raw.decode(page)
    except UnicodeDecodeError:
        return None


def _cost(words: list[bytes], page: str) -> float:
    texts = [word.decode(page, "replace") for word in words]
    languages = [(cost, letters) for cost, group in _LANGUAGES.items() for letters in group]
    table = [[_latin(text, letters) for _, letters in languages] for text in texts]
    # Western European names mix freely; any other language is mostly alone in its file.
    western = len(_LANGUAGES[0.0])
    totals = (
        cost
        + sum(
            min(row[j], min(row) + _SWITCH, min(row[:western]) + (_SWITCH if cost else 1.5))
            for row in table
        )
        for j, (cost, _) in enumerate(languages)
    )
    return min(totals) + sum(_character(text, j, page) for text in texts for j in range(len(text)))


def _latin(text: str, letters: str) -> float:
    accented = (c.lower()[0] for c in text if not c.isascii() and _script(c) == "LATIN")
    return sum(2 + math.log1p(letters.index(c)) / 2 if c in letters else 6.0 for c in accented)


def _character(text: str, place: int, page: str) -> float:
    """Return what a character costs where it stands, apart from its language if it is Latin."""
    letter, before, after = (
        text[place],
        text[max(place - 1, 0) : place],
        text[place + 1 : place + 2],
    )
    if letter.isascii():
        return 0.0
    script, neighbours = _script(letter), [_script(c) for c in before + after if c.isalpha()]
    if letter in _JOINERS:
        return 4.0
    if letter in _SIGNS:
        return 3.0 if len(neighbours) < 2 and not (neighbours and len(text) > 4) else _ODD
    cost = (
        _ODD
        / 2
        * (
            (letter.isupper() and before.islower())
            or (letter.isupper() and before.isupper() and after.islower())
        )
    )
    if script == "LATIN":
        is_run = sum(not c.isascii() for c in before + after)
        is_small_start = letter.islower() and not before and not after.isupper()
        return (
            cost
            + 2.0 * is_run
            + 1.5 * is_small_start
            + _ODD / 2 * (letter.islower() and after.isupper())
        )
    cost += _ODD / 2 * neighbours.count("LATIN")
    if script in _ALPHABETS:
        rank = _ALPHABETS[script].find(letter.lower())
        cost += _ODD * (letter in _FINAL and after.isalpha()) + 1.0 * (
            letter.islower() and not before
        )
        return cost + (2 + rank / 14 if rank >= 0 else 7.0)
    if script in ("HIRAGANA", "KATAKANA"):
        return cost + 4.0
    low, high = _COMMON.get(page, (1, 0))
    code = letter.encode(page, "ignore")
    is_common = (
        script in ("CJK", "HANGUL")
        and low <= code[0] <= high
        and (code[-1] > 0xA0 or page in ("cp932", "cp950"))
    )
    if not is_common:
        return cost + _ODD
    return cost + (5.0 if script == "CJK" else 3.8 if letter in _SYLLABLES else 5.6)


def _script(character: str) -> str:
    return unicodedata.name(character, "").partition(" ")[0]
