"""Years and dates as people write them."""

import re
from datetime import date

import numpy as np
from numpy.typing import NDArray

from standtable.files.labels import each_distinct
from standtable.files.numbers import is_blank
from standtable.files.table import Table

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"[ T]\d{1,2}:\d\d.*")
_YEAR = re.compile(r"(1[89]|2[01])\d\d([.,]\d+)?")


def decimal_year(day: date) -> float:
    """The middle of the day, so that no date is taken for a whole year.

    >>> decimal_year(date(2015, 7, 2))
    2015.5
    """
    first = date(day.year, 1, 1)
    return day.year + ((day - first).days + 0.5) / (date(day.year + 1, 1, 1) - first).days


def moment_of(text: str, *, day_first: bool = True) -> float:
    """A year as it stands, or a date as a decimal year; otherwise NaN."""
    if _YEAR.fullmatch(text):
        return float(text.replace(",", "."))
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _TIME.sub("", text))
    parts = re.split(r"[-/., ]+", text.casefold())
    if named := [part for part in parts if part[:3] in _MONTHS]:
        others = [part for part in parts if part != named[0]]
        parts = [*others[:-1], str(_MONTHS.index(named[0][:3]) + 1), *others[-1:]]
        day_first = True
    if len(parts) == 2:
        parts = [*parts, "15"] if len(parts[0]) == 4 else ["15", *parts]
        day_first = True
    if len(parts) != 3:
        return np.nan
    if len(parts[0]) != 4:
        parts = parts[::-1] if day_first else [parts[2], *parts[:2]]
    try:
        return decimal_year(date(*map(int, parts))) if _YEAR.fullmatch(parts[0]) else np.nan
    except (ValueError, OverflowError):
        return np.nan


def is_date(text: str) -> bool:
    return any(moment_of(text, day_first=first) % 1 > 0 for first in (True, False))


def read_moments(table: Table, column: str, *, lenient: bool = False) -> NDArray[np.float64]:
    """(reading, row): years as they stand, and dates as decimal years; NaN where blank.

    There are two readings where nothing in the column says whether 03/04/2015 is in March or April.
    """
    labels = table.labels(column)
    both = np.array(
        [
            each_distinct(labels, lambda text: moment_of(text, day_first=True), float),
            each_distinct(labels, lambda text: moment_of(text, day_first=False), float),
        ]
    )
    unread = np.isnan(both).sum(axis=1)
    # Only the day comes first in a date that is written with dots.
    dotted = all("." in label for label in set(labels[both[0] != both[1]]) if label)
    moments = both[unread == unread.min()][: 1 if dotted else 2]
    if not lenient:
        table.refuse(
            np.isnan(moments[0]) & ~each_distinct(labels, is_blank, bool),
            column,
            "which is no year or date. Write it as 2015 or 2015-06-30.",
        )
    return moments
