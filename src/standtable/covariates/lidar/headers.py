"""What a LAS file says of itself, and what a sample of its points shows. laspy reads these."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from standtable.covariates.lidar.cloud_crs import declared_crs
from standtable.covariates.lidar.cloud_file import is_gzipped
from standtable.covariates.lidar.las_file import (
    damaged,
    header_records,
    open_bytes,
    opened_las,
    records,
)
from standtable.study.errors import InputError

_CRS_OWNERS = (b"liblas", b"LASF_Projection")
_UNCHUNKED = 1  # The compressor of the oldest LAZ files
_LAZ_CHUNK = 50_000
_FIRST_LOOK = 5000
_PLACES = 20
_SMALL_FILE = 200_000


class Look(NamedTuple):
    """How far a sample goes beyond a file's first few points."""

    all_over: bool
    for_ground: bool
    """Until it has found some."""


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

    def count(self, codes: Iterable[int]) -> int:
        return sum(self.classes.get(str(code), 0) for code in set(codes))


def read_header(path: Path) -> Header:
    """Refuses a file that is cut short."""
    with opened_las(path) as (file, reader):
        header = reader.header
        last = [*records(file, header.start_of_first_evlr, header.number_of_evlrs, extended=True)]
        _check_length(path, header, max((record.end for record in last), default=0))
        texts, every = {}, [*header_records(file), *last]
        for record in (r for owner in _CRS_OWNERS for r in every if r.owner == owner):
            file.seek(record.data)
            texts[record.number] = file.read(record.end - record.data)
    bounds = [float(bound) for bound in (*header.mins[:2], *header.maxs[:2])]
    if header.point_count and not (np.isfinite(bounds).all() and (header.scales > 0).all()):
        raise InputError(
            f"{path}: its header's bounds or scales are not usable numbers. Export it again."
        )
    declared = declared_crs(*(texts.get(number, b"") for number in (2112, 34735, 34736, 34737)))
    return Header(int(header.point_count), bounds, *declared)


def _check_length(path: Path, header: Any, end_of_records: int) -> None:
    start = header.offset_to_point_data
    needed = start + header.point_count * header.point_format.size
    if is_gzipped(path):
        with path.open("rb") as raw:
            raw.seek(-4, os.SEEK_END)
            # A whole gzip file ends with its unpacked length, which saves unpacking it.
            if int.from_bytes(raw.read(), "little") == needed % 2**32:
                return
    with open_bytes(path) as file:
        size = file.seek(0, os.SEEK_END)
        if header.are_points_compressed:
            needed = _end_of_laz(file, header, size) if header.point_count else start
    if size < (needed := max(needed, end_of_records)):
        raise damaged(path, f"it has {size:,} bytes, and its header needs at least {needed:,}")


def _end_of_laz(file: Any, header: Any, size: int) -> int:
    """A LAZ file's points start with the position of the table of chunks that follows them."""
    import lazrs

    start, settings = header.offset_to_point_data, header.vlrs.get("LasZipVlr")
    if not settings:
        raise ValueError("it does not say how its points are compressed")
    if settings[0].record_data[0] == _UNCHUNKED:
        return int(start)
    file.seek(start)
    table = int.from_bytes(file.read(8), "little", signed=True)
    if table + 8 <= size and (table > start or table == -1):
        file.seek(start)
        lazrs.read_chunk_table(file, lazrs.LazVlr(settings[0].record_data))
    return int(max(table, start) + 8)


def read_sample(path: Path, ground_classes: list[int], look: Look) -> Sample:
    with opened_las(path) as (_, reader):
        total = reader.header.point_count
        parts = [reader.read_points(_FIRST_LOOK)]
        last = (total - 1) // _LAZ_CHUNK
        places = np.unique(np.linspace(0, last, _PLACES).round().astype(int)) * _LAZ_CHUNK
        for place in places.tolist() if total > _FIRST_LOOK else []:
            grounded = any(np.isin(part.classification, ground_classes).any() for part in parts)
            seeking = look.for_ground and not grounded
            if not (seeking or look.all_over):
                break
            if place > reader.points_read:
                reader.seek(place)
            length = _LAZ_CHUNK if seeking or total <= _SMALL_FILE else _FIRST_LOOK
            if place + length > reader.points_read:
                parts.append(reader.read_points(place + length - reader.points_read))
    x, y, z, classes, withheld = (
        np.concatenate([np.asarray(part[name]) for part in parts])
        for name in ("x", "y", "z", "classification", "withheld")
    )
    kept = withheld == 0
    ground = z[kept & np.isin(classes, ground_classes)]
    codes, counts = np.unique(classes[kept], return_counts=True)
    return Sample(
        points=len(z),
        withheld=int((~kept).sum()),
        classes={str(code): int(count) for code, count in zip(codes, counts, strict=True)},
        ground_z=float(np.median(ground)) if len(ground) else None,
        lowest_z=float(z.min()),
        bounds=[float(bound) for bound in (x.min(), y.min(), x.max(), y.max())],
    )
