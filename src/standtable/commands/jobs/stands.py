"""The jobs of the target `stands`."""

import json

import geopandas as gpd

from standtable.commands.faults import warn
from standtable.commands.jobs.job import Job
from standtable.files.atomic import replacing
from standtable.files.grid import Grid
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.models.fit import load_fit
from standtable.prediction.stands.polygons import predict_stands
from standtable.products.stand_files import write_geopackage, write_stand_tables
from standtable.products.stand_paths import StandPaths
from standtable.products.workbook import write_workbook


def draw_stands(job: Job) -> None:
    given, paths = job.arguments, StandPaths(job.layout)
    fit = load_fit(job.layout.posterior(given["fit"]))
    tiles = (read_dataset(job.layout.tile_covariates(tile)) for tile in given["tiles"])
    tables = predict_stands(
        job.study, fit, Grid(**given["grid"]), tiles, draws=given["draws"], threads=job.threads
    )
    for warning in json.loads(tables.data.attrs["findings"])["warnings"]:
        warn(warning)
    with replacing(paths.shapes) as partial:
        tables.polygons.to_parquet(partial)
    write_dataset(paths.summaries, tables.data)


def write_stands(job: Job) -> None:
    paths, units = StandPaths(job.layout), job.study.units
    data, shapes = read_dataset(paths.summaries), gpd.read_parquet(paths.shapes).geometry
    title = job.study.name or "Stand tables"
    if job.study.simulated and "simulated" not in title.lower():
        title += " (simulated)"
    write_stand_tables(paths.stands, data, units)
    write_geopackage(paths.stands / "stands.gpkg", data, shapes, units)
    write_workbook(paths.stands / "stands.xlsx", data, units, title)
