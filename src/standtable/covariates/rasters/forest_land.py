"""`maps.mask`: how much of a place is forest land."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.lidar.clouds import bounds_in_frame
from standtable.covariates.rasters import opening
from standtable.covariates.rasters.overlay import Rings, pixel_shares, polygon_shares
from standtable.covariates.rasters.pixels import read_pixels
from standtable.files.crs import parse_crs
from standtable.files.grid import Bounds
from standtable.study.covariate_keys import Raster

_KEY = "maps.mask"


def forest_share(mask: Path, rings_m: Rings, frame: Frame) -> NDArray[np.float64]:
    """The share of each ring on the polygons, or on the pixels that are neither 0 nor missing."""
    rings, shares = rings_m / frame.metres_per_unit, np.zeros(len(rings_m))
    if not len(rings):
        return shares
    if opening.holds_polygons(mask):
        box = shapely.box(*rings.min(axis=(0, 1)), *rings.max(axis=(0, 1)))
        polygons = _polygons(mask, frame)
        # United, so that land under two polygons counts once.
        land = shapely.union_all(
            shapely.intersection(polygons[shapely.intersects(box, polygons)], box)
        )
        _, targets, parts = polygon_shares(shapely.get_parts(land), rings)
        np.add.at(shares, targets, parts)
    else:
        with _opened(mask, frame) as image:

            def forest(window: Any) -> list[NDArray[np.float64]]:
                pixels = read_pixels(image, 1, window, refuse_fills=False)
                return [np.where(np.abs(pixels) > 0, 1, np.nan)]

            for _, ring, share, _ in pixel_shares(image, forest, rings, frame, []):
                shares[ring] += share
    return shares.round(5).clip(0, 1)


def mask_bounds(mask: Path, frame: Frame) -> Bounds:
    if opening.holds_polygons(mask):
        bounds = shapely.total_bounds(_polygons(mask, frame))
        return bounds_in_frame(tuple(bounds.tolist()), frame.crs, frame)
    with _opened(mask, frame) as image:
        return opening.image_bounds(image, frame)


def mask_stamps(mask: Path) -> list[str]:
    if opening.holds_polygons(mask):
        return opening.polygon_stamps(mask)
    return opening.image_stamps(_KEY, mask)


def _polygons(mask: Path, frame: Frame) -> NDArray[Any]:
    from standtable.files.polygons import read_polygons

    return np.asarray(read_polygons(mask, parse_crs(frame.crs), key=_KEY).geometry.to_numpy())


@contextmanager
def _opened(mask: Path, frame: Frame) -> Iterator[opening.Image]:
    """Like polygons, a mask that names no CRS is in the study's."""
    with opening.opened_file(_KEY, mask) as file:
        crs = opening.file_crs(file) or frame.crs
    with opening.opened(_KEY, Raster(path=mask, crs=crs)) as image:
        yield image
