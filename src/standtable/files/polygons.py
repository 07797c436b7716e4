"""Polygons from a GIS file: stands, boundaries and categorical covariates."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from standtable.files.crs import describe_crs, parse_crs
from standtable.files.headers import Request
from standtable.files.table import read_table
from standtable.study.errors import Findings, InputError


def read_polygons(
    path: Path, crs: Any, *, key: str, columns: Sequence[str] = (), layer: str | None = None
) -> gpd.GeoDataFrame:
    """Valid polygons in `crs`, in the file's order, with `columns` as labels ("" where blank).

    A file without a CRS is taken to be in `crs`. `key` is the study key that names the file.
    """
    section = key.removesuffix(".path")
    request = Request(section, dict.fromkeys(columns, section), part=layer)
    table = read_table(Path(path), request, kind="Polygon", key=key)
    if table.shapes is None or not len(table):
        raise InputError(f"{key}: {table.name} holds no polygons. Give a layer of polygons.")
    shapes = _areas(table.shapes)
    if (flat := ~(shapely.area(shapes) > 0)).any():
        raise InputError(
            f"{table.where(flat)}: the geometry is empty, or is no polygon ({key}). "
            "Draw it again, or delete the row."
        )
    source = target = pyproj.CRS.from_user_input(crs)
    if table.crs and "undefined" not in table.crs[:60].casefold():
        with Findings().collecting():
            source = parse_crs(table.crs, key)
    west, south, east, north = shapely.total_bounds(shapes)
    in_degrees = max(-west, east) <= 360 and max(-south, north) <= 90
    if source.is_geographic and not in_degrees:
        raise InputError(
            f"{key}: {table.name} says that it is in degrees, but holds "
            f"({west:.10g}, {south:.10g}). Save it again with its true CRS."
        )
    if source.is_projected and in_degrees and shapely.area(shapes).sum() < 1:
        raise InputError(
            f"{key}: the coordinates in {table.name} look like longitude and latitude, but it does "
            "not say so. Save it again with its CRS."
        )
    frame = gpd.GeoDataFrame({c: table.labels(c) for c in columns}, geometry=shapes, crs=source)
    frame = frame.to_crs(target)
    if (lost := ~np.isfinite(frame.bounds.to_numpy()).all(axis=1)).any():
        raise InputError(
            f"{table.where(lost)}: the polygon has no place in {describe_crs(target)} ({key}). "
            "Check the file's CRS."
        )
    return frame.set_geometry(_areas(frame.geometry.to_numpy()), crs=target)


def _areas(shapes: Any) -> Any:
    """Mend rings that cross themselves, and keep only the parts that have an area."""
    shapes = np.array(shapes, object)
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    for index in np.flatnonzero(
        shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    ):
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return shapes
