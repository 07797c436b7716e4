"""How much of each plot's circle, or of each cell, lies on some pixels or polygons."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.rasters.opening import Image

Rings = NDArray[np.float64]
"""Closed outlines (shape, corner, 2)."""

SLIVER = 1e-6
"""A share this small is only the rounding of an edge."""
_BLOCK = 1024


def circles(centres_m: NDArray[np.float64], area_ha: NDArray[np.float64]) -> Rings:
    """Polygons of 64 sides, each with exactly its plot's area."""
    angles = 2 * np.pi * (np.arange(65) % 64) / 64
    radii = np.sqrt(area_ha * 1e4 / (32 * np.sin(angles[1])))
    unit = np.column_stack([np.cos(angles), np.sin(angles)])
    return centres_m[:, None] + radii[:, None, None] * unit


def squares(columns: NDArray[Any], rows: NDArray[Any], cell_m: float) -> Rings:
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    return (np.column_stack([columns, rows])[:, None] + corners) * float(cell_m)


def polygon_shares(polygons: NDArray[Any], rings: Rings) -> tuple[Any, Any, NDArray[np.float64]]:
    """For each polygon and ring that meet: their indices, and the share of the ring."""
    shapes = shapely.polygons(rings)
    shapely.prepare(polygons)
    sources, targets = shapely.STRtree(shapes).query(polygons, predicate="intersects")
    share = np.ones(len(sources))
    cut = ~shapely.covers(polygons[sources], shapes[targets])
    pieces = shapely.intersection(polygons[sources[cut]], shapes[targets[cut]])
    share[cut] = shapely.area(pieces) / shapely.area(shapes[targets[cut]])
    return sources, targets, share


def pixel_shares(
    image: Image,
    read: Callable[[Any], list[NDArray[np.float64]]],
    rings: Rings,
    frame: Frame,
    operations: list[str],
) -> Iterator[tuple[int, int, float, list[Any]]]:
    """For each of the layers that `read` gives for a window, and each ring, in each fixed block of
    pixels that it reaches: their indices, the ring's share on the layer's valid pixels, and
    exactextract's answers to the `operations`."""
    from exactextract import exact_extract
    from exactextract.raster import NumPyRasterSource

    places = np.stack(image.locate(frame, rings[..., 0], rings[..., 1]), axis=-1)
    outlines = np.nan_to_num(places, nan=-1, posinf=-1, neginf=-1)
    areas = np.maximum(shapely.area(shapely.polygons(outlines)), 1e-300)
    size = image.file.width, image.file.height
    low = np.floor(outlines.min(axis=1).clip(0, size)).astype(np.int64)
    high = np.ceil(outlines.max(axis=1).clip(0, size)).astype(np.int64)
    members = defaultdict(list)
    spans = np.hstack([low // _BLOCK, (high - 1) // _BLOCK]).tolist()
    for shape in np.flatnonzero((low < high).all(axis=1)).tolist():
        left, top, right, bottom = spans[shape]
        for row in range(top, bottom + 1):
            for column in range(left, right + 1):
                members[column, row].append(shape)
    for block, shapes in sorted(members.items()):
        corner = np.array(block) * _BLOCK
        left, top = np.maximum(low[shapes].min(axis=0), corner).tolist()
        right, bottom = np.minimum(high[shapes].max(axis=0), corner + _BLOCK).tolist()
        features = [
            {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
            for ring in (outlines[shapes] * (1, -1)).tolist()
        ]
        sources = [
            NumPyRasterSource(pixels, left, -bottom, right, -top, name=f"layer{layer}")
            for layer, pixels in enumerate(read(((top, bottom), (left, right))))
        ]
        questions = ["count", *operations]
        answers = exact_extract(sources, features, questions, strategy="raster-sequential")
        # An answer bears its layer's name only where there are several.
        starts = [f"layer{layer}_" * (len(sources) > 1) for layer in range(len(sources))]
        asked = [[start + question for question in questions] for start in starts]
        for shape, answer in zip(shapes, answers, strict=True):
            for layer, keys in enumerate(asked):
                count, *found = (answer["properties"][key] for key in keys)
                if count > 0:
                    yield layer, shape, count / areas[shape], found
