"""Keys and codes are labels: text that keeps every digit, and is matched with care."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Joins the parts of a key that spans several columns. Cleaned text never holds it.
JOINT = "\x1f"

_INVISIBLE = re.compile("[\u200b\ufeff\u00ad\x00\x1a]")
# East Asian keyboards type wide forms of the Latin letters and digits.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_WHOLE = re.compile(r"([+-]?\d+)[.,]0+")
_PADDING = re.compile(rf"(^|{JOINT})0+(?=\d+(?:$|{JOINT}))")


def clean_text(text: str) -> str:
    """Without stray or invisible spaces, and with accents in one encoding."""
    if not (text.isascii() and text.isprintable()):
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).translate(_FULL_WIDTH)
    return " ".join(text.split())


def as_label(value: Any) -> str:
    """A cell as a label. Only a decimal part of zeros is dropped: 1.1 and 1.10 are two plots.

    >>> [as_label(value) for value in (7, 7.0, " 7.00", "1.10", "007", "NA", None)]
    ['7', '7', '7', '1.10', '007', 'NA', '']
    """
    if isinstance(value, str) and value.isascii() and value.isalnum():
        return value
    text = clean_text(as_text(value))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def as_text(value: Any) -> str:
    """A typed cell of a workbook or a layer, as it would be written in a CSV file."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float | np.floating):
        return np.format_float_positional(value, trim="-")
    return str(value)


def each_distinct(values: Any, convert: Callable[[Any], Any], dtype: Any = object) -> NDArray[Any]:
    """Convert a column, whose values repeat, by converting each value once."""
    codes, distinct = pd.factorize(np.asarray(values, object))
    return np.array([convert(value) for value in distinct], dtype)[codes]


def match_labels(values: Any, known: Sequence[str]) -> NDArray[np.intp]:
    """Each value's place in `known`, or -1.

    The exact label wins. Failing that, a value matches the one label that differs from it in letter
    case; or in leading zeros, which spreadsheets drop, if no value spells that label in full.
    """
    exact = {label: index for index, label in enumerate(known)}
    present = {value.casefold() for value in set(values)}
    by_case, by_digits = defaultdict(list), defaultdict(list)
    for label, index in exact.items():
        by_case[label.casefold()].append(index)
        by_digits[_unpadded(label)].append(index)

    def place(value: str) -> int:
        if value in exact:
            return exact[value]
        if close := by_case.get(value.casefold()):
            return close[0] if len(close) == 1 else -1
        close = by_digits.get(_unpadded(value), [])
        return close[0] if len(close) == 1 and known[close[0]].casefold() not in present else -1

    return each_distinct(values, place, np.intp)


def _unpadded(label: str) -> str:
    return _PADDING.sub(r"\1", label.casefold())


def shown_ids(keys: Iterable[str]) -> list[str]:
    """Keys as the outputs name them: their parts joined by `_`, yet never two alike."""
    keys = list(keys)
    plain = [key.replace(JOINT, "_") for key in keys]
    if len(set(plain)) == len(set(keys)):
        return plain
    return [key.replace("%", "%25").replace("_", "%5F").replace(JOINT, "_") for key in keys]


def natural_order(label: str) -> tuple[list[tuple[int, str]], str]:
    """A sorting key that puts plot 2 before plot 10."""
    parts = re.split(r"([0-9]+)", label)
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if index % 2 else (0, part.casefold())
        for index, part in enumerate(parts)
    ], label
