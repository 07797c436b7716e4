"""Stand tables for the stands and the whole mapped area, from cells drawn jointly."""

import json
from pathlib import Path

from standtable.files.atomic import replacing
from standtable.files.grid import Grid
from standtable.files.layers import companion_files
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.models.fit import load_fit
from standtable.stages.covariates import coverage
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.step import Input, Inputs, Job, Output, Outputs, step
from standtable.stages.maps import PREDICTION_KEYS


def targets(plan: Plan) -> list[Path]:
    if not plan.is_mapped:
        return []
    return [*tables(plan), plan.layout.stands / "stands.gpkg", plan.layout.stands / "stands.xlsx"]


def tables(plan: Plan) -> list[Path]:
    study = plan.study
    names = ["tables", "totals", *(["thresholds"] if study.thresholds else [])]
    names += ["stock_tables", "stock_totals"] if study.value_names else []
    return [plan.layout.stands / f"{name}.csv" for name in names]


def polygon_files(plan: Plan) -> list[Path]:
    paths = plan.study.stands and plan.study.stands.path, plan.study.maps.boundary
    return [file for path in paths if path for file in companion_files(path)]


def draw_settings(plan: Plan) -> str:
    return plan.settings(
        draw_stands,
        reads=polygon_files(plan),
        depends_on=[plan.mapped_fit, coverage(plan).tiles],
        grid=coverage(plan).grid,
        draws=plan.study.exports.draws if plan.study.exports else 0,
    )


def threads(plan: Plan) -> int:
    return 4 if _values(plan) > 1e10 else 2 if _values(plan) > 1e8 else 1


def memory_mb(plan: Plan) -> float:
    return 1200 + threads(plan) * 60 * (len(plan.study.groups) + 2) + _cells(plan) * 2e-4


def minutes(plan: Plan) -> float:
    return 10 + _values(plan) * 1e-9


def _cells(plan: Plan) -> int:
    return sum(map(coverage(plan).cells, coverage(plan).tiles))


def _values(plan: Plan) -> int:
    study = plan.study
    return _cells(plan) * len(study.groups) * study.classes.count * study.mcmc.prediction_draws


@step(*PREDICTION_KEYS, "stands", "maps.boundary")
def draw_stands(
    job: Job,
    posterior: Input,
    covariates: Inputs,
    polygons: Inputs,
    summaries: Output,
    shapes: Output,
    *,
    grid: Grid,
    draws: int,
) -> None:
    from standtable.evaluation.bias import stand_warnings
    from standtable.prediction.stands.polygons import predict_stands

    tiles = (read_dataset(path) for path in covariates)
    fit = load_fit(posterior)
    drawn = predict_stands(job.study, fit, grid, tiles, draws=draws, threads=job.threads)
    job.warn(*json.loads(drawn.data.attrs["findings"])["warnings"])
    job.warn(*stand_warnings(fit.design, drawn.data, job.study.maps.year))
    with replacing(shapes) as partial:
        drawn.polygons.to_parquet(partial)
    write_dataset(summaries, drawn.data)


@step("name", "simulated", "units")
def write_stands(
    job: Job,
    summaries: Input,
    shapes: Input,
    tables: Outputs,
    geopackage: Output,
    workbook: Output,
) -> None:
    import geopandas as gpd

    from standtable.products.stand_files import write_geopackage, write_stand_tables
    from standtable.products.workbook import write_workbook

    data, units = read_dataset(summaries), job.study.units
    title = job.study.name or "Stand tables"
    if job.study.simulated and "simulated" not in title.lower():
        title += " (simulated)"
    write_stand_tables(tables[0].parent, data, units)
    write_geopackage(geopackage, data, gpd.read_parquet(shapes).geometry, units)
    write_workbook(workbook, data, units, title)
