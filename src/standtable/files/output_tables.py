"""Output tables: UTF-8 CSV in which users' text stays text."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from standtable.files.atomic import replacing

CM_PER_INCH = 2.54
HA_PER_ACRE = 0.40468564224
M_PER_FOOT = 0.3048

_FORMULA = r"^(?![+-]?\d+(?:\.\d+)?$)(?='*[=+\-@\t\r])"
_ESCAPED = r"^'(?='*[=+\-@\t\r])"
_INCHES = {"dbh_min_cm": "dbh_min_in", "dbh_max_cm": "dbh_max_in"}


def _as_text(labels: Any) -> Any:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return labels.astype(str).astype(object).str.replace(_FORMULA, "'", regex=True)


def write_table(path: Path, table: pd.DataFrame, *, units: str = "metric") -> None:
    """Write `table`; under US units, with its class bounds in inches as further columns."""
    with table_writer(path, units=units) as write:
        write(table)


@contextmanager
def table_writer(path: Path, *, units: str = "metric") -> Iterator[Callable[[pd.DataFrame], None]]:
    """As `write_table`, for a table that comes some rows at a time."""
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        yield lambda rows: _cells(rows, units).to_csv(
            file, index=False, header=not file.tell(), lineterminator="\n"
        )


def _cells(table: pd.DataFrame, units: str) -> pd.DataFrame:
    table = table.copy()
    if "dbh_max_cm" in table:
        table["dbh_max_cm"] = table["dbh_max_cm"].replace(np.inf, np.nan)
    for metric, inches in _INCHES.items():
        if units == "us" and metric in table:
            table[inches] = table[metric] / CM_PER_INCH
    for column in table.select_dtypes(exclude=["integer", "bool"]):
        # Long tables repeat themselves, so each distinct value is spelled once.
        codes, distinct = pd.factorize(table[column])
        if distinct.dtype.kind == "f":
            spelled = [f"{value:.10g}" for value in distinct.tolist()]
        else:
            spelled = _as_text(distinct).tolist()
        table[column] = pd.Series(np.array([*spelled, ""], object)[codes], table.index, object)
    return table.set_axis(_as_text(table.columns), axis="columns")


def read_output_table(path: Path, labels: tuple[str, ...]) -> pd.DataFrame:
    """Read back what `write_table` wrote. The `labels` columns are text, as the user gave it."""
    table = pd.read_csv(
        path, dtype=dict.fromkeys(labels, object), keep_default_na=False, na_values=[""]
    )
    for column in table.columns.intersection(labels):
        table[column] = table[column].str.replace(_ESCAPED, "", regex=True)
    return table
