"""Recognising a plot list, a tree list or FIA's tables by their columns, for `standtable init`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from standtable.files.headers import Request
from standtable.files.table import Table, part_names, read_table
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
    def is_plot_list(self) -> bool:
        placed = self.geometry == "Point" or (not self.geometry and {"x", "y"} <= self.roles.keys())
        return placed and not self.is_tree_list

    @property
    def in_degrees(self) -> bool:
        if self.geometry:
            return False
        x, y = (self.table.numbers(self.roles[axis], lenient=True) for axis in "xy")
        return bool(len(x) and not (np.abs(x) > 180).any() and not (np.abs(y) > 90).any())


def find_tables(path: Path) -> list[FoundTable]:
    """The file's tables. One that cannot be read is passed over: `check` would say why."""
    found_tables = []
    with Findings().collecting():
        parts = part_names(path)
        for part in parts[:20] if len(parts) > 1 else [None]:
            with Findings().collecting():
                request = Request("init", {}, part=part, first_rows=1)
                roles = find_roles(read_table(path, request).header)
                request = Request("init", {}, list(roles.values()), part, first_rows=5000)
                found_tables.append(FoundTable(path, part, read_table(path, request), roles))
    return found_tables
