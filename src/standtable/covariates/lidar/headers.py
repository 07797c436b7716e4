"""What a LAS file says of itself, and what a sample of its points shows. laspy reads these."""

import gzip
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from standtable.covariates.lidar.cloud_crs import declared_crs
from standtable.covariates.lidar.cloud_file import GROUND_CLASSES, is_gzipped
from standtable.study.errors import InputError

_WAVEFORM_FORMATS = (4, 5, 9, 10)
_LAZ_CHUNK = 50_000
_FIRST_LOOK = 5000
_PLACES = 20


@dataclass(frozen=True)
class Header:
    points: int
    bounds: list[float]
    """West, south, east and north, in the file's own units."""
    crs: str
    z_unit_m: float | None
    crs_unreadable: bool
    crs_conflicting: bool


@dataclass(frozen=True)
class Sample:
    points: int
    withheld: int
    classes: dict[str, int]
    """The points that are not withheld, by class."""
    ground_z: float | None
    lowest_z: float
    bounds: list[float]

    @property
    def ground(self) -> int:
        return sum(self.classes.get(str(code), 0) for code in GROUND_CLASSES)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import laspy
    import lazrs

    try:
        with gzip.open(path) if is_gzipped(path) else path.open("rb") as file:
            if file.read(4) != b"LASF":
                raise InputError(
                    f"{path}: this is not a LAS or LAZ file, or it is empty. Copy it again, or "
                    "narrow lidar.paths to leave it out."
                )
            file.seek(0)
            _check_record_counts(path, file.read(375))
            file.seek(0)
            yield laspy.open(file, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
    except PermissionError:
        raise InputError(f"{path}: you may not read this file. Change its permissions.") from None
    except (
        laspy.LaspyException,
        lazrs.LazrsError,
        struct.error,
        zlib.error,
        EOFError,
        OSError,
        OverflowError,
        ValueError,
        MemoryError,
    ) as error:
        raise _damaged(path, str(error)) from None


def _damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path}: the file is truncated or damaged ({reason}). Copy it again.")


def _check_record_counts(path: Path, start: bytes) -> None:
    """laspy would try to read as many records as a damaged header claims."""
    offset, records = struct.unpack_from("<II", start, 96)
    extended = struct.unpack_from("<I", start, 243)[0] if start[25] >= 4 else 0
    if records * 54 > offset or max(records, extended) > 100_000:
        raise _damaged(path, "its header lists more records than it can hold")


def read_header(path: Path) -> Header:
    """Refuses a file that is cut short, or that PDAL cannot read."""
    with _opened(path) as reader:
        header = reader.header
        if header.point_format.id in _WAVEFORM_FORMATS:
            raise InputError(
                f"{path}: it has waveform point format {header.point_format.id}, which PDAL cannot "
                "read. Convert it to format 1 or 6, with las2las for instance."
            )
        _check_length(path, header)
        records = {
            record.record_id: bytes(record.record_data_bytes())
            for owner in ("liblas", "LASF_Projection")
            for record in [*header.vlrs, *(header.evlrs or [])]
            if record.user_id == owner
        }
    bounds = [float(bound) for bound in (*header.mins[:2], *header.maxs[:2])]
    if header.point_count and not (np.isfinite(bounds).all() and (header.scales > 0).all()):
        raise _damaged(path, "its header's bounds or scales are not usable numbers")
    declared = declared_crs(*(records.get(number, b"") for number in (2112, 34735, 34736, 34737)))
    return Header(int(header.point_count), bounds, *declared)


def _check_length(path: Path, header: Any) -> None:
    start = header.offset_to_point_data
    needed = start + header.point_count * header.point_format.size
    zipped = is_gzipped(path)
    if zipped:
        with path.open("rb") as raw:
            raw.seek(-4, os.SEEK_END)
            # A whole gzip file ends with its unpacked length, which saves unpacking it.
            if int.from_bytes(raw.read(), "little") == needed % 2**32:
                return
    with gzip.open(path) if zipped else path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        if header.are_points_compressed:
            needed = _end_of_laz(file, header, size) if header.point_count else start
        position = header.start_of_first_evlr
        for _ in range(header.number_of_evlrs):
            file.seek(min(position + 20, size))
            position += 60 + int.from_bytes(file.read(8), "little")
            needed = max(needed, position)
    if size < needed:
        raise _damaged(path, f"it has {size:,} bytes, and its header needs at least {needed:,}")


def _end_of_laz(file: Any, header: Any, size: int) -> int:
    """A LAZ file's points start with the position of the table of chunks that follows them."""
    import lazrs

    start = header.offset_to_point_data
    file.seek(start)
    table = int.from_bytes(file.read(8), "little", signed=True)
    if table + 8 <= size and (table > start or table == -1):
        file.seek(start)
        lazrs.read_chunk_table(file, lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data))
    return int(max(table, start) + 8)


def read_sample(path: Path, *, seek_ground: bool) -> Sample:
    """The first few points; and if ground is sought but not among them, more from all over."""
    with _opened(path) as reader:
        total = reader.header.point_count
        parts = [reader.read_points(_FIRST_LOOK)]
        last = (total - 1) // _LAZ_CHUNK
        places = np.unique(np.linspace(0, last, _PLACES).round().astype(int)) * _LAZ_CHUNK
        for place in places.tolist() if seek_ground and total > _FIRST_LOOK else []:
            if np.isin(parts[-1].classification, GROUND_CLASSES).any():
                break
            if place > reader.points_read:
                reader.seek(place)
            parts.append(reader.read_points(place + _LAZ_CHUNK - reader.points_read))
    x, y, z, classes, withheld = (
        np.concatenate([np.asarray(part[name]) for part in parts])
        for name in ("x", "y", "z", "classification", "withheld")
    )
    kept = withheld == 0
    ground = z[kept & np.isin(classes, GROUND_CLASSES)]
    codes, counts = np.unique(classes[kept], return_counts=True)
    return Sample(
        points=len(z),
        withheld=int((~kept).sum()),
        classes={str(code): int(count) for code, count in zip(codes, counts, strict=True)},
        ground_z=float(np.median(ground)) if len(ground) else None,
        lowest_z=float(z.min()),
        bounds=[float(bound) for bound in (x.min(), y.min(), x.max(), y.max())],
    )
