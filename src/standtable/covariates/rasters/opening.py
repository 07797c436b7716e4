"""Opening the files under `rasters`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame, file_stamp
from standtable.covariates.lidar.clouds import bounds_in_frame, parse_crs, transformer
from standtable.files.grid import Bounds
from standtable.study.covariate_keys import Raster
from standtable.study.errors import InputError

_POLYGON_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb")
_SHAPEFILE_PARTS = (".dbf", ".prj", ".cpg")
_LARGEST_VALUE = 1e30  # Beyond it lie only the markers of missing pixels, often mis-declared.


@contextmanager
def opened(name: str, raster: Raster) -> Iterator[Any]:
    import rasterio

    where = f"rasters.{name}: {raster.path}"
    if not raster.path.exists():
        raise InputError(f"{where} does not exist. Paths are relative to the study file.")
    try:
        with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=64 << 20):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(raster.path) as image:
                if raster.band > image.count:
                    raise InputError(
                        f"{where} has no band {raster.band}, only {image.count}. Mend `band`."
                    )
                if image.transform.is_identity or image.transform.is_degenerate:
                    raise InputError(f"{where} is not georeferenced. Export it as a GeoTIFF.")
                yield image
    except rasterio.RasterioIOError as error:
        polygons = raster.path.suffix.lower() in _POLYGON_SUFFIXES
        remedy = "For polygons, give their `column`." if polygons else "Copy or export it again."
        reason = error.__cause__ or error
        raise InputError(f"{where} cannot be read as a raster ({reason}). {remedy}") from None


def apply(affine: Any, x: NDArray[Any], y: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Spelled out, since versions of `affine` disagree on the operator."""
    return affine.a * x + affine.b * y + affine.c, affine.d * x + affine.e * y + affine.f


def in_pixels(
    image: Any, crs: str, frame: Frame, x: NDArray[Any], y: NDArray[Any]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Columns and rows, where a turned or flipped raster is like any other. Rows count down."""
    if change := transformer(frame.crs, crs):
        x, y = change.transform(x, y)
    with np.errstate(invalid="ignore"):
        if parse_crs(crs).is_geographic:  # Its longitudes may run from 0 to 360.
            middle, _ = apply(image.transform, *np.divide([image.width, image.height], 2))
            x = x - 360 * np.round((x - middle) / 360)
        return apply(~image.transform, x, y)


def raster_crs(name: str, raster: Raster, image: Any) -> str:
    if raster.crs:
        parse_crs(raster.crs, f"rasters.{name}.crs")
        return raster.crs
    if not image.crs or not (image.crs.is_projected or image.crs.is_geographic):
        raise InputError(
            f"{raster.path}: the file names no CRS. Set rasters.{name}.crs, such as EPSG:26919."
        )
    return str(image.crs.to_wkt())


def read_pixels(image: Any, raster: Raster, **how: Any) -> NDArray[np.float64]:
    """The band's values, scaled as the file says, and NaN where they are missing."""
    stored = image.read(raster.band, masked=True, **how)
    values = stored.data.astype(np.float64)
    missing = np.ma.getmaskarray(stored) | ~(np.abs(values) < _LARGEST_VALUE)
    if raster.nodata is not None:
        missing |= stored.data == raster.nodata
    values[missing] = np.nan
    return values * image.scales[raster.band - 1] + image.offsets[raster.band - 1]


def read_categories(name: str, raster: Raster, frame: Frame) -> tuple[NDArray[Any], NDArray[Any]]:
    """The polygons, in the frame's own units, and their labels."""
    from standtable.files.polygons import read_polygons

    column = str(raster.column)
    table = read_polygons(
        raster.path,
        pyproj.CRS(frame.crs),
        key=f"rasters.{name}.path",
        columns=(column,),
        layer=raster.layer,
    )
    return table.geometry.to_numpy(), table[column].fillna("").to_numpy(str)


def raster_bounds(name: str, raster: Raster, frame: Frame) -> Bounds:
    """In metres; infinite for a raster that reaches beyond what the study's CRS can show."""
    if raster.column:
        import shapely

        shapes, _ = read_categories(name, raster, frame)
        return bounds_in_frame(tuple(shapely.total_bounds(shapes).tolist()), frame.crs, frame)
    with opened(name, raster) as image:
        corners = np.array([[0, image.width] * 2, [0, 0, image.height, image.height]])
        x, y = apply(image.transform, *corners)
        crs = raster_crs(name, raster, image)
    if parse_crs(crs).is_geographic:
        if np.abs(y).max() > 91:
            raise InputError(
                f"{raster.path}: its y of {y.max():.10g} is no latitude, yet its CRS is "
                f"{parse_crs(crs).name}. Set rasters.{name}.crs to the right one."
            )
        if np.ptp(x) > 60:
            return -np.inf, -np.inf, np.inf, np.inf
    return bounds_in_frame((x.min(), y.min(), x.max(), y.max()), crs, frame)


def raster_stamps(name: str, raster: Raster) -> list[str]:
    """Changes with the file, and with those that it refers to."""
    if raster.column:
        files = [raster.path, *(raster.path.with_suffix(part) for part in _SHAPEFILE_PARTS)]
    else:
        with opened(name, raster) as image:
            # A GIS writes statistics and overviews beside a raster when it is merely looked at.
            files = [Path(f) for f in image.files if not f.endswith((".aux.xml", ".ovr"))]
            facts = f"{image.crs} {image.transform[:6]} {image.nodata} {image.scales}"
        return [facts, *(file_stamp(file) for file in files if file.exists())]
    return [file_stamp(file) for file in files if file.exists()]
