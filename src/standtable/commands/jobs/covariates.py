"""The covariate stage's jobs. Each imports only what it needs, since most take about a second."""

import json
import logging
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from standtable.commands.jobs.job import Job
from standtable.covariates.outputs import CovariateFiles
from standtable.covariates.sources import Sources, note_clouds
from standtable.files.atomic import write_json, write_text
from standtable.files.grid import Grid
from standtable.study.covariate_keys import PERCENTILES, Lidar
from standtable.study.errors import Findings

logger = logging.getLogger(__name__)


def install_pdal(job: Job, user: str) -> None:
    from standtable.covariates.lidar import pdal

    write_text(CovariateFiles(job.layout).pdal(user), pdal.install_pdal() + "\n")


def read_clouds(job: Job) -> None:
    from standtable.covariates.lidar.cloud_file import Cloud, Frame
    from standtable.covariates.lidar.point_store import store_clouds

    files, given = CovariateFiles(job.layout), job.arguments
    clouds = [Cloud(**cloud) for cloud in given["clouds"]]
    store_clouds(files.store, clouds, Frame(*given["frame"]), given["drop_classes"], job.threads)


def _sources(job: Job) -> Sources:
    store, settings = CovariateFiles(job.layout).store, job.arguments["lidar"]
    lidar = Lidar.model_validate(settings | {"paths": [store]}) if settings else None
    return Sources(lidar, job.study.rasters, [store / name for name in job.arguments["stores"]])


def _tell(findings: Findings) -> None:
    for line in findings.facts + findings.warnings:
        logger.info(line)
    for warning in findings.warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def at_plots(job: Job) -> None:
    from standtable.covariates.plot_values import values_at_plots
    from standtable.files.netcdf import write_dataset
    from standtable.files.output_tables import write_table
    from standtable.inventory.plots import locate_plots

    values = values_at_plots(locate_plots(job.study), _sources(job))
    table = values.drop_dims("height_m", errors="ignore").to_dataframe()
    write_table(CovariateFiles(job.layout).plot_table, table.reset_index(names="plot_id"))
    write_dataset(job.layout.plot_covariates, values)
    _tell(Findings(**json.loads(values.attrs["findings"])))


def in_tile(job: Job, tile: str) -> None:
    from standtable.covariates.cell_values import values_in_tile, write_cells

    if outline := job.arguments["outline"]:
        import shapely

        outline = list(shapely.from_wkb(outline))
    grid, only_on_lidar = Grid(**job.arguments["tile"]), job.arguments["only_on_lidar"]
    cells = values_in_tile(grid, outline, _sources(job), only_on_lidar=only_on_lidar)
    write_cells(job.layout.tile_covariates(tile), cells)
    logger.info("%d cells have data. %s", len(cells.values["row"]), cells.notes)


def percentile_raster(job: Job) -> None:
    from importlib.metadata import version

    import numpy as np

    from standtable.covariates.cell_values import note_cells, read_percentiles
    from standtable.files.rasters import Piece, write_cog

    files, sources, findings = CovariateFiles(job.layout), _sources(job), Findings()
    assert sources.lidar is not None
    tiles: list[dict[str, Any]] = []

    def pieces() -> Iterator[Piece]:
        for name in job.arguments["tiles"]:
            cells = read_percentiles(job.layout.tile_covariates(name))
            tiles.append(cells.notes)
            heights = np.stack([cells.values[band] for band in PERCENTILES])
            yield cells.values["column"], cells.values["row"], heights

    tags = {
        "standtable_version": version("standtable"),
        "lidar": json.dumps(job.arguments["lidar"]),
    }
    if job.study.simulated:
        tags["simulated"] = "true"
    grid = Grid(**job.arguments["grid"])
    write_cog(files.percentiles, grid, pieces(), bands=PERCENTILES, units="m", tags=tags)
    note_clouds(sources, findings, "For the map")
    note_cells(tiles, sources.lidar, findings)
    write_json(files.map_findings, asdict(findings))
    _tell(findings)
