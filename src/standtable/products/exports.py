"""The folder `exports`: the growth models' files, their index and their warnings."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import xarray as xr

from standtable.files.atomic import write_text
from standtable.files.output_tables import write_table
from standtable.prediction.stands.areas import STAND
from standtable.products.cohorts import exported_stands
from standtable.products.ed2 import ed2_prefix, write_ed2
from standtable.products.export_codes import export_warnings
from standtable.products.fvs import fvs_name, write_fvs
from standtable.products.fvs_sites import stand_sites
from standtable.study.errors import Findings
from standtable.study.schema import Study


def write_exports(
    folder: Path, study: Study, design: xr.Dataset, data: xr.Dataset, shapes: gpd.GeoSeries
) -> list[str]:
    """Write what `study.exports` asks for, and return the warnings."""
    exports = study.exports
    assert exports
    findings = Findings(warnings=export_warnings(exports, design))
    stands = exported_stands(data, shapes)
    versions = [(stand, draw) for stand in stands for draw in range(exports.draws + 1)]
    index = pd.DataFrame(
        [(stand.stand, draw or None, stand.covered_ha) for stand, draw in versions],
        columns=["stand", "draw", "covered_ha"],
    ).astype({"draw": float})

    if exports.fvs:
        sites = stand_sites(exports.fvs, study.stands, findings, [stand.stand for stand in stands])
        write_fvs(folder, data, design, stands, sites, exports.fvs, exports.year)
        index["fvs_stand_id"] = [fvs_name(*version) for version in versions]
    if exports.ed2:
        write_ed2(folder / "ed2", data, design, stands, exports.ed2, exports.year)
        index["ed2_prefix"] = [f"ed2/{ed2_prefix(*version)}" for version in versions]

    warnings = findings.warnings
    if len(empty := data["stand"].values[(data["covered_ha"] == 0) & (data["level"] == STAND)]):
        warnings.append(f"These stands have no data, and are left out: {', '.join(empty)}.")
    if study.simulated:
        warnings.insert(0, "These stands are simulated. They describe no real forest.")
    write_text(folder / "README.txt", "\n\n".join(warnings) + "\n")
    write_table(folder / "stands.csv", index)
    return warnings
