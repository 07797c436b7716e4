"""A raster's covariates over each plot's circle or each cell."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.rasters.bands import chosen_bands
from standtable.covariates.rasters.canopy_models import structure_at
from standtable.covariates.rasters.opening import Image, opened, read_categories
from standtable.covariates.rasters.overlay import SLIVER, Rings, pixel_shares, polygon_shares
from standtable.covariates.rasters.pixels import read_pixels
from standtable.study.covariate_keys import Raster

_SHAPES_AT_ONCE = 20_000


def raster_covariates(
    name: str, raster: Raster, centres_m: NDArray[np.float64], rings_m: Rings, frame: Frame
) -> dict[str, NDArray[Any]]:
    """Each covariate's number or label for each ring: NaN or "" where it has no valid part."""
    rings = rings_m / frame.metres_per_unit
    parts = np.array_split(rings, 1 + len(rings) // _SHAPES_AT_ONCE)
    if raster.column:
        polygons = read_categories(name, raster, frame)
        return {name: np.concatenate([_from_polygons(*polygons, part) for part in parts])}
    with opened(f"rasters.{name}", raster, frame.crs) as image:
        if raster.canopy_height:
            found = structure_at(image, centres_m, frame)
            return dict(zip(raster.structure_names(name), found.T, strict=True))
        return {
            covariate: np.concatenate([_from_pixels(image, band, part, frame) for part in parts])
            for covariate, band in chosen_bands(name, raster, image.file).items()
        }


def _commonest(shares: list[dict[str, float]]) -> NDArray[np.str_]:
    """Of equal shares, the label that sorts first."""
    ranked = [
        [(-round(share, 6), label) for label, share in labels.items() if share > SLIVER]
        for labels in shares
    ]
    return np.array([min(labels)[1] if labels else "" for labels in ranked], str)


def _from_polygons(polygons: NDArray[Any], labels: NDArray[Any], rings: Rings) -> NDArray[np.str_]:
    sources, targets, share = polygon_shares(polygons, rings)
    shares: list[dict[str, float]] = [defaultdict(float) for _ in rings]
    for label, target, part in zip(labels[sources].tolist(), targets, share, strict=True):
        if label:
            shares[target][label] += part
    return _commonest(shares)


def _from_pixels(image: Image, band: int, rings: Rings, frame: Frame) -> NDArray[Any]:
    operations = ["unique", "frac"] if image.raster.categorical else ["mean"]
    overlaps = pixel_shares(
        image, lambda window: read_pixels(image, band, window), rings, frame, operations
    )
    if image.raster.categorical:
        shares: list[dict[str, float]] = [defaultdict(float) for _ in rings]
        for ring, share, found in overlaps:
            for code, part in zip(found["unique"], found["frac"], strict=True):
                shares[ring][f"{code:.15g}"] += part * share
        return _commonest(shares)
    valid, sums = np.zeros(len(rings)), np.zeros(len(rings))
    for ring, share, found in overlaps:
        valid[ring] += share
        sums[ring] += found["mean"] * share
    return sums / np.where(valid > SLIVER, valid, np.nan)
