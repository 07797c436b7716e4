"""Locks that the system drops when their process ends, so that none is ever stale."""

import errno
import fcntl
from contextlib import suppress
from pathlib import Path
from typing import IO


def _open(path: Path) -> IO[str]:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("a")


def wait_for_lock(path: Path) -> IO[str]:
    """The lock lasts until the returned file is closed."""
    file = _open(path)
    with suppress(OSError):  # Some cluster file systems have no locks, and must still work.
        fcntl.flock(file, fcntl.LOCK_EX)
    return file


def try_lock(path: Path) -> IO[str] | None:
    """None if another process holds the lock."""
    file = _open(path)
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            file.close()
            return None
    return file
