"""Recognising a plot list, a tree list or FIA's tables by their columns, for `standtable init`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from standtable.files.headers import Request
from standtable.files.table import Table, part_names, read_table
from standtable.study.errors import Findings

_UNIT = "(cm|mm|in|inch|inches)?"
# Each role's column names, the likeliest first, in lower case and without punctuation.
_ROLES = {
    "id": (
        "plot(id|no|nr|num|number|name|code)?|idplot",
        "quadrat|placette|parcela|pid|point(id)?",
    ),
    "own_id": ("id|name",),
    "x": ("x(m|ft|coord|utm)?|coordx|utm(x|e)|east(ing)?(m|ft)?", "lon|long|lng|longitude"),
    "y": ("y(m|ft|coord|utm)?|coordy|utm(y|n)|north(ing)?(m|ft)?", "lat|latitude"),
    "species": ("species(code)?|spp?(code)?|spcd", "spec|taxon|essence|baumart|especie"),
    "dbh": (f"dbh{_UNIT}", f"(dia|diam|diameter|d130?|bhd|dap|dhp){_UNIT}"),
    "height": (
        "(tree|tot|total|actual)?(height|hgt|ht)(m|dm|cm|ft|feet)?",
        "(h|hauteur|h[oö]e?he|altura)(m|dm|ft)?",
    ),
    "count": ("(tree|stem)?count|tally|ntrees|nstems",),
    "status": ("(tree)?status|statuscd",),
    "holdout": ("holdout",),
    "cluster": ("cluster(id)?",),
    "stand": ("stand(id|no|name)?", "unit(id)?|compartment", "id|name"),
    "radius_m": ("(plot)?radiusm",),
    "radius_ft": ("(plot)?radiusft",),
    "area_ha": ("(plot)?(area|size)ha",),
    "area_m2": ("(plot)?(area|size)(m2|m²|sqm)",),
    "area_acre": ("(plot)?(area|size)ac(res?)?",),
    "baf_m2_ha": ("bafm2ha",),
    "baf_ft2_acre": ("bafft2ac(re)?",),
}
_FIA_COLUMNS = {
    "plot": {"CN", "PLOT_STATUS_CD", "LAT"},
    "cond": {"PLT_CN", "COND_STATUS_CD"},
    "tree": {"PLT_CN", "SPCD", "DIA"},
}


@dataclass(frozen=True)
class Sighting:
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


def find_roles(header: Sequence[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role, patterns in _ROLES.items():
        for pattern in patterns:
            for column in header:
                if re.fullmatch(pattern, re.sub(r"[\W_]", "", column.casefold())):
                    roles.setdefault(role, column)
    return roles


def sight(path: Path) -> list[Sighting]:
    """The file's tables. One that cannot be read is passed over: `check` would say why."""
    sightings = []
    with Findings().collecting():
        parts = part_names(path)
        for part in parts[:20] if len(parts) > 1 else [None]:
            with Findings().collecting():
                request = Request("init", {}, part=part, first_rows=1)
                roles = find_roles(read_table(path, request).header)
                request = Request("init", {}, list(roles.values()), part, first_rows=5000)
                sightings.append(Sighting(path, part, read_table(path, request), roles))
    return sightings
