"""Posterior predictive maps: one job a tile, and one to join them into GeoTIFFs."""

import logging
from pathlib import Path

import numpy as np

from standtable.files.atomic import read_json
from standtable.files.grid import Grid
from standtable.files.netcdf import read_dataset
from standtable.models.fit import load_fit
from standtable.prediction.thresholds import threshold_members
from standtable.products.map_layers import map_layers
from standtable.stages.covariates import coverage
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.resources import prediction_memory_mb
from standtable.stages.jobs.step import Input, Inputs, Job, Output, Outputs, step

PREDICTION_KEYS = ("seed", "thresholds", "maps.min_canopy_m", "maps.hold_covariates", "maps.year")
_KEYS = (*PREDICTION_KEYS, "maps.count_area_ha")
_VALUES_PER_MINUTE = 4e8  # A quarter of the speed of one ordinary core, at 15 neighbours


def targets(plan: Plan) -> list[Path]:
    return [*rasters(plan), plan.layout.map_summary] if plan.is_mapped else []


def rasters(plan: Plan) -> list[Path]:
    study = plan.study
    groups, bounds_cm = list(study.groups), study.classes.bounds_cm
    for name, threshold in study.thresholds.items():
        threshold_members(name, threshold, groups, np.array(bounds_cm[:-1]))
    layers = map_layers(groups, bounds_cm, study.thresholds, study.units)
    return [plan.layout.maps / layer.path for layer in layers]


def tile_settings(plan: Plan, tile: str) -> str:
    grid = coverage(plan).grid.without_extent()
    return plan.settings(map_tile, tile, depends_on=plan.mapped_fit, grid=grid)


def tile_minutes(plan: Plan, tile: str) -> float:
    model = plan.study.candidates[plan.study.mapped_model]
    neighbours = 600 if model.neighbours == "all" else model.neighbours
    values = _values(plan, tile) * plan.study.mcmc.prediction_draws
    return 5 + values * (0.7 + neighbours / 50) / _VALUES_PER_MINUTE


def tile_memory_mb(plan: Plan, tile: str) -> float:
    return prediction_memory_mb(plan.study) + _values(plan, tile) * 4e-5


def _values(plan: Plan, tile: str) -> int:
    return coverage(plan).cells(tile) * len(plan.study.groups) * plan.study.classes.count


@step(*_KEYS, version=2)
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


def mosaic_minutes(plan: Plan) -> float:
    return 5 + len(coverage(plan).tiles) * len(rasters(plan)) / 200


@step(*_KEYS, "units", "simulated", version=2)
def mosaic(
    job: Job, posterior: Input, tiles: Inputs, rasters: Outputs, summary: Output, *, grid: Grid
) -> None:
    from standtable.products.mosaic import write_maps

    write_maps(summary.parent, grid, tiles, load_fit(posterior), job.study)
    job.warn(*read_json(summary)["warnings"])
