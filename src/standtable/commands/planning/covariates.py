"""The grid, its tiles, and which cloud goes to which job.

Each cloud is read once into the point store, in batches. Plots and tiles wait for the store
through a marker that Snakemake takes as ancient, so a batch that runs again does not rerun them:
they rerun only when their own job file, which names the files within their reach, changes.
"""

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from standtable.commands.planning.plan import Plan
from standtable.covariates.checks import checked_survey
from standtable.covariates.cloud_file import Cloud
from standtable.covariates.clouds import bounds_in_frame, parse_crs, transformer
from standtable.covariates.map_area import map_area, read_boundary
from standtable.covariates.outputs import CovariateFiles
from standtable.covariates.pdal import find_pdal
from standtable.covariates.point_store import METHOD, batches, is_stored
from standtable.covariates.raster_files import raster_bounds, raster_stamps
from standtable.covariates.survey import Survey, frame_of
from standtable.files.grid import Grid
from standtable.simulation import layout as example
from standtable.study.schema import Study

_POINTS_PER_MINUTE = 10_000_000  # A quarter of the speed of one ordinary core


class CovariatePlan:
    """`grid` and `tiles` say what is mapped. Without plots or covariates there are no tiles."""

    grid: Grid

    def __init__(self, plan: Plan, *, conda: bool = False) -> None:
        """With `conda`, the rules' environment supplies PDAL."""
        self._plan, study = plan, plan.study
        self.files = CovariateFiles(plan.layout)
        self._example = plan.layout.root.absolute() / "example"
        self.has_plots = bool(study.plots or study.fia)
        self.tiles: list[str] = []
        if not (self.has_plots or study.lidar or study.rasters):
            return
        survey = _example_survey(study, self._example) if study.simulated else checked_survey(study)
        path = study.maps.boundary or (study.stands and study.stands.path)
        if study.simulated and path and path.name == example.UNITS_FILE:
            boundary: Any = np.array([_from_example(example.boundary(), survey)])
        else:
            boundary = read_boundary(study, survey)
        self._area = map_area(study, survey, boundary)
        self.grid, self.tiles, self._frame = self._area.grid, self._area.tiles, survey.frame
        self._by_tile = self._area.clouds_by_tile(survey.clouds, study.lidar)
        self._rasters = {
            name: [] if self._is_made(raster.path) else raster_stamps(name, raster)
            for name, raster in study.rasters.items()
        }
        self._clouds = {
            "plots": survey.clouds_at_plots(study.lidar) if study.lidar else [],
            "tiles": list(dict.fromkeys(c for near in self._by_tile.values() for c in near)),
        }
        at_plots = set(self._clouds["plots"])
        elsewhere = [cloud for cloud in self._clouds["tiles"] if cloud not in at_plots]
        self._batches = {
            f"{user}{number}": batch
            for user, clouds in (("plots", self._clouds["plots"]), ("tiles", elsewhere))
            for number, batch in enumerate(batches(clouds), 1)
        }
        if study.lidar:
            self._ask_for_what_is_missing(conda)

    def _ask_for_what_is_missing(self, conda: bool) -> None:
        """The user's cache and the point store may be wiped behind Snakemake's back."""
        lidar, store = self._plan.study.lidar, self.files.store
        assert lidar is not None
        missing = {
            user: not all(is_stored(store, c, self._frame, lidar.drop_classes) for c in clouds)
            for user, clouds in self._clouds.items()
        }
        needs_pdal = lidar.classify_ground or any(missing.values())
        missing["pdal"] = needs_pdal and not conda and not find_pdal()
        for name, is_missing in missing.items():
            if is_missing or not self.files.wanted(name).exists():
                self.files.wanted(name).parent.mkdir(parents=True, exist_ok=True)
                with contextlib.suppress(PermissionError):
                    self.files.wanted(name).touch()

    def _is_made(self, path: str | Path) -> bool:
        return self._plan.study.simulated and Path(path).is_relative_to(self._example)

    def _made(self, clouds: list[Cloud]) -> list[str]:
        """The example's files that a job waits for. Real ones are in the job's file instead."""
        rasters = [str(raster.path) for raster in self._plan.study.rasters.values()]
        return [path for path in [*(c.path for c in clouds), *rasters] if self._is_made(path)]

    def _sources(self, clouds: list[Cloud]) -> dict[str, Any]:
        """Not `lidar.paths`: a file out of reach must change nothing."""
        lidar = self._plan.study.lidar
        return {
            "lidar": lidar and lidar.model_dump(mode="json", exclude={"paths"}),
            "clouds": [cloud.path for cloud in clouds],
            "stamps": [[cloud.stamp for cloud in clouds], self._rasters, METHOD],
        }

    def read_inputs(self, wildcards: Any) -> dict[str, Any]:
        lidar, clouds = self._plan.study.lidar, self._batches[wildcards.batch]
        job = self._plan.job(
            "covariates.read_clouds",
            method=METHOD,
            clouds=[asdict(cloud) for cloud in clouds],
            frame=self._frame,
            drop_classes=lidar and lidar.drop_classes,
        )
        return {"job": job, "made": self._made(clouds)}

    def read_minutes(self, wildcards: Any) -> float:
        return 5 + sum(c.points for c in self._batches[wildcards.batch]) / _POINTS_PER_MINUTE

    def stored_inputs(self, wildcards: Any) -> list[Path]:
        clouds = set(self._clouds[wildcards.user])
        needed = [name for name, batch in self._batches.items() if clouds.intersection(batch)]
        return [self.files.wanted(wildcards.user), *map(self.files.batch, needed)]

    def stored(self, user: str) -> list[Path]:
        """What the plots or the tiles wait for."""
        return [self.files.stored(user)] if self._plan.study.lidar else []

    def plot_inputs(self, _: Any) -> dict[str, Any]:
        from standtable.inventory.plots import PLOT_KEYS, plot_files

        clouds, tables = self._clouds["plots"], plot_files(self._plan.study)
        job = self._plan.job(
            "covariates.at_plots", *PLOT_KEYS, "rasters", checksums=tables, **self._sources(clouds)
        )
        return {"job": job, "made": [*filter(self._is_made, tables), *self._made(clouds)]}

    def plot_minutes(self, _: Any) -> float:
        return self._minutes(self._clouds["plots"])

    def tile_inputs(self, wildcards: Any) -> dict[str, Any]:
        outline, clouds = self._area.outline_in(wildcards.tile), self._by_tile[wildcards.tile]
        job = self._plan.job(
            "covariates.in_tile",
            "rasters",
            tile=asdict(self.grid.tile(wildcards.tile, self._area.tile_cells)),
            outline=outline and [shapely.to_wkb(part, hex=True) for part in outline],
            only_on_lidar=self._area.outline is None,
            **self._sources(clouds),
        )
        return {"job": job, "made": self._made(clouds)}

    def tile_minutes(self, wildcards: Any) -> float:
        cells = self._cells(wildcards.tile) * (1 + len(self._rasters))
        return self._minutes(self._by_tile[wildcards.tile]) + cells / 100_000

    def tile_memory_mb(self, wildcards: Any) -> float:
        lidar = self._plan.study.lidar
        return (1400 if lidar and lidar.classify_ground else 700) + self._cells(
            wildcards.tile
        ) / 1500

    def mosaic_job(self, _: Any) -> str:
        return self._plan.job(
            "covariates.percentile_raster",
            "simulated",
            grid=asdict(self.grid),
            tiles=self.tiles,
            **self._sources(self._clouds["tiles"]),
        )

    def _cells(self, name: str) -> int:
        tile = self.grid.tile(name, self._area.tile_cells)
        return tile.columns * tile.rows

    def _minutes(self, clouds: list[Cloud]) -> float:
        lidar = self._plan.study.lidar
        effort = 10 if lidar and lidar.classify_ground else 1
        return 5 + effort * sum(cloud.points for cloud in clouds) / _POINTS_PER_MINUTE


def _from_example(shape: Any, survey: Survey) -> Any:
    if change := transformer(example.CRS, survey.frame.crs):
        shape = shapely.transform(shape, change.transform, interleaved=False)
    return shapely.transform(shape, lambda xy: xy * survey.frame.metres_per_unit)


def _example_survey(study: Study, folder: Path) -> Survey:
    """The same before the example's files are made as after."""
    survey = Survey(frame_of(parse_crs(study.crs) if study.crs else pyproj.CRS(example.CRS)))
    plots = _from_example(shapely.multipoints(example.plot_locations()), survey)
    survey.plot_centres_m = shapely.get_coordinates(plots)
    survey.plot_ids = [str(number) for number in range(1, example.PLOTS + 1)]
    source = example.CRS if transformer(example.CRS, survey.frame.crs) else ""
    for tile in example.cloud_tiles() if study.lidar else []:
        bounds = bounds_in_frame(tile.bounds, example.CRS, survey.frame)
        survey.clouds.append(Cloud(str(folder / tile.name), "", tile.points, bounds, source, 1.0))
    for name, raster in study.rasters.items():
        survey.raster_bounds_m[name] = (
            _from_example(example.boundary(), survey).bounds
            if raster.path.name == example.UNITS_FILE
            else raster_bounds(name, raster, survey.frame)
        )
    return survey
