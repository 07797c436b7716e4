"""A raster's mean, or the commonest category, over each plot's circle or each cell."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.rasters.bands import chosen_bands
from standtable.covariates.rasters.canopy_models import structure_at
from standtable.covariates.rasters.opening import (
    in_pixels,
    opened,
    raster_crs,
    read_categories,
    read_pixels,
)
from standtable.study.covariate_keys import Raster

Rings = NDArray[np.float64]
"""Closed outlines (shape, corner, 2)."""

_BLOCK = 1024
_SLIVER = 1e-6  # A share this small is only the rounding of an edge.
_SHAPES_AT_ONCE = 20_000


def circles(centres_m: NDArray[np.float64], area_ha: NDArray[np.float64]) -> Rings:
    """Polygons of 64 sides, each with exactly its plot's area."""
    angles = 2 * np.pi * (np.arange(65) % 64) / 64
    radii = np.sqrt(area_ha * 1e4 / (32 * np.sin(angles[1])))
    unit = np.column_stack([np.cos(angles), np.sin(angles)])
    return centres_m[:, None] + radii[:, None, None] * unit


def squares(columns: NDArray[Any], rows: NDArray[Any], cell_m: float) -> Rings:
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    return (np.column_stack([columns, rows])[:, None] + corners) * float(cell_m)


def raster_covariates(
    name: str, raster: Raster, centres_m: NDArray[np.float64], rings_m: Rings, frame: Frame
) -> dict[str, NDArray[Any]]:
    """Each covariate that the raster gives, for the plots or cells with these outlines."""
    if raster.canopy_height:
        from standtable.covariates.settling import USUAL_PLOT_HA, settled_raster

        raster = settled_raster(name, raster, USUAL_PLOT_HA)
        found = structure_at(name, raster, centres_m, frame)
        return dict(zip(raster.structure_names(name), found.T, strict=True))
    if not raster.bands:
        return {name: values_over(name, raster, rings_m, frame)}
    with opened(name, raster) as image:
        bands = chosen_bands(name, raster, image)
    return {
        f"{name}_{band}": values_over(name, raster.model_copy(update={"band": n}), rings_m, frame)
        for band, n in bands.items()
    }


def values_over(name: str, raster: Raster, rings_m: Rings, frame: Frame) -> NDArray[Any]:
    """One number, or one label, for each ring: NaN or "" where it has no valid part."""
    rings = rings_m / frame.metres_per_unit
    polygons = read_categories(name, raster, frame) if raster.column else None
    parts = [np.empty(0, "U1" if raster.categorical else float)]
    for start in range(0, len(rings), _SHAPES_AT_ONCE):
        some = rings[start : start + _SHAPES_AT_ONCE]
        parts.append(
            _from_polygons(*polygons, some) if polygons else _from_pixels(name, raster, some, frame)
        )
    return np.concatenate(parts)


def _commonest(shares: list[dict[str, float]]) -> NDArray[np.str_]:
    """Of equal shares, the label that sorts first."""
    ranked = [
        [(-round(share, 6), label) for label, share in labels.items() if share > _SLIVER]
        for labels in shares
    ]
    return np.array([min(labels)[1] if labels else "" for labels in ranked], str)


def _from_polygons(polygons: NDArray[Any], labels: NDArray[Any], rings: Rings) -> NDArray[np.str_]:
    shapes = shapely.polygons(rings)
    shapely.prepare(polygons)
    sources, targets = shapely.STRtree(shapes).query(polygons, predicate="intersects")
    share = np.ones(len(sources))
    cut = ~shapely.covers(polygons[sources], shapes[targets])
    pieces = shapely.intersection(polygons[sources[cut]], shapes[targets[cut]])
    share[cut] = shapely.area(pieces) / shapely.area(shapes[targets[cut]])
    shares: list[dict[str, float]] = [defaultdict(float) for _ in shapes]
    for label, target, part in zip(labels[sources].tolist(), targets, share, strict=True):
        if label:
            shares[target][label] += part
    return _commonest(shares)


def _from_pixels(name: str, raster: Raster, rings: Rings, frame: Frame) -> NDArray[Any]:
    with opened(name, raster) as image:
        crs = raster_crs(name, raster, image)
        across, down = in_pixels(image, crs, frame, rings[..., 0], rings[..., 1])
        outlines = np.nan_to_num(np.stack([across, down], axis=-1), nan=-1, posinf=-1, neginf=-1)
        areas = np.maximum(shapely.area(shapely.polygons(outlines)), 1e-300)
        valid, sums = np.zeros(len(rings)), np.zeros(len(rings))
        shares: list[dict[str, float]] = [defaultdict(float) for _ in rings]
        for shape, found in _extracted(image, raster, outlines):
            share = found["count"] / areas[shape]
            if share > 0 and raster.categorical:
                for code, part in zip(found["unique"], found["frac"], strict=True):
                    shares[shape][f"{code:.15g}"] += part * share
            elif share > 0:
                valid[shape] += share
                sums[shape] += found["mean"] * share
    if raster.categorical:
        return _commonest(shares)
    return sums / np.where(valid > _SLIVER, valid, np.nan)


def _extracted(image: Any, raster: Raster, outlines: Rings) -> Iterator[tuple[int, dict[str, Any]]]:
    """exactextract's answer for each outline in each fixed block of pixels that it reaches."""
    from exactextract import exact_extract
    from exactextract.raster import NumPyRasterSource
    from rasterio.windows import Window

    size = image.width, image.height
    low = np.floor(outlines.min(axis=1).clip(0, size)).astype(np.int64)
    high = np.ceil(outlines.max(axis=1).clip(0, size)).astype(np.int64)
    members = defaultdict(list)
    spans = np.hstack([low // _BLOCK, (high - 1) // _BLOCK]).tolist()
    for shape in np.flatnonzero((low < high).all(axis=1)).tolist():
        left, top, right, bottom = spans[shape]
        for row in range(top, bottom + 1):
            for column in range(left, right + 1):
                members[column, row].append(shape)
    operations = ["count", "unique", "frac"] if raster.categorical else ["count", "mean"]
    for block, shapes in sorted(members.items()):
        corner = np.array(block) * _BLOCK
        left, top = np.maximum(low[shapes].min(axis=0), corner).tolist()
        right, bottom = np.minimum(high[shapes].max(axis=0), corner + _BLOCK).tolist()
        pixels = read_pixels(image, raster, window=Window(left, top, right - left, bottom - top))
        features = [
            {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
            for ring in (outlines[shapes] * (1, -1)).tolist()
        ]
        source = NumPyRasterSource(pixels, left, -bottom, right, -top)
        answers = exact_extract(source, features, operations, strategy="raster-sequential")
        yield from zip(shapes, (answer["properties"] for answer in answers), strict=True)
