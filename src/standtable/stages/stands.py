"""Stand tables for the stands and the whole mapped area, from cells drawn jointly."""

import math
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np
import shapely

from standtable.covariates.survey import boxes
from standtable.files.arrays import read_arrays, write_arrays
from standtable.files.atomic import read_json, replacing, write_json
from standtable.files.grid import Grid, tile_name
from standtable.files.large_arrays import scratch_file, write_in_batches
from standtable.files.layers import companion_files
from standtable.files.netcdf import open_dataset, read_dataset
from standtable.models.fit import Fit, load_fit, opened_fit
from standtable.prediction.operations.dates import operation_files
from standtable.prediction.stands import CELLS_A_STAND
from standtable.stages.covariates import coverage
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.resources import prediction_memory_mb
from standtable.stages.jobs.step import Input, Inputs, Job, Output, Outputs, Step, step
from standtable.stages.jobs.warnings import warnings_behind
from standtable.stages.maps import PREDICTION_KEYS, stem_values
from standtable.study.errors import Findings

if TYPE_CHECKING:
    from standtable.prediction.stands.polygons import StandTables

_KEYS = (*PREDICTION_KEYS, "stands", "maps.boundary", "products")
_CELLS_A_JOB = 25_000  # Beyond `_ENOUGH_JOBS`, a job's size grows as the fourth root of the area.
_ENOUGH_JOBS, _MOST_JOBS = 20, 1000
_SHARES_A_PART = 5
_TABLE_ROWS_A_JOB, _MOST_WRITERS = 200_000, 200


def targets(plan: Plan) -> list[Path]:
    if not plan.is_mapped:
        return []
    return [*tables(plan), plan.layout.stands / "stands.gpkg", plan.layout.stands / "stands.xlsx"]


def tables(plan: Plan) -> list[Path]:
    study = plan.study
    names = ["tables", "totals", "precision", "species"]
    names += [name for name in ("thresholds", "products") if getattr(study, name)]
    names += ["stock_tables", "stock_totals"] if stem_values(plan)[0] else []
    names += ["change", "change_tables"] if study.change else []
    return [plan.layout.stands / f"{name}.csv" for name in names]


def polygon_files(plan: Plan) -> list[Path]:
    paths = plan.study.stands and plan.study.stands.path, plan.study.maps.boundary
    return [file for path in paths if path for file in companion_files(path)]


@cache
def jobs(plan: Plan) -> int:
    """How many draw the stands. A small study has one, since start-up is most of its time."""
    if plan.study.stands and plan.study.stands.jobs:
        return plan.study.stands.jobs
    worth = _effort(plan) // _CELLS_A_JOB
    return max(1, min(worth, round(_ENOUGH_JOBS * (worth / _ENOUGH_JOBS) ** 0.75), _MOST_JOBS))


def parts(plan: Plan) -> int:
    """How many jobs read the cells' cover, and how many find the stands' species."""
    return math.ceil(jobs(plan) / _SHARES_A_PART)


def part_tiles(plan: Plan, part: int | str) -> list[str]:
    return list(coverage(plan).tiles)[int(part) - 1 :: parts(plan)]


def writers(plan: Plan) -> int:
    """How many jobs write the CSV files' rows. With none, `write_stands` does."""
    rows = _stand_count(plan) * len(plan.study.groups) * plan.study.classes.count
    count = min(math.ceil(rows / _TABLE_ROWS_A_JOB), _stand_count(plan), _MOST_WRITERS)
    return count if count > 1 else 0


def part_file(plan: Plan, name: str, part: int | str) -> Path:
    return plan.layout.work / "stands" / f"part{part}" / name


def share_file(plan: Plan, share: int | str) -> Path:
    return plan.layout.work / "stands" / f"share{share}" / "blocks.npz"


def drawn_file(plan: Plan, share: int | str) -> Path:
    return share_file(plan, share).with_name("drawn.npz")


def settings(plan: Plan, step: Step, *share: str) -> str:
    """For any of the steps that draw."""
    return plan.settings(
        step,
        *share,
        reads=[*polygon_files(plan) * (step is draw_stands), *operation_files(plan.study)],
        depends_on=[plan.mapped_fit, jobs(plan), None if share else coverage(plan).tiles],
        grid=coverage(plan).grid,
        draws=plan.study.exports.draws if plan.study.exports else 0,
    )


def overlay_settings(plan: Plan) -> str:
    covered, files = coverage(plan), [*polygon_files(plan), *operation_files(plan.study)]
    return plan.settings(overlay_stands, reads=files, depends_on=covered.tiles, grid=covered.grid)


def cover_settings(plan: Plan, part: str) -> str:
    known = [plan.mapped_fit, part_tiles(plan, part)]
    return plan.settings(cover_cells, part, depends_on=known, grid=coverage(plan).grid)


def species_settings(plan: Plan, part: str) -> str:
    fit = plan.mapped_fit
    return plan.settings(find_species, part, depends_on=fit, part=int(part), parts=parts(plan))


def rows_settings(plan: Plan, part: str) -> str:
    return plan.settings(write_rows, part, part=int(part), parts=writers(plan))


def threads(plan: Plan) -> int:
    return 2 if jobs(plan) == 1 and _values(plan) > 1e8 else 1


def memory_mb(plan: Plan) -> float:
    return prediction_memory_mb(plan.study) + 400 + threads(plan) * 500


def minutes(plan: Plan) -> float:
    return 10 + _values(plan) / jobs(plan) * 2e-9


def whole_memory_mb(plan: Plan) -> float:
    """For a job that holds a little of every cell, or of every stand."""
    return 1000 + _effort(plan) * 2e-4


def whole_minutes(plan: Plan) -> float:
    return 15 + _effort(plan) * 1e-5


@cache
def _effort(plan: Plan) -> int:
    """In cells, or the like of them."""
    covered = coverage(plan)
    cells = sum(map(covered.cells, covered.tiles))
    if covered.in_map:  # Small clouds far apart leave their tiles almost empty.
        under_clouds_m2 = shapely.area(boxes([cloud.bounds_m for cloud in covered.in_map])).sum()
        cells = min(cells, int(under_clouds_m2 / covered.grid.cell_m**2))
    return cells + CELLS_A_STAND * _stand_count(plan)


@cache
def _stand_count(plan: Plan) -> int:
    if not (stands := plan.study.stands) or plan.inputs.made([stands.path]):
        return 0
    from standtable.files.polygons import read_polygons

    return len(
        read_polygons(stands.path, coverage(plan).grid.crs, key="stands", layer=stands.layer)
    )


def _values(plan: Plan) -> int:
    study = plan.study
    return _effort(plan) * len(study.groups) * study.classes.count * study.mcmc.prediction_draws


@step(*_KEYS, version=5)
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
    """The steps from `overlay_stands` to `join_stands`, in one job."""
    from standtable.prediction.stands.polygons import predict_stands

    fit, tiles = load_fit(posterior), (read_dataset(path) for path in covariates)
    drawn = predict_stands(job.study, fit, grid, tiles, draws=draws, threads=job.threads)
    _save(job, fit, drawn, summaries, shapes)


@step("stands", "maps.boundary", "cuts")
def overlay_stands(
    job: Job,
    covariates: Inputs,
    polygons: Inputs,
    outlines: Output,
    findings: Output,
    overlay: Output,
    *,
    grid: Grid,
) -> None:
    from standtable.prediction.stands.overlay import overlay_areas
    from standtable.prediction.stands.polygons import read_areas

    found, tiles = Findings(), map(_cell_numbers, covariates)
    areas, laid = overlay_areas(job.study, grid, tiles, *read_areas(job.study, grid, found))
    laid.write(overlay)
    write_json(findings, asdict(found))
    with replacing(outlines) as partial:
        areas.to_parquet(partial)


def _cell_numbers(tile: Path) -> dict[str, np.ndarray]:
    with h5py.File(tile) as file:
        return {axis: file[axis][()] for axis in ("column", "row") if axis in file}


@step("maps.min_canopy_m", "maps.hold_covariates", "maps.mask")
def cover_cells(
    job: Job, posterior: Input, covariates: Inputs, cover: Output, *, grid: Grid
) -> None:
    from standtable.prediction.stands.cover import cover_of

    with opened_fit(posterior) as fit:
        found = cover_of(fit, grid, map(read_dataset, covariates), job.study.maps)
    write_arrays(cover, found._asdict())


@step(*_KEYS, version=3)
def deal_stands(
    job: Job,
    posterior: Input,
    outlines: Input,
    overlay: Input,
    covers: Inputs,
    areas: Output,
    shares: Outputs,
    *,
    grid: Grid,
) -> None:
    import geopandas as gpd

    from standtable.prediction.stands.cover import Cover
    from standtable.prediction.stands.overlay import Overlay
    from standtable.prediction.stands.shares import deal_shares

    cover = Cover.joined(Cover(**read_arrays(path)) for path in covers)
    laid = gpd.read_parquet(outlines), Overlay.read(overlay)
    with opened_fit(posterior) as fit:
        listed, dealt = deal_shares(job.study, fit, grid, *laid, cover, len(shares))
    for path, share in zip(shares, dealt, strict=True):
        write_arrays(path, share._asdict())
    with replacing(areas) as partial:
        listed.to_parquet(partial)


@step("maps.year")
def find_species(
    job: Job, posterior: Input, areas: Input, species: Output, *, part: int, parts: int
) -> None:
    import geopandas as gpd

    from standtable.prediction.predictor import mapped_year
    from standtable.prediction.stands.own_plots import OwnPlots

    listed = gpd.read_parquet(areas)
    with opened_fit(posterior) as fit:
        plots = OwnPlots(listed, fit.design, mapped_year(fit.design, job.study.maps.year))
    write_arrays(species, {"shares": plots.species_shares(_rows(len(listed), part, parts))})


def _rows(count: int, part: int, parts: int) -> slice:
    return slice(count * (part - 1) // parts, count * part // parts)


@step(*_KEYS, "maps.tile_cells", version=3)
def draw_share(
    job: Job, posterior: Input, share: Input, drawn: Output, *, grid: Grid, draws: int
) -> None:
    """Its tiles are no inputs, since only the dealing, which waits for them all, says which."""
    from standtable.prediction.stands import drawing
    from standtable.prediction.stands.assembly import list_requests
    from standtable.prediction.stands.shares import Share

    study, own = job.study, Share(**read_arrays(share))
    places = np.unique(own.cells // study.maps.tile_cells, axis=0)
    tiles = (read_dataset(job.layout.tile_covariates(tile_name(*place))) for place in places)
    fit = load_fit(posterior)
    requests = list_requests(study, fit, draws, Findings())
    drawing.draw_share(study, fit, grid, tiles, own, requests, job.threads).write(drawn)


@step(*_KEYS)
def join_stands(
    job: Job,
    posterior: Input,
    areas: Input,
    findings: Input,
    drawn: Inputs,
    species: Inputs,
    summaries: Output,
    shapes: Output,
    *,
    grid: Grid,
    draws: int,
) -> None:
    import geopandas as gpd

    from standtable.prediction.stands.drawing import Drawn
    from standtable.prediction.stands.polygons import join_tables

    listed, found = gpd.read_parquet(areas), Findings(**read_json(findings))
    by_species = np.concatenate([read_arrays(path)["shares"] for path in species])
    with opened_fit(posterior) as fit, scratch_file(areas.parent) as scratch:
        shares = map(Drawn.read, drawn)
        joined = join_tables(
            job.study, fit, grid, listed, shares, found, draws, scratch, by_species
        )
        _save(job, fit, joined, summaries, shapes)


def _save(job: Job, fit: Fit, drawn: "StandTables", summaries: Path, shapes: Path) -> None:
    from standtable.evaluation.bias import stand_warnings

    job.warn(*stand_warnings(fit.design, drawn.data, job.study.maps.year, drawn.polygons.geometry))
    with replacing(shapes) as partial:
        drawn.polygons.to_parquet(partial)
    write_in_batches(summaries, drawn.data, "stand")


@step("units", "precision")
def write_rows(job: Job, summaries: Input, rows: Output, *, part: int, parts: int) -> None:
    from standtable.prediction.stands.precision import mark_misses
    from standtable.products.stand_files import write_stand_tables
    from standtable.products.table_parts import writing_part

    with open_dataset(summaries) as data, writing_part(rows) as folder:
        own = data.isel(stand=_rows(data.sizes["stand"], part, parts))
        write_stand_tables(folder, mark_misses(own, job.study.precision), job.study.units)


@step("name", "simulated", "units", "precision", version=3)
def write_stands(
    job: Job,
    summaries: Input,
    shapes: Input,
    warned_of: Inputs,
    rows: Inputs,
    tables: Outputs,
    geopackage: Output,
    workbook: Output,
) -> None:
    import geopandas as gpd

    from standtable.products.stand_folder import write_stand_folder

    warnings = warnings_behind(job.layout, [*warned_of, summaries])
    with open_dataset(summaries) as data:
        polygons = gpd.read_parquet(shapes).geometry
        write_stand_folder(workbook.parent, job.study, data, polygons, warnings, rows)
