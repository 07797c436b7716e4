"""Telling the encoding of a text file from its first bytes."""

import codecs


def guess_encoding(start: bytes) -> str:
    """UTF-32 or UTF-16 where the bytes show it, and otherwise UTF-8 with or without its mark."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows in the zero byte of every Latin letter.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode(raw: bytes, encoding: str = "utf-8") -> str:
    """Bytes that do not fit `encoding` are taken to be Windows-1252."""
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return raw.decode("cp1252", "replace")
