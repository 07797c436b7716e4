"""The folder `exports`: the growth models' files, their index and their notes."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import xarray as xr

from standtable.files.atomic import write_text
from standtable.files.output_tables import write_table
from standtable.prediction.operations.dates import export_year
from standtable.prediction.stands.areas import STAND
from standtable.products.cohorts import exported_stands
from standtable.products.ed2 import ed2_prefix, write_ed2
from standtable.products.export_codes import export_notes
from standtable.products.fvs import fvs_name, write_fvs
from standtable.products.fvs_sites import stand_sites
from standtable.study.errors import Findings
from standtable.study.schema import Study


def write_exports(
    folder: Path, study: Study, design: xr.Dataset, data: xr.Dataset, shapes: gpd.GeoSeries
) -> None:
    """Write what `study.exports` asks for."""
    exports = study.exports
    assert exports
    findings, year = Findings(), export_year(exports.year, data.attrs.get("year"))
    stands = exported_stands(data, shapes)
    versions = [(stand, draw) for stand in stands for draw in range(exports.draws + 1)]
    index = pd.DataFrame(
        [(stand.stand, draw or None, stand.covered_ha) for stand, draw in versions],
        columns=["stand", "draw", "covered_ha"],
    ).astype({"draw": float})

    if exports.fvs:
        sites = stand_sites(exports.fvs, study.stands, findings, [stand.stand for stand in stands])
        write_fvs(folder, data, design, stands, sites, exports.fvs, year)
        index["fvs_stand_id"] = [fvs_name(*version) for version in versions]
    if exports.ed2:
        write_ed2(folder / "ed2", data, design, stands, exports.ed2, year)
        index["ed2_prefix"] = [f"ed2/{ed2_prefix(*version)}" for version in versions]

    warnings = findings.warnings
    if len(empty := data["stand"].values[(data["covered_ha"] == 0) & (data["level"] == STAND)]):
        warnings.append(f"These stands have no data, and are left out: {', '.join(empty)}.")
    notes = ["These stands are simulated. They describe no real forest."] * study.simulated
    notes += [_dating(data, year), *export_notes(exports, design), *warnings]
    write_text(folder / "README.txt", "\n\n".join(notes) + "\n")
    write_table(folder / "stands.csv", index)


def _dating(data: xr.Dataset, year: int) -> str:
    note = f"The stems are those of {year}"
    if start := data.attrs.get("inventory_year"):
        note += f", grown from the inventory of {start:g}"
    return note + ", after the cuts up to that year" * bool(data.attrs.get("cuts_made")) + "."
