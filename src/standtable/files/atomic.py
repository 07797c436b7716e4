"""Files that appear whole or not at all."""

import errno
import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from standtable.study.errors import InputError

_NEARLY_FULL_BYTES = 4_000_000

guards: list[Callable[[Path, Path], None]] = []
"""Each is called with a finished file and the place that it is about to take, and may refuse."""


def is_full(folder: Path) -> bool:
    with suppress(OSError):
        return shutil.disk_usage(folder).free < _NEARLY_FULL_BYTES
    return False


@contextmanager
def _naming_full_disk(folder: Path) -> Iterator[None]:
    """GDAL and HDF5 hide that cause, and so would removing what they had written."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, InputError) and is_full(folder):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder)) from error
        raise


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A folder that is removed afterwards or, if the job is killed, by the next run."""
    with (
        tempfile.TemporaryDirectory(prefix=".partial-", dir=parent) as name,
        _naming_full_disk(parent),
    ):
        yield Path(name)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, beside `path` and with its suffix; rename it on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        with _naming_full_disk(path.parent):
            yield partial
        _put(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """Yield a folder to write in; on success its files join whatever else `folder` holds."""
    folder.mkdir(parents=True, exist_ok=True)
    with scratch_folder(folder) as scratch:
        yield scratch
        for partial in [path for path in scratch.rglob("*") if path.is_file()]:
            path = folder / partial.relative_to(scratch)
            path.parent.mkdir(parents=True, exist_ok=True)
            _put(partial, path)


def _put(partial: Path, path: Path) -> None:
    with partial.open("rb") as written:
        os.fsync(written.fileno())
    for guard in guards:
        guard(partial, path)
    partial.replace(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, data: Any) -> None:
    write_text(path, json.dumps(data, indent=1, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))
