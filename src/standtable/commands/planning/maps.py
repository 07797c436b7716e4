"""The maps' files, and the size of their jobs."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from standtable.commands.planning.plan import Plan, likely_plots
from standtable.files.grid import Grid
from standtable.files.layout import Layout
from standtable.prediction.thresholds import threshold_members
from standtable.products.map_layers import map_layers
from standtable.study.schema import Study

_KEYS = ("seed", "thresholds", "maps.count_area_ha", "maps.min_canopy_m", "maps.hold_covariates")
_VALUES_PER_MINUTE = 4e8  # A quarter of the speed of one ordinary core, at 15 neighbours


def tile_maps(layout: Layout, tile: str) -> Path:
    return layout.work / "tiles" / tile / "maps.h5"


def prediction_memory_mb(study: Study) -> float:
    """The draws of the fields, twice over."""
    plots = likely_plots(study)
    values = plots * len(study.groups) * study.classes.count * study.mcmc.prediction_draws
    return 800 + min(values * 8e-6, 6000)


class MapPlan:
    def __init__(self, plan: Plan, fit: str, grid: Grid, tiles: list[str]) -> None:
        study, folder = plan.study, plan.layout.root / "maps"
        self._study, self._grid = study, grid
        groups, bounds_cm = list(study.groups), study.classes.bounds_cm
        for name, threshold in study.thresholds.items():
            threshold_members(name, threshold, groups, np.array(bounds_cm[:-1]))
        layers = map_layers(groups, bounds_cm, study.thresholds, study.units)
        self.files = [*(folder / layer.path for layer in layers), folder / "summary.json"]
        self.tile = tile_maps(plan.layout, "{tile}")
        self.tiles = [tile_maps(plan.layout, tile) for tile in tiles]
        # A tile does not need the map's extent, and must not run again when that changes.
        cells = replace(grid, first_column=0, first_row=0, columns=0, rows=0)
        self.tile_job = plan.job("maps.map_tile", *_KEYS, fit=fit, grid=asdict(cells))
        self.mosaic_job = plan.job(
            "maps.mosaic", *_KEYS, "units", "simulated", fit=fit, grid=asdict(grid), tiles=tiles
        )
        self.memory_mb = prediction_memory_mb(study)
        self.mosaic_minutes = 5 + len(tiles) * len(layers) / 200

    def tile_minutes(self, wildcards: Any) -> float:
        model = self._study.candidates[self._study.mapped_model]
        neighbours = 600 if model.neighbours == "all" else model.neighbours
        values = self._values(wildcards.tile) * self._study.mcmc.prediction_draws
        return 5 + values * (0.7 + neighbours / 50) / _VALUES_PER_MINUTE

    def tile_memory_mb(self, wildcards: Any) -> float:
        return self.memory_mb + self._values(wildcards.tile) * 4e-5

    def _values(self, name: str) -> int:
        tile = self._grid.tile(name, self._study.maps.tile_cells)
        return tile.columns * tile.rows * len(self._study.groups) * self._study.classes.count
