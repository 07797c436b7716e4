"""The SQLite input database of the Forest Vegetation Simulator."""

import math
import sqlite3
from contextlib import closing
from pathlib import Path

import xarray as xr

from standtable.files.atomic import replacing
from standtable.files.output_tables import CM_PER_INCH, HA_PER_ACRE
from standtable.products.cohorts import Cohorts, Exported
from standtable.study.errors import InputError
from standtable.study.stand_keys import Fvs

MOST_RECORDS = 3000
MOST_TREES_PER_ACRE = 1000

_SCHEMA = """
CREATE TABLE FVS_StandInit (
    Stand_CN TEXT PRIMARY KEY, Stand_ID TEXT, Variant TEXT, Inv_Year INTEGER, Groups TEXT,
    Latitude REAL, Longitude REAL, Location INTEGER, Sam_Wt REAL, Basal_Area_Factor REAL,
    Inv_Plot_Size REAL, Brk_DBH REAL, Num_Plots INTEGER, AddFiles TEXT, FVSKeywords TEXT
);
CREATE TABLE FVS_TreeInit (
    Stand_CN TEXT, Stand_ID TEXT, Plot_ID INTEGER, Tree_ID INTEGER, Tree_Count REAL,
    History INTEGER, Species TEXT, DBH REAL
);
CREATE INDEX Trees_By_Stand ON FVS_TreeInit (Stand_CN);
CREATE TABLE FVS_GroupAddFilesAndKeywords (Groups TEXT, AddFiles TEXT, FVSKeywords TEXT);
"""
# What FVS's interface puts in the keyword file of each stand in the group All_Stands.
_KEYWORDS = """Database
DSNIn
FVS_Data.db
StandSQL
SELECT * FROM FVS_StandInit WHERE Stand_CN = '%Stand_CN%'
EndSQL
TreeSQL
SELECT * FROM FVS_TreeInit WHERE Stand_CN = '%Stand_CN%'
EndSQL
End"""


def fvs_name(stand: Exported, draw: int) -> str:
    """No plain name has a ~, so a draw never takes another stand's."""
    return f"{stand.name}~{draw}" if draw else stand.name


def write_fvs(
    path: Path, data: xr.Dataset, design: xr.Dataset, stands: list[Exported], fvs: Fvs, year: int
) -> None:
    """Each stand is one plot of one acre, so that a record's count is its trees per acre."""
    cohorts = Cohorts(design, fvs.species, "exports.fvs.species")
    with replacing(path) as partial, closing(sqlite3.connect(partial)) as database:
        database.executescript("PRAGMA journal_mode = OFF;" + _SCHEMA)
        database.execute(
            "INSERT INTO FVS_GroupAddFilesAndKeywords VALUES ('All_Stands', NULL, ?)", [_KEYWORDS]
        )
        for stand in stands:
            for draw, records in cohorts.versions(data, stand):
                name, trees = fvs_name(stand, draw), []
                for code, per_ha, dbh_cm in zip(*records, strict=True):
                    per_acre = per_ha * HA_PER_ACRE
                    copies = math.ceil(per_acre / MOST_TREES_PER_ACRE)
                    trees += [(per_acre / copies, code, dbh_cm / CM_PER_INCH)] * copies
                if len(trees) > MOST_RECORDS:
                    raise InputError(
                        f"exports.fvs.species: stand {stand.stand} needs {len(trees):,} records, "
                        f"and FVS takes {MOST_RECORDS:,}. Give rare species a common code."
                    )
                groups = "All_Stands"
                if data.sizes["draw"]:
                    groups += f" Draw_{draw}" if draw else " Mean"
                place = stand.latitude, stand.longitude, fvs.location
                database.execute(
                    "INSERT INTO FVS_StandInit VALUES (?,?,?,?,?,?,?,?,?,-1,1,999,1,NULL,NULL)",
                    [name, name, fvs.variant, year, groups, *place, stand.covered_ha / HA_PER_ACRE],
                )
                database.executemany(
                    "INSERT INTO FVS_TreeInit VALUES (?,?,1,?,?,1,?,?)",
                    [(name, name, number, *tree) for number, tree in enumerate(trees, 1)],
                )
        database.commit()
