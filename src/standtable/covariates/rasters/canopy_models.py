"""A canopy height model as a surface on the study's lattice."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.canopy import CanopyWindow, Floats, Patch, measure_structure
from standtable.covariates.lidar.cloud_crs import UNITS_M
from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.lidar.clouds import parse_crs
from standtable.covariates.rasters.opening import in_pixels, opened, raster_crs, read_pixels
from standtable.study.covariate_keys import Raster, plain_unit

_MOST_SAMPLES = 4  # Along a side of the lattice's pixel
_DEGREE_M = 111_200


def pixel_size_m(name: str, raster: Raster, image: Any) -> float:
    crs = parse_crs(raster_crs(name, raster, image))
    unit = _DEGREE_M if crs.is_geographic else crs.axis_info[0].unit_conversion_factor
    return float(image.res[1] * unit)


def lattice_for(pixel_m: float, window_m: float) -> float:
    """Whole pixels that come to about 1 m, or an even part of those too large for the window."""
    if pixel_m < 1:
        return pixel_m * round(1 / pixel_m)
    return pixel_m / math.ceil(pixel_m / max(window_m / 8, 2))


def height_unit(name: str, raster: Raster, image: Any) -> tuple[str, bool]:
    """A key of UNITS_M, and whether it had to be assumed."""
    declared = raster.z_unit or plain_unit(image.units[raster.band - 1])
    if declared in UNITS_M:
        return declared, False
    crs = parse_crs(raster_crs(name, raster, image))
    size = crs.axis_info[0].unit_conversion_factor
    return next((unit for unit in ("ft", "us_ft") if abs(UNITS_M[unit] - size) < 1e-9), "m"), True


def structure_at(name: str, raster: Raster, centres_m: Floats, frame: Frame) -> Floats:
    window = CanopyWindow.of(raster)
    with opened(name, raster) as image:
        crs, unit = raster_crs(name, raster, image), UNITS_M[height_unit(name, raster, image)[0]]
        samples = min(
            max(round(window.pixel_m / pixel_size_m(name, raster, image)), 1), _MOST_SAMPLES
        )

        def surface(patch: Patch) -> Floats:
            """The mean of the raster's pixels under a few points of each of the lattice's."""
            column, row, columns, rows = (samples * each for each in patch)
            step = window.pixel_m / samples / frame.metres_per_unit
            x, y = (np.arange(a, a + n) + 0.5 for a, n in ((column, columns), (row, rows)))
            places = in_pixels(image, crs, frame, *np.meshgrid(x * step, y * step))
            found = _pixels_at(image, raster, *places).reshape(patch[3], samples, patch[2], samples)
            known = np.isfinite(found).sum(axis=(1, 3))
            return unit * np.nansum(found, axis=(1, 3)) / np.where(known, known, np.nan)

        return measure_structure(surface, centres_m, window)


def _pixels_at(image: Any, raster: Raster, across: Floats, down: Floats) -> NDArray[np.float64]:
    from rasterio.windows import Window

    # A point on an edge falls on the same side however it was rounded.
    across, down = np.floor(across + 1e-4), np.floor(down + 1e-4)
    inside = (across >= 0) & (across < image.width) & (down >= 0) & (down < image.height)
    values = np.full(across.shape, np.nan)
    if inside.any():
        columns, rows = across[inside].astype(np.int64), down[inside].astype(np.int64)
        left, top = columns.min(), rows.min()
        window = Window(left, top, columns.max() + 1 - left, rows.max() + 1 - top)
        values[inside] = read_pixels(image, raster, window=window)[rows - top, columns - left]
    return values
