"""A canopy height model as a surface on the study's lattice."""

import math

import numpy as np

from standtable.covariates.canopy import (
    BLOCK_PIXELS,
    CanopyWindow,
    Floats,
    Patch,
    measure_structure,
)
from standtable.covariates.lidar.cloud_crs import UNITS_M, vertical_unit_m
from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.rasters.opening import Image
from standtable.covariates.rasters.pixels import read_pixels
from standtable.files.crs import metres_per_unit, parse_crs
from standtable.study.covariate_keys import plain_unit

_MOST_SAMPLES = 4  # Along a side of the lattice's pixel
_MOST_PIXELS = 1200  # Of the raster's, along a side of what is read at once


def lattice_for(pixel_m: float, window_m: float) -> float:
    """Whole pixels that come to about 1 m, or an even part of those too large for the window."""
    if pixel_m < 1:
        return pixel_m * round(1 / pixel_m)
    return pixel_m / math.ceil(pixel_m / max(window_m / 8, 2))


def height_unit_m(image: Image) -> tuple[float, bool]:
    """The unit of the heights, and whether it had to be assumed."""
    named = image.raster.z_unit or plain_unit(image.file.units[image.raster.band - 1])
    crs = parse_crs(image.crs)
    if declared := UNITS_M.get(named) or vertical_unit_m(crs):
        return declared, False
    return (1.0 if crs.is_geographic else metres_per_unit(crs)), True


def structure_at(image: Image, centres_m: Floats, frame: Frame) -> Floats:
    window, (unit, _) = CanopyWindow.of(image.raster), height_unit_m(image)
    samples = min(max(round(window.pixel_m / image.pixel_m), 1), _MOST_SAMPLES)
    step = window.pixel_m / samples / frame.metres_per_unit

    def surface(patch: Patch) -> Floats:
        """The mean of the raster's pixels under a few points of each of the lattice's."""
        column, row, columns, rows = patch
        x, y = (
            (np.arange(samples * first, samples * (first + count)) + 0.5) * step
            for first, count in ((column, columns), (row, rows))
        )
        found = unit * _pixels_at(image, *image.locate(frame, *np.meshgrid(x, y)))
        found = found.reshape(rows, samples, columns, samples)
        parts = [found[:, i, :, j] for i in range(samples) for j in range(samples)]
        known = np.sum([np.isfinite(part) for part in parts], axis=0)
        return np.asarray(np.nansum(parts, axis=0) / np.where(known, known, np.nan))

    block = min(BLOCK_PIXELS, math.ceil(_MOST_PIXELS * image.pixel_m / window.pixel_m))
    return measure_structure(surface, centres_m, window, block)


def _pixels_at(image: Image, across: Floats, down: Floats) -> Floats:
    # A point on an edge falls on the same side however it was rounded.
    across, down = np.floor(across + 1e-4), np.floor(down + 1e-4)
    inside = (across >= 0) & (across < image.file.width) & (down >= 0) & (down < image.file.height)
    values = np.full(across.shape, np.nan)
    if inside.any():
        columns, rows = across[inside].astype(np.int64), down[inside].astype(np.int64)
        left, top = columns.min(), rows.min()
        window = (top, rows.max() + 1), (left, columns.max() + 1)
        pixels = read_pixels(image, image.raster.band, window, refuse_fills=False)
        values[inside] = pixels[rows - top, columns - left]
    return values
