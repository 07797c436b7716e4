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

from standtable.covariates.cloud_file import Cloud, is_gzipped
from standtable.covariates.pdal import PdalError, run_pipeline
from standtable.study.errors import InputError

PLAIN_LAS = {"type": "writers.las", "minor_version": 4, "dataformat_id": 6}

_RECORD = np.dtype(
    {
        "names": ["x", "y", "z", "returns", "flags", "classification", "time"],
        "formats": ["<i4", "<i4", "<i4", "u1", "u1", "u1", "<f8"],
        "offsets": [0, 4, 8, 14, 15, 16, 22],
        "itemsize": 30,
    }
)
_CHUNK = 1 << 18


class Points(NamedTuple):
    """Coordinates are in the file's own CRS and units."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    classification: NDArray[np.uint8]
    last: NDArray[np.bool_]
    withheld: NDArray[np.bool_]
    time: NDArray[np.float64]


def unpack(clouds: list[Cloud], folder: Path, threads: int) -> list[Path]:
    """One plain file in `folder` for each cloud. PDAL starts once, unless a file is faulty."""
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
    return [folder / f"{end}.las" for end in ends]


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


def read_plain(path: Path) -> Iterator[Points]:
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
            returns = records["returns"].copy()
            last, withheld = (returns & 15) >= (returns >> 4), (records["flags"] & 4) > 0
            yield Points(x, y, z, records["classification"].copy(), last, withheld, records["time"])
