"""The job of the target `exports`."""

import logging
import shutil

import geopandas as gpd
import pandas as pd

from standtable.commands.jobs.job import Job
from standtable.files.atomic import write_text
from standtable.files.netcdf import read_dataset
from standtable.files.output_tables import write_table
from standtable.models.fit import load_fit
from standtable.products.cohorts import exported_stands
from standtable.products.ed2 import ed2_prefix, write_ed2
from standtable.products.export_codes import export_warnings
from standtable.products.fvs import fvs_name, write_fvs
from standtable.products.stand_paths import StandPaths

_log = logging.getLogger(__name__)


def write_exports(job: Job) -> None:
    paths, exports = StandPaths(job.layout), job.study.exports
    assert exports
    design = load_fit(job.layout.posterior(job.arguments["fit"])).design
    data = read_dataset(paths.summaries)
    stands = exported_stands(data, gpd.read_parquet(paths.shapes).geometry)
    versions = [(stand, draw) for stand in stands for draw in range(exports.draws + 1)]
    index = pd.DataFrame(
        [(stand.stand, draw or None, stand.covered_ha) for stand, draw in versions],
        columns=["stand", "draw", "covered_ha"],
    ).astype({"draw": float})

    database, folder = paths.exports / "FVS_Data.db", paths.exports / "ed2"
    if exports.fvs:
        write_fvs(database, data, design, stands, exports.fvs, exports.year)
        index["fvs_stand_id"] = [fvs_name(*version) for version in versions]
    else:
        database.unlink(missing_ok=True)
    if exports.ed2:
        write_ed2(folder, data, design, stands, exports.ed2, exports.year)
        index["ed2_prefix"] = [f"ed2/{ed2_prefix(*version)}" for version in versions]
    else:
        shutil.rmtree(folder, ignore_errors=True)

    warnings = export_warnings(exports, design)
    if len(empty := data["stand"].values[(data["covered_ha"] == 0) & (data["level"] == "stand")]):
        warnings.append(f"These stands have no data, and are left out: {', '.join(empty)}.")
    if job.study.simulated:
        warnings.insert(0, "These stands are simulated. They describe no real forest.")
    for warning in warnings:
        _log.warning(warning)
    write_text(paths.exports / "README.txt", "\n\n".join(warnings) + "\n")
    write_table(paths.exports / "stands.csv", index)
