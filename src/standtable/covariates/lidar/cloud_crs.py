"""The CRS and the vertical unit that a LAS header declares, in WKT or in GeoTIFF keys."""

import functools
import logging
import struct
from typing import NamedTuple

import pyproj
from pyproj.exceptions import CRSError

from standtable.files.crs import horizontal, same_coordinates

UNITS_M = {"m": 1.0, "dm": 0.1, "cm": 0.01, "ft": 0.3048, "us_ft": 1200 / 3937}

_UNIT_CODES = {9001: UNITS_M["m"], 9002: UNITS_M["ft"], 9003: UNITS_M["us_ft"]}
_MODEL, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 2048, 3072, 3076
_VERTICAL, _VERTICAL_UNIT = 4096, 4099
_USER_DEFINED = 32767


class Declared(NamedTuple):
    crs: str
    """The horizontal CRS as WKT, or "" if none can be read."""
    z_unit_m: float | None
    unreadable: bool
    """There is a record of a CRS, but it cannot be understood."""
    conflicting: bool
    """The keys' EPSG code is not the CRS that was followed."""


def vertical_unit_m(crs: pyproj.CRS) -> float | None:
    units = [axis.unit_conversion_factor for axis in crs.axis_info if axis.direction == "up"]
    return units[0] if units else None


def unit_name(unit_m: float) -> str:
    names = {"m": "metres", "ft": "feet", "us_ft": "US survey feet"}
    names |= {"dm": "decimetres", "cm": "centimetres"}
    known = [names[name] for name, size in UNITS_M.items() if abs(size - unit_m) < 1e-9]
    return known[0] if known else f"units of {unit_m:g} m"


@functools.cache
def declared_crs(wkt: bytes, directory: bytes, doubles: bytes, text: bytes) -> Declared:
    """Read the header's four kinds of record, any of which may be empty. The WKT comes first."""
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    keys = {entry[0]: entry for entry in entries if entry[0]}
    codes = {key: entry[3] for key, entry in keys.items() if entry[1] == 0}
    written = wkt.split(b"\0")[0].decode("utf-8", "replace").strip("\"' \r\n")
    full = _parsed(written) or _from_keys(keys, codes, doubles, text)
    z_unit = (full and vertical_unit_m(full)) or _UNIT_CODES.get(codes.get(_VERTICAL_UNIT, 0))
    if not z_unit and (vertical := _from_code(codes.get(_VERTICAL))):
        z_unit = vertical_unit_m(vertical)
    crs = horizontal(full) if full else None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        return Declared("", z_unit, bool(written), False)
    coded = _from_code(codes.get(_PROJECTED))
    conflicting = coded is not None and not same_coordinates(coded, crs)
    return Declared(crs.to_wkt(), z_unit, False, conflicting)


def _parsed(definition: str) -> pyproj.CRS | None:
    try:
        return pyproj.CRS(definition) if definition else None
    except CRSError:
        return None


def _from_code(code: int | None) -> pyproj.CRS | None:
    return _parsed(f"EPSG:{code}") if code and code < _USER_DEFINED else None


def _from_keys(
    keys: dict[int, tuple[int, ...]], codes: dict[int, int], doubles: bytes, text: bytes
) -> pyproj.CRS | None:
    if _PROJECTED not in codes and codes.get(_MODEL) != 1:
        return _from_code(codes.get(_GEOGRAPHIC))
    crs = _from_code(codes.get(_PROJECTED))
    unit = _UNIT_CODES.get(codes.get(_LINEAR_UNIT, 0))
    if crs and (not unit or abs(unit - crs.axis_info[0].unit_conversion_factor) < 1e-9):
        return crs
    plane = {_MODEL: (_MODEL, 0, 1, 1)} | {key: keys[key] for key in keys if key < _VERTICAL}
    return _asked_of_gdal([plane[key] for key in sorted(plane)], doubles, text)


def _asked_of_gdal(keys: list[tuple[int, ...]], doubles: bytes, text: bytes) -> pyproj.CRS | None:
    """Keys that spell a projection out, or change its unit: GDAL reads them from a tiny TIFF."""
    import rasterio

    directory = b"".join(struct.pack("<4H", *key) for key in [(1, 1, 0, len(keys)), *keys])
    # Width, height, bits, photometric, strip offset and strip size of a one-pixel image.
    plain = ((256, 1), (257, 1), (258, 8), (262, 1), (273, 8), (279, 1))
    fields = [(tag, 3, 1, value) for tag, value in plain]
    data = b""
    for tag, kind, size, content in (
        (33550, 12, 8, struct.pack("<3d", 2, 2, 0)),
        (33922, 12, 8, bytes(48)),
        (34735, 3, 2, directory),
        (34736, 12, 8, doubles + bytes(8)),
        (34737, 2, 1, text.rstrip(b"\0").replace(b"\0", b"|") + bytes(8)),
    ):
        fields.append((tag, kind, len(content) // size, 8 + len(data)))
        data += content + bytes(len(content) % 2)
    table = b"".join(struct.pack("<HHII", *field) for field in fields)
    tiff = struct.pack("<2sHI", b"II", 42, 8 + len(data)) + data
    tiff += struct.pack("<H", len(fields)) + table + bytes(4)
    logging.getLogger("rasterio").addHandler(logging.NullHandler())
    try:
        with rasterio.MemoryFile(tiff) as file, file.open() as image:
            return _parsed(image.crs.to_wkt()) if image.crs else None
    except (rasterio.RasterioIOError, rasterio.errors.CRSError):
        return None
