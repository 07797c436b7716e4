"""Posterior predictive maps: one job a tile, and a few that join them into GeoTIFFs."""

import logging
import math
from functools import cache
from pathlib import Path

from standtable.files.atomic import read_json
from standtable.files.grid import Grid
from standtable.files.netcdf import read_dataset
from standtable.inventory.fia_tables import tree_values
from standtable.inventory.stem_values import has_heights, value_names
from standtable.models.fit import load_fit, opened_fit, read_design
from standtable.prediction.operations.dates import DATE_KEYS, operation_files
from standtable.prediction.thresholds import members_of
from standtable.products.map_layers import Layer, map_layers
from standtable.stages.covariates import coverage
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.resources import prediction_memory_mb
from standtable.stages.jobs.step import Input, Inputs, Job, Output, Outputs, step
from standtable.study.errors import InputError

PREDICTION_KEYS = (
    "seed",
    "thresholds",
    "maps.min_canopy_m",
    "maps.hold_covariates",
    "confidence",
    *DATE_KEYS,
    "maps.mask",
    "change",
)
_KEYS = (*PREDICTION_KEYS, "maps.count_area_ha")
_VALUES_A_MOSAIC = 1e8
_VALUES_PER_MINUTE = 4e8  # A quarter of the speed of one ordinary core, at 15 neighbours
_OPERATIONS = 30  # Growing and cutting a cell take up to this many times as long as drawing it


def targets(plan: Plan) -> list[Path]:
    return [*rasters(plan), plan.layout.map_summary] if plan.is_mapped else []


def rasters(plan: Plan) -> list[Path]:
    return [plan.layout.maps / layer.path for layer in _layers(plan)]


def _layers(plan: Plan) -> list[Layer]:
    study = plan.study
    groups, bounds_cm = list(study.groups), study.classes.bounds_cm
    for name, threshold in study.thresholds.items():
        members_of(f"thresholds.{name}", threshold, groups, bounds_cm)
    values, heights = stem_values(plan)
    return map_layers(
        groups,
        bounds_cm,
        study.thresholds,
        study.units,
        values,
        heights=heights,
        change=bool(study.change),
    )


@cache
def stem_values(plan: Plan) -> tuple[list[str], bool]:
    """The values that are mapped, and whether heights are."""
    if plan.saved_fit:
        design = read_design(plan.saved_fit)
        added = [name for name in plan.study.equations if name not in value_names(design)]
        if added and not plan.copies_fit:
            raise InputError(
                f"equations.{added[0]}: the fit lacks it, and lies in this output folder. Give "
                "another folder as --out, where a copy of the fit will get it."
            )
        return [*value_names(design), *added], has_heights(design)
    study = plan.study
    values = [*tree_values(study.fia), *study.equations] if study.fia else study.value_names
    return values, bool(study.trees and study.trees.height)


def tile_settings(plan: Plan, tile: str) -> str:
    grid = coverage(plan).grid.without_extent()
    return plan.settings(
        map_tile, tile, reads=operation_files(plan.study), depends_on=plan.mapped_fit, grid=grid
    )


def tile_minutes(plan: Plan, tile: str) -> float:
    model = plan.study.candidates[plan.study.mapped_model]
    neighbours = 600 if model.neighbours == "all" else model.neighbours
    values = _values(plan, tile) * plan.study.mcmc.prediction_draws
    effort = 0.7 + neighbours / 50 + _OPERATIONS * bool(plan.study.growth or plan.study.cuts)
    return 5 + values * effort / _VALUES_PER_MINUTE


def tile_memory_mb(plan: Plan, tile: str) -> float:
    return prediction_memory_mb(plan.study) + _values(plan, tile) * 4e-5


def _values(plan: Plan, tile: str) -> int:
    return coverage(plan).cells(tile) * len(plan.study.groups) * plan.study.classes.count


@step(*_KEYS, version=3)
def map_tile(job: Job, posterior: Input, covariates: Input, cells: Output, *, grid: Grid) -> None:
    from standtable.prediction.cell_maps import predict_cells
    from standtable.products.mosaic import write_tile

    values = read_dataset(covariates)
    mapped = predict_cells(load_fit(posterior), grid, values, job.study)
    left_out = values.sizes["cell"] - mapped.sizes["cell"]
    logging.getLogger(__name__).info(
        "%d cells mapped, and %d that lack a covariate left out", mapped.sizes["cell"], left_out
    )
    write_tile(cells, mapped, left_out)


def mosaics(plan: Plan) -> list[list[Path]]:
    """The files of each job that joins the tiles. The first has the summary."""
    covered, layers = coverage(plan), _layers(plan)
    values = sum(map(covered.cells, covered.tiles)) * sum(len(layer.bands) for layer in layers)
    count = max(min(math.ceil(values / _VALUES_A_MOSAIC), len(layers) + 1), 1)
    widest_last = sorted(layers, key=lambda layer: len(layer.bands))
    files = [plan.layout.map_summary, *(plan.layout.maps / layer.path for layer in widest_last)]
    return [files[job::count] for job in range(count)]


def mosaic_settings(plan: Plan, number: int, files: list[Path]) -> str:
    covered, names = coverage(plan), [plan.layout.relative(path) for path in files]
    known, heights = [covered.tiles, names], stem_values(plan)[1]
    wildcards = [number] if number > 1 else []
    return plan.settings(mosaic, *wildcards, depends_on=known, grid=covered.grid, heights=heights)


def mosaic_minutes(plan: Plan, files: list[Path]) -> float:
    return 5 + len(coverage(plan).tiles) * len(files) / 200


@step(*_KEYS, "units", "simulated", version=2)
def mosaic(
    job: Job,
    posterior: Input,
    tiles: Inputs,
    files: Outputs,
    *,
    grid: Grid,
    heights: bool,
) -> None:
    from standtable.products.mosaic import write_maps

    with opened_fit(posterior) as fit:
        write_maps(job.layout.maps, grid, tiles, fit, job.study, heights=heights, only=files)
    if job.layout.map_summary in files:
        job.warn(*read_json(job.layout.map_summary)["warnings"])
