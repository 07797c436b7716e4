"""PDAL reads each cloud and hands its points over as a plain LAS file of one known layout."""

import errno
import gzip
import os
import shutil
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Cloud, is_gzipped
from standtable.covariates.lidar.pdal import PdalError, run_pipeline
from standtable.study.errors import InputError

PLAIN_LAS = {"type": "writers.las", "minor_version": 4, "dataformat_id": 6}

_RECORD = np.dtype(
    {
        "names": ["x", "y", "z", "returns", "flags", "class", "time"],
        "formats": ["<i4", "<i4", "<i4", "u1", "u1", "u1", "<f8"],
        "offsets": [0, 4, 8, 14, 15, 16, 22],
        "itemsize": 30,
    }
)
_CHUNK = 1 << 17  # Few enough to stay in the processor's cache


class Points(NamedTuple):
    """Coordinates are in the file's own CRS and units."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    classification: NDArray[np.uint8]
    last: NDArray[np.bool_]
    withheld: NDArray[np.bool_]
    time: NDArray[np.float64]


def unpack(clouds: list[Cloud], folder: Path, threads: int) -> list[Iterator[Points]]:
    """Each cloud's points, by way of `folder`. PDAL starts once, unless a file is faulty."""
    stages: list[dict[str, Any]] = []
    for index, cloud in enumerate(clouds):
        # PDAL takes *, [ and # in a name for patterns, so it only sees names of ours.
        _link_or_unzip(Path(cloud.path), folder / f"in{index}.las")
        reader = {"type": "readers.las", "nosrs": True, "threads": threads}
        stages.append(reader | {"filename": f"in{index}.las", "tag": f"in{index}"})
        writer = {"filename": f"out{index}.las", "inputs": [f"in{index}"], "tag": f"out{index}"}
        stages.append(PLAIN_LAS | writer | {"forward": "scale,offset"})
    ends = [stage["tag"] for stage in stages[1::2]]
    try:
        run_pipeline([*stages, {"type": "writers.null", "inputs": ends}], folder)
    except PdalError:
        for index, cloud in enumerate(clouds):
            try:
                run_pipeline(stages[2 * index : 2 * index + 2], folder)
            except PdalError as error:
                reason = str(error).replace(f"in{index}.las", Path(cloud.path).name)
                raise unreadable(cloud.path, f"PDAL says: {reason}") from None
    return [
        read_plain(folder / f"out{index}.las", was_legacy=_is_legacy(folder / f"in{index}.las"))
        for index in range(len(clouds))
    ]


def _is_legacy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(105)[104] & 63 < 6


def unreadable(path: str | Path, reason: str) -> InputError:
    return InputError(f"{path}: the file cannot be read to its end ({reason}). Copy it again.")


def _link_or_unzip(path: Path, target: Path) -> None:
    if not is_gzipped(path):
        target.symlink_to(path)
        return
    try:
        with gzip.open(path) as packed, target.open("wb") as plain:
            shutil.copyfileobj(packed, plain, 1 << 20)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise unreadable(path, str(error)) from None


def read_plain(path: Path, *, was_legacy: bool = False) -> Iterator[Points]:
    """The points of a file written as `PLAIN_LAS`, a few at a time."""
    with path.open("rb") as file:
        header = file.read(375)
        start = struct.unpack_from("<I", header, 96)[0] if len(header) == 375 else 375
        size = path.stat().st_size - start
        # PDAL does not notice a full disk, but then never completes the header.
        if size < 0 or size != struct.unpack_from("<Q", header, 247)[0] * _RECORD.itemsize:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        scales, offsets = np.frombuffer(header, "<f8", 6, 131).reshape(2, 3)
        file.seek(start)
        while len(records := np.fromfile(file, _RECORD, _CHUNK)):
            x, y, z = (records[axis] * scales[i] + offsets[i] for i, axis in enumerate("xyz"))
            returns, flags, classes = (
                records[name].copy() for name in ("returns", "flags", "class")
            )
            if was_legacy:  # PDAL turns the old formats' class 12 into the overlap flag.
                classes[flags & 8 > 0] = 12
            yield Points(
                x, y, z, classes, returns & 15 >= returns >> 4, flags & 4 > 0, records["time"]
            )
