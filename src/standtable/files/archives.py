"""Tables inside zip and gzip files."""

import gzip
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from standtable.study.errors import InputError
from standtable.study.limits import MAX_UNPACKED_BYTES


def member_names(path: Path) -> list[str]:
    """The files in an archive, without those that macOS adds."""
    if path.suffix.lower() == ".gz":
        return [path.stem]
    with zipfile.ZipFile(path) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
    return [name for name in names if not PurePosixPath(name).name.startswith((".", "~$"))]


def packed_layers(path: Path) -> list[str]:
    """The GIS files in an archive that have several parts, and so cannot be unpacked singly."""
    found = (
        re.fullmatch(r"(?i)(.*\.(?:shp|tab))|(.*?)/?[^/]*\.gdbtable", n) for n in member_names(path)
    )
    return list(dict.fromkeys(match[1] or match[2] for match in found if match))


@contextmanager
def unpacked(path: Path, member: str) -> Iterator[Path]:
    """One file of an archive, under its own name in a temporary folder."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="standtable-")))
        source: IO[bytes] | gzip.GzipFile
        if path.suffix.lower() == ".gz":
            source = stack.enter_context(gzip.open(path))
        else:
            archive = stack.enter_context(zipfile.ZipFile(path))
            if archive.getinfo(member).flag_bits & 1:
                raise InputError(f"{path.name} is locked with a password. Unpack it first.")
            source = stack.enter_context(archive.open(member))
        room = min(MAX_UNPACKED_BYTES, shutil.disk_usage(folder).free // 2)
        copy = folder / PurePosixPath(member.replace("\\", "/")).name
        with copy.open("wb") as target:
            while chunk := source.read(1 << 22):
                if target.tell() + len(chunk) > room:
                    raise InputError(
                        f"{path.name} unpacks to over {room / 1e9:.1f} GB, too much for a "
                        "temporary file. Unpack it yourself, and name the file that it holds."
                    )
                target.write(chunk)
        yield copy
