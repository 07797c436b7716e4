"""Coordinate reference systems: reading their names, changing between them, the study's own."""

import functools
from typing import Any

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray
from pyproj.exceptions import CRSError, ProjError

from standtable.study.errors import InputError
from standtable.study.wording import quoted

Floats = NDArray[np.float64]
LONGITUDE_LATITUDE = "EPSG:4326"
_LOCAL_NAME = "Local grid"
_LOCAL = f'LOCAL_CS["{_LOCAL_NAME}",UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'


@functools.cache
def parse_crs(text: str, key: str = "crs") -> pyproj.CRS:
    """A CRS that the study or a file names, with any vertical part; `local` is a grid in metres."""
    definition = _LOCAL if text.casefold() == "local" else text
    try:
        crs = pyproj.CRS(f"EPSG:{text}" if text.isdigit() else definition)
    except CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic or is_local(crs)):
        raise InputError(
            f"{key}: {quoted(text)} is not a known CRS. Give a code like EPSG:26919, or local."
        )
    return crs


def stated_crs(text: str | None) -> pyproj.CRS | None:
    """The horizontal CRS that a file says it is in, if that places it on the earth."""
    if not text or "undefined" in text[:60].casefold():
        return None
    try:
        crs = parse_crs(text)
    except InputError:
        return None
    return None if is_local(crs) else horizontal(crs)


def is_local(crs: Any) -> bool:
    """Whether this is `crs: local`, which has no longitude or latitude."""
    crs = parse_crs(crs) if isinstance(crs, str) else crs
    return bool(crs.is_engineering and crs.name == _LOCAL_NAME)


def horizontal(crs: pyproj.CRS) -> pyproj.CRS:
    """Without heights. A datum shift given by TOWGS84 stays, unless it shifts nothing."""
    crs = crs.to_2d()
    shift = crs.coordinate_operation if crs.is_bound else None
    if shift and not any(p.value for p in shift.params) and _unshifted(crs).to_epsg():
        return _unshifted(crs)
    return crs


def _unshifted(crs: pyproj.CRS) -> pyproj.CRS:
    return (crs.is_bound and crs.source_crs) or crs


def same_coordinates(one: pyproj.CRS, other: pyproj.CRS) -> bool:
    """Whether two horizontal CRSs give a place the same numbers."""
    if is_local(one) or is_local(other):
        return is_local(one) and is_local(other)
    if one.is_bound != other.is_bound:
        return _unshifted(one).equals(_unshifted(other), ignore_axis_order=True)
    return one.equals(other, ignore_axis_order=True) or (
        (code := one.to_epsg()) is not None and code == other.to_epsg()
    )


@functools.cache
def transformer(source: str | pyproj.CRS, target: str | pyproj.CRS) -> pyproj.Transformer | None:
    """The one way between two CRSs, with x first. None if the coordinates need no change."""
    one, other = (horizontal(parse_crs(c) if isinstance(c, str) else c) for c in (source, target))
    if same_coordinates(one, other):
        return None
    if is_local(one) or is_local(other):
        raise InputError(
            f"A local grid cannot be matched with {describe_crs(other if is_local(one) else one)}. "
            "With crs: local, every input must be on that grid, and name no other CRS."
        )
    return pyproj.Transformer.from_crs(one, other, always_xy=True)


def transform(x: Floats, y: Floats, source: Any, target: Any) -> tuple[Floats, Floats]:
    if not (change := transformer(source, target)):
        return x, y
    # Lists, because pyproj takes an array of one element for a scalar.
    new_x, new_y = change.transform(x.tolist(), y.tolist())
    return np.array(new_x), np.array(new_y)


def datum_doubt(source: pyproj.CRS, target: pyproj.CRS) -> str | None:
    """What to tell the user where two datums differ, and no shift between them is known."""
    one, other = source.ellipsoid, target.ellipsoid
    if not (one and other) or abs(one.semi_major_metre - other.semi_major_metre) < 1:
        return None
    try:
        pyproj.Transformer.from_crs(source, target, allow_ballpark=False)
    except ProjError:
        return (
            f"no shift is known between the datums of {describe_crs(source)} and "
            f"{describe_crs(target)}, so places may be off by 100 m or more. Give the CRS by its "
            "EPSG code, or with TOWGS84."
        )
    return None


def describe_crs(crs: pyproj.CRS) -> str:
    code = _unshifted(crs).to_authority(min_confidence=100)
    return f"{crs.name} ({':'.join(code)})" if code else crs.name


def metres_per_unit(crs: pyproj.CRS) -> float:
    return float(crs.axis_info[0].unit_conversion_factor)


def measures_ground(crs: pyproj.CRS) -> bool:
    """Degrees do not, and neither does the Mercator of web maps, which doubles Oslo's metres."""
    projection = _unshifted(crs).coordinate_operation
    method = projection.method_name if projection else ""
    return is_local(crs) or (crs.is_projected and "Pseudo Mercator" not in method)


def output_crs(text: str) -> pyproj.CRS:
    crs = horizontal(parse_crs(text))
    if not measures_ground(crs):
        raise InputError(
            f"crs: {describe_crs(crs)} does not measure distances on the ground. Give a projected "
            "CRS such as the UTM zone, or leave crs out; the coordinates' own goes in plots.crs."
        )
    return crs


def utm_zone(x: Floats, y: Floats, source: pyproj.CRS) -> pyproj.CRS:
    longitude, latitude = transform(x, y, source, LONGITUDE_LATITUDE)
    middle = np.sort(longitude)[len(x) // 2]
    zone = int((middle + 180) % 360 // 6) + 1
    return pyproj.CRS.from_epsg((32600 if np.median(latitude) >= 0 else 32700) + zone)


def within_area_of_use(x: Floats, y: Floats, source: pyproj.CRS, target: pyproj.CRS) -> Any:
    """Which points lie where `target` is meant to be used, or a few degrees beyond."""
    if is_local(source):
        return np.ones(len(x), bool)
    longitude, latitude = transform(x, y, source, source.geodetic_crs)
    with np.errstate(invalid="ignore"):
        # No forest grows beyond these latitudes.
        inside = (latitude > -60) & (latitude < 80) & np.isfinite(longitude)
        area = _unshifted(target).area_of_use
        if area is None and (code := target.to_epsg()):
            area = pyproj.CRS.from_epsg(code).area_of_use
        if area is not None and area.east - area.west < 350:
            span = (area.east - area.west) % 360
            inside &= (longitude - area.west + 6) % 360 <= span + 12
            inside &= (latitude >= area.south - 3) & (latitude <= area.north + 3)
    return inside


def in_metres(shapes: Any, unit_m: float) -> Any:
    """Shapes in a CRS of that unit, in the coordinates that the package works in."""
    return shapely.transform(shapes, lambda points: points * unit_m)
