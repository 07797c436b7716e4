"""Numbers as people type them, with either decimal mark."""

import re
from collections.abc import Sequence
from statistics import median

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", "."}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}


def is_blank(text: str) -> bool:
    return text.casefold() in _BLANKS


def readings(text: str) -> dict[str, float]:
    """What `text` is worth under each decimal mark that can read it.

    >>> readings("1,234")
    {'point': 1234.0, 'comma': 1.234}
    """
    text = text.replace("−", "-")
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def column_mark(texts: Sequence[str], read: Sequence[dict[str, float]], usual: str) -> str | None:
    """The decimal mark that settles values such as 1,234 in this column, or None if nothing does.

    `usual` is the mark that goes with the file's format.
    """
    marks = {next(iter(values)) for values in read if len(values) == 1}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    doubtful = {t: v for t, v in zip(texts, read, strict=True) if len(set(v.values())) == 2}
    whole = [abs(values["point"]) for values in read if len(set(values.values())) == 1]
    seen = {"comma" if "," in text else "point" for text in doubtful}
    if len(seen) != 1:
        return None if seen else usual
    mark = seen.pop()
    # 1.234 among 850 and 920 is more likely a thousand than a fraction.
    if whole and median(whole) > 20 * median(abs(values[mark]) for values in doubtful.values()):
        return usual if usual != mark else None
    return mark if mark in (usual, "point") else None
