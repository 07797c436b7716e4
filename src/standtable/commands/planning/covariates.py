"""The grid, its tiles, and which cloud goes to which job.

Each cloud is read once, into a point store of its own, on which the plots and tiles within its
reach depend. Small clouds share a job. Since a job reruns all that depends on any of its outputs,
a batch's rule claims only the stores that are missing, and there is no rule if none is.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from standtable.commands.planning.plan import Plan
from standtable.covariates.checks import checked_survey
from standtable.covariates.lidar.cloud_file import Cloud
from standtable.covariates.lidar.clouds import bounds_in_frame, parse_crs, transformer
from standtable.covariates.lidar.pdal import find_pdal
from standtable.covariates.lidar.point_store import METHOD, batches, store_path
from standtable.covariates.map_area import map_area, read_boundary
from standtable.covariates.outputs import CovariateFiles
from standtable.covariates.rasters.opening import raster_bounds, raster_stamps
from standtable.covariates.survey import Survey, frame_of
from standtable.files.grid import Grid
from standtable.simulation import layout as example
from standtable.study.schema import Study

_POINTS_PER_MINUTE = 10_000_000  # A quarter of the speed of one ordinary core


@dataclass(frozen=True)
class Batch:
    """What one rule that reads clouds needs."""

    name: str
    inputs: dict[str, Any]
    stores: list[Path]
    minutes: float


class CovariatePlan:
    """`grid` and `tiles` say what is mapped. Without plots or covariates there are no tiles."""

    grid: Grid

    def __init__(self, plan: Plan) -> None:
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
        self._dropped = study.lidar.drop_classes if study.lidar else []
        self._stores = {
            cloud: store_path(self.files.store, cloud, self._frame, self._dropped)
            for cloud in survey.clouds
        }

    def batches_to_read(self) -> Iterator[Batch]:
        """The plots' clouds come apart, so that the chains need not wait for the rest."""
        at_plots = set(self._clouds["plots"])
        elsewhere = [cloud for cloud in self._clouds["tiles"] if cloud not in at_plots]
        for user, clouds in (("plots", self._clouds["plots"]), ("tiles", elsewhere)):
            for number, batch in enumerate(batches(clouds), 1):
                made = [cloud.path for cloud in batch if self._is_made(cloud.path)]
                stores = [self._stores[c] for c in batch if made or not self._stores[c].exists()]
                if stores:
                    job = self._plan.job(
                        "covariates.read_clouds",
                        method=METHOD,
                        clouds=[asdict(cloud) for cloud in batch],
                        frame=self._frame,
                        drop_classes=self._dropped,
                    )
                    inputs = {"job": job, "made": made, "pdal": self.files.pdal("clouds")}
                    minutes = 5 + sum(cloud.points for cloud in batch) / _POINTS_PER_MINUTE
                    yield Batch(f"{user}{number}", inputs, stores, minutes)

    def notice_missing_pdal(self) -> None:
        """After the cache is wiped, have it installed again, but only once a job needs it."""
        if not find_pdal():
            for user in ("clouds", "plots", "tiles"):
                self.files.pdal(user).unlink(missing_ok=True)

    def _is_made(self, path: str | Path) -> bool:
        return self._plan.study.simulated and Path(path).is_relative_to(self._example)

    def _needs(self, user: str, clouds: list[Cloud]) -> dict[str, Any]:
        """A raster is an input only if a rule makes it. Otherwise the job's file has its stamp."""
        study = self._plan.study
        return {
            "stores": [self._stores[cloud] for cloud in clouds],
            "rasters": [r.path for r in study.rasters.values() if self._is_made(r.path)],
            "pdal": [self.files.pdal(user)] if study.lidar and study.lidar.classify_ground else [],
        }

    def _sources(self, clouds: list[Cloud]) -> dict[str, Any]:
        """Not `lidar.paths`: a file out of reach must change nothing."""
        lidar = self._plan.study.lidar
        return {
            "lidar": lidar and lidar.model_dump(mode="json", exclude={"paths"}),
            "stores": [self._stores[cloud].name for cloud in clouds],
            "rasters": self._rasters,
        }

    def plot_inputs(self, _: Any) -> dict[str, Any]:
        from standtable.inventory.plots import PLOT_KEYS, plot_files

        clouds, tables = self._clouds["plots"], plot_files(self._plan.study)
        job = self._plan.job(
            "covariates.at_plots", *PLOT_KEYS, "rasters", checksums=tables, **self._sources(clouds)
        )
        return {
            "job": job,
            "plots": [*filter(self._is_made, tables)],
            **self._needs("plots", clouds),
        }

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
        return {"job": job, **self._needs("tiles", clouds)}

    def tile_minutes(self, wildcards: Any) -> float:
        cells = self._cells(wildcards.tile) * (1 + len(self._rasters))
        return self._minutes(self._by_tile[wildcards.tile]) + cells / 100_000

    def tile_memory_mb(self, wildcards: Any) -> float:
        lidar = self._plan.study.lidar
        return (1400 if lidar and lidar.classify_ground else 700) + self._cells(
            wildcards.tile
        ) / 1500

    def mosaic_inputs(self, _: Any) -> dict[str, Any]:
        job = self._plan.job(
            "covariates.percentile_raster",
            "simulated",
            grid=asdict(self.grid),
            tiles=self.tiles,
            **self._sources(self._clouds["tiles"]),
        )
        return {
            "job": job,
            "tiles": [self._plan.layout.tile_covariates(tile) for tile in self.tiles],
            "stores": [self._stores[cloud] for cloud in self._clouds["tiles"]],
        }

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
