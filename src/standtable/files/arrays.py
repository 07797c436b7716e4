"""Bare arrays that pass between the jobs of one stage, on disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.files.atomic import replacing


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path) -> dict[str, NDArray]:
    """In the order in which they were written."""
    with np.load(path) as arrays:
        return dict(arrays)
