"""R's serialisation, for files that no writer at hand produces."""

import struct


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text):
    raw = text.encode()
    return ints(9 | (64 << 12) * raw.isascii(), len(raw)) + raw  # Otherwise native, unmarked.


def vector(kind, items, **attributes):
    body = {13: ints, 14: lambda *v: struct.pack(f">{len(v)}d", *v)}.get(kind)
    body = body(*items) if body else b"".join(map(char, items) if kind == 16 else items)
    tail = b"".join(ints(0x402, 1) + char(k) + v for k, v in attributes.items())
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("class" in attributes)
    return ints(flags, len(items)) + body + (tail and tail + ints(254))


def classed(values, *classes):
    return vector(14, values, **{"class": vector(16, classes)})


def as_character(numbers):
    """R's as.character of numbers, which R 3.5 and later save unevaluated (ALTREP)."""
    info = ints(2, 1) + char("deferred_string") + ints(2, 1) + char("base") + ints(2)
    return (
        ints(238) + info + vector(13, [16]) + ints(254, 2) + numbers + vector(13, [0]) + ints(254)
    )


def rds(version=3, **columns):
    plain = {"ID": vector(13, [1, 1, 2, 2]), "Input": vector(14, [0, 1, 0, 1])}
    columns = plain | {"Output": vector(14, [1.5, 2, 3, 4])} | columns
    head = ints(3, 0x40300, 0x30500, 5) + b"UTF-8" if version == 3 else ints(2, 0x30404, 0x20300)
    about = {"names": vector(16, list(columns)), "class": vector(16, ["data.frame"])}
    about["row.names"] = vector(13, [-(2**31), -4])
    return b"X\n" + head + vector(19, list(columns.values()), **about)
