"""The study file's keys for point clouds and rasters."""

from typing import Literal

from standtable.study.section import Section, StudyPath

PERCENTILES = tuple(f"P{percent}" for percent in range(5, 101, 5))


class Lidar(Section):
    paths: list[StudyPath]
    crs: str | None = None
    z: Literal["elevation", "height"] = "elevation"


class Raster(Section):
    path: StudyPath
    crs: str | None = None
    categorical: bool = False
