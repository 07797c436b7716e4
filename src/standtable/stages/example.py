"""The example's input files, simulated from the seed. To other stages they are a user's files."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from standtable.covariates.lidar.cloud_file import Cloud
from standtable.covariates.lidar.clouds import bounds_in_frame
from standtable.covariates.rasters.opening import raster_bounds
from standtable.covariates.survey import Survey, frame_of
from standtable.files.crs import in_metres, parse_crs, transformer
from standtable.files.layout import Layout
from standtable.simulation import layout as forest
from standtable.stages.jobs.plan import InputFiles, Plan
from standtable.stages.jobs.step import Job, Outputs, step
from standtable.study.schema import Study


def targets(plan: Plan) -> list[Path]:
    return example_files(plan.layout) if plan.study.simulated else []


def example_files(layout: Layout) -> list[Path]:
    """Absolute, like every path in a study: Snakemake matches files by their spelling."""
    names = [forest.PLOTS_FILE, forest.TREES_FILE, forest.UNITS_FILE, forest.NOTICE]
    names += [tile.name for tile in forest.cloud_tiles()]
    return [layout.example / name for name in names]


@step("seed")
def simulate(job: Job, files: Outputs) -> None:
    from standtable.simulation.example import write_example

    write_example(files[0].parent, job.study.seed)


def input_files(study: Study, layout: Layout) -> InputFiles:
    return _SimulatedFiles(layout.example) if study.simulated else InputFiles()


class _SimulatedFiles(InputFiles):
    """Gives the same answers before the files are made as after."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def made(self, paths: Iterable[str | Path]) -> list[Path]:
        return [Path(path) for path in paths if Path(path).is_relative_to(self._folder)]

    def survey(self, study: Study) -> Survey:
        survey = Survey(frame_of(parse_crs(study.crs) if study.crs else pyproj.CRS(forest.CRS)))
        plots = _in_frame(shapely.multipoints(forest.plot_locations()), survey)
        survey.plot_centres_m = shapely.get_coordinates(plots)
        survey.plot_ids = [str(number) for number in range(1, forest.PLOTS + 1)]
        source = forest.CRS if transformer(forest.CRS, survey.frame.crs) else ""
        for tile in forest.cloud_tiles() if study.lidar else []:
            bounds = bounds_in_frame(tile.bounds, forest.CRS, survey.frame)
            path = str(self._folder / tile.name)
            survey.clouds.append(Cloud(path, "", tile.points, bounds, source, 1.0))
        for name, raster in study.rasters.items():
            survey.raster_bounds_m[name] = (
                _in_frame(forest.boundary(), survey).bounds
                if self.made([raster.path])
                else raster_bounds(name, raster, survey.frame)
            )
        return survey

    def boundary(self, study: Study, survey: Survey) -> Any:
        path = study.maps.boundary or (study.stands and study.stands.path)
        if path and self.made([path]):
            return np.array([_in_frame(forest.boundary(), survey)])
        return super().boundary(study, survey)


def _in_frame(shape: Any, survey: Survey) -> Any:
    if change := transformer(forest.CRS, survey.frame.crs):
        shape = shapely.transform(shape, change.transform, interleaved=False)
    return in_metres(shape, survey.frame.metres_per_unit)
