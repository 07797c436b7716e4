"""Recognising a plot list, a tree list or FIA's tables by their columns, for `standtable init`."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from standtable.files.dates import read_moments
from standtable.files.headers import Request
from standtable.files.table import TABLE_SUFFIXES, Table, part_names, read_table
from standtable.inventory.roles import find_roles
from standtable.study.errors import Findings

_FIA_COLUMNS = {
    "plot": {"CN", "PLOT_STATUS_CD", "LAT"},
    "cond": {"PLT_CN", "COND_STATUS_CD"},
    "tree": {"PLT_CN", "SPCD", "DIA"},
}


@dataclass(frozen=True)
class FoundTable:
    """A table, and the column that seems to play each role."""

    path: Path
    part: str | None
    table: Table
    roles: dict[str, str]
    is_sample: bool = True

    @property
    def geometry(self) -> str:
        shapes = [] if self.table.shapes is None else self.table.shapes
        return next((s.geom_type.removeprefix("Multi") for s in shapes if s is not None), "")

    @property
    def fia_part(self) -> str | None:
        header = {name.upper() for name in self.table.header}
        return next((part for part, names in _FIA_COLUMNS.items() if names <= header), None)

    @property
    def is_tree_list(self) -> bool:
        return {"species", "dbh"} <= self.roles.keys()

    @property
    def is_placed(self) -> bool:
        return self.geometry == "Point" or (not self.geometry and {"x", "y"} <= self.roles.keys())

    @property
    def is_plot_list(self) -> bool:
        return self.is_placed and not self.is_tree_list

    @property
    def years(self) -> list[int]:
        """The years in its column of years or dates, if it has one."""
        if "year" not in self.roles:
            return []
        moments = read_moments(self.table, self.roles["year"], lenient=True)[0]
        return np.unique(moments[np.isfinite(moments)].astype(int)).tolist()

    def in_full(self) -> "FoundTable":
        """With all of its rows, if they can be read."""
        with Findings().collecting():
            request = Request("init", {}, list(self.roles.values()), self.part)
            return replace(self, table=read_table(self.path, request), is_sample=False)
        return self

    @property
    def in_degrees(self) -> bool:
        if self.geometry:
            return False
        x, y = (self.table.numbers(self.roles[axis], lenient=True) for axis in "xy")
        return bool(len(x) and not (np.abs(x) > 180).any() and not (np.abs(y) > 90).any())


def is_fia_download(path: Path) -> bool:
    """Whether this one file holds all three of FIA's tables."""
    if path.suffix.lower() not in (".db", ".sqlite", ".zip"):
        return False
    with Findings().collecting():
        if path.suffix.lower() == ".zip" and not any(
            name.lower().endswith((".db", ".sqlite", "cond.csv")) for name in part_names(path)
        ):
            return False
        for part, columns in _FIA_COLUMNS.items():
            read_table(
                path, Request("fia", dict.fromkeys(columns, ""), first_rows=1, usual_part=part)
            )
        return True
    return False


def find_tables(path: Path) -> list[FoundTable]:
    """The file's tables. One that cannot be read is passed over: `check` would say why."""
    found_tables = []
    with Findings().collecting():
        parts = part_names(path)
        if path.suffix.lower() == ".zip" and parts:
            parts = [part for part in parts if part.lower().endswith(TABLE_SUFFIXES)]
            if not parts:
                return []
        for part in parts[:20] if len(parts) > 1 else [None]:
            with Findings().collecting():
                request = Request("init", {}, part=part, first_rows=1)
                roles = find_roles(read_table(path, request).header)
                request = Request("init", {}, list(roles.values()), part, first_rows=5000)
                found_tables.append(FoundTable(path, part, read_table(path, request), roles))
    return found_tables
