"""Coordinate reference systems: reading their names, and choosing the study's."""

from typing import Any

import numpy as np
import pyproj
from numpy.typing import NDArray

from standtable.study.errors import InputError
from standtable.study.wording import quoted

Floats = NDArray[np.float64]
LONGITUDE_LATITUDE = "EPSG:4326"


def parse_crs(text: str, key: str) -> pyproj.CRS:
    """The horizontal part of a CRS that the study or a file names."""
    try:
        crs = pyproj.CRS.from_user_input(f"EPSG:{text}" if text.isdigit() else text).to_2d()
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(f"{key}: {quoted(text)} is not a known CRS. Give a code like EPSG:26919.")
    return crs


def describe_crs(crs: pyproj.CRS) -> str:
    code = crs.to_authority(min_confidence=100)
    return f"{crs.name} ({':'.join(code)})" if code else crs.name


def metres_per_unit(crs: pyproj.CRS) -> float:
    return float(crs.axis_info[0].unit_conversion_factor)


def measures_ground(crs: pyproj.CRS) -> bool:
    """Degrees do not, and neither does the Mercator of web maps, which doubles Oslo's metres."""
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    return crs.is_projected and "Pseudo Mercator" not in method


def output_crs(text: str) -> pyproj.CRS:
    crs = parse_crs(text, "crs")
    if not measures_ground(crs):
        raise InputError(
            f"crs: {describe_crs(crs)} does not measure distances on the ground. Give a projected "
            "CRS such as the UTM zone, or leave crs out; the coordinates' own goes in plots.crs."
        )
    return crs


def transform(x: Floats, y: Floats, source: Any, target: Any) -> tuple[Floats, Floats]:
    if source == target:
        return x, y
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    # Lists, because pyproj takes an array of one element for a scalar.
    new_x, new_y = transformer.transform(x.tolist(), y.tolist())
    return np.array(new_x), np.array(new_y)


def utm_zone(x: Floats, y: Floats, source: pyproj.CRS) -> pyproj.CRS:
    longitude, latitude = transform(x, y, source, LONGITUDE_LATITUDE)
    middle = np.sort(longitude)[len(x) // 2]
    zone = int((middle + 180) % 360 // 6) + 1
    return pyproj.CRS.from_epsg((32600 if np.median(latitude) >= 0 else 32700) + zone)


def within_area_of_use(x: Floats, y: Floats, source: pyproj.CRS, target: pyproj.CRS) -> Any:
    """Which points lie where `target` is meant to be used, or a few degrees beyond."""
    longitude, latitude = transform(x, y, source, source.geodetic_crs)
    with np.errstate(invalid="ignore"):
        # No forest grows beyond these latitudes.
        inside = (latitude > -60) & (latitude < 80) & np.isfinite(longitude)
        area = target.area_of_use
        if area is None and (code := target.to_epsg()):
            area = pyproj.CRS.from_epsg(code).area_of_use
        if area is not None and area.east - area.west < 350:
            span = (area.east - area.west) % 360
            inside &= (longitude - area.west + 6) % 360 <= span + 12
            inside &= (latitude >= area.south - 3) & (latitude <= area.north + 3)
    return inside
