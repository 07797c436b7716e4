"""Opening a LAS or LAZ file with laspy, which is shown only what it needs to read the points."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from standtable.covariates.lidar.cloud_file import is_gzipped
from standtable.study.errors import InputError

_SIGNATURE = b"LASF"
_MOST_RECORDS = 100_000
_VENDOR_AND_DATE = slice(26, 94)


class Record(NamedTuple):
    """A variable-length record. Its owner and description lie between `start` and `data`."""

    owner: bytes
    number: int
    start: int
    data: int
    end: int


def open_bytes(path: Path) -> Any:
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


def damaged(path: Path | str, reason: str) -> InputError:
    return InputError(f"{path}: the file is truncated or damaged ({reason}). Copy it again.")


def records(file: Any, start: int, count: int, *, extended: bool = False) -> Iterator[Record]:
    if count > _MOST_RECORDS:
        raise ValueError("its header lists more records than it can hold")
    layout = struct.Struct("<2x16sHQ32x" if extended else "<2x16sHH32x")
    for _ in range(count):
        file.seek(start)
        owner, number, length = layout.unpack(file.read(layout.size))
        data = start + layout.size
        yield Record(owner.split(b"\0")[0], number, start, data, data + length)
        start = data + length


def header_records(file: Any) -> list[Record]:
    """Those before the points. Some writers count more of them than they wrote."""
    file.seek(94)
    start, points_start, count = struct.unpack("<HII", file.read(10))
    found = []
    for record in records(file, start, min(count, max(points_start - start, 0) // 54)):
        if record.end > points_start:
            break
        found.append(record)
    return found


def _plain_header(file: Any) -> bytes:
    """The header without the vendor's words and records, on which laspy can stumble."""
    kept = [record for record in header_records(file) if record.owner == b"laszip encoded"]
    file.seek(94)
    length, points_start = struct.unpack("<HI", file.read(6))
    file.seek(0)
    start = file.read(points_start)
    if len(start) < points_start:
        raise EOFError("it ends inside its header")
    header = bytearray(start[:length])
    header[_VENDOR_AND_DATE] = bytes(_VENDOR_AND_DATE.stop - _VENDOR_AND_DATE.start)
    struct.pack_into("<I", header, 100, len(kept))
    for record in kept:
        header += struct.pack("<2x16sHH32x", record.owner, record.number, record.end - record.data)
        header += start[record.data : record.end]
    return bytes(header.ljust(points_start, b"\0"))


class _WithHeader(io.RawIOBase):
    """A file whose first bytes are replaced."""

    def __init__(self, file: Any, header: bytes) -> None:
        self._file, self._header = file, header

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def readinto(self, buffer: Any) -> int:
        start, count = self._file.tell(), int(self._file.readinto(buffer))
        replaced = self._header[start : start + count]
        memoryview(buffer)[: len(replaced)] = replaced
        return count


@contextmanager
def opened_las(path: Path) -> Iterator[tuple[Any, Any]]:
    """The file's bytes, and laspy's reader of its points."""
    import laspy
    import lazrs

    try:
        with open_bytes(path) as file:
            if not _SIGNATURE.startswith(file.read(4)):
                raise InputError(
                    f"{path}: this is not a LAS or LAZ file. Convert or unpack it, or narrow "
                    "lidar.paths to leave it out."
                )
            source = _WithHeader(file, _plain_header(file))
            source.seek(0)
            backend = laspy.LazBackend.Lazrs
            yield file, laspy.open(source, closefd=False, laz_backend=backend, read_evlrs=False)
    except PermissionError:
        raise InputError(f"{path}: you may not read this file. Change its permissions.") from None
    except (laspy.errors.FileVersionNotSupported, laspy.errors.PointFormatNotSupported) as error:
        raise InputError(
            f"{path}: its LAS version or point format ({error}) is unknown. Export it as LAS 1.4."
        ) from None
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
        raise damaged(path, str(error)) from None
