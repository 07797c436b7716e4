"""Bytes into text, for the study file and every table."""

import codecs
import io
import json
from typing import Any, BinaryIO

# Read as UTF-8, a byte of Windows-1252 is an error. Mending each in its place also reads a file
# that was pasted together from both, which no single encoding could.
WINDOWS = "standtable_windows"


def _as_windows(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(WINDOWS, _as_windows)


def text_of(file: BinaryIO) -> io.TextIOWrapper:
    """UTF-8, UTF-16 or UTF-32, with or without a byte order mark; or Windows-1252."""
    encoding = json.detect_encoding(file.read(4))
    file.seek(0)
    return io.TextIOWrapper(file, encoding, WINDOWS)
