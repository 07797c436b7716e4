"""Files that appear whole or not at all."""

import json
import os
import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

guards: list[Callable[[Path, Path], None]] = []
"""Each is called with a finished file and the place that it is about to take, and may refuse."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, beside `path` and with its suffix; rename it on success."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{secrets.token_hex(6)}{path.suffix}")
    try:
        yield partial
        _put(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """Yield a folder to write in; on success its files join whatever else `folder` holds."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)
        for partial in [path for path in Path(scratch).rglob("*") if path.is_file()]:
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
