"""Polygons from a GIS file: stands, boundaries and categorical covariates."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from standtable.files.crs import describe_crs, is_local, parse_crs, stated_crs, transform
from standtable.files.headers import Request
from standtable.files.table import read_table
from standtable.study.errors import InputError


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
    target = crs if isinstance(crs, pyproj.CRS) else parse_crs(str(crs))
    source = stated_crs(table.crs) or target
    west, south, east, north = shapely.total_bounds(shapes)
    in_degrees = max(-west, east) <= 360 and max(-south, north) <= 90
    if is_local(target) and source.is_geographic and shapely.area(shapes).sum() >= 1:
        source = target  # GeoJSON cannot but say that it is in degrees.
    if is_local(target) != is_local(source):
        raise InputError(
            f"{key}: {table.name} is in {describe_crs(source)}, which cannot be matched with "
            "crs: local. Draw it on the plots' grid, and save it without a CRS."
        )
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
    shapes = shapely.transform(
        shapes, lambda xy: np.column_stack(transform(xy[:, 0], xy[:, 1], source, target))
    )
    if (lost := ~np.isfinite(shapely.bounds(shapes)).all(axis=1)).any():
        raise InputError(
            f"{table.where(lost)}: the polygon has no place in {describe_crs(target)} ({key}). "
            "Check the file's CRS."
        )
    labels = {column: table.labels(column) for column in columns}
    return gpd.GeoDataFrame(labels, geometry=_areas(shapes), crs=target)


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
