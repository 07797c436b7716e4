"""The xarray objects that pass between stages, on disk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from standtable.files.atomic import replacing


def write_dataset(path: Path, data: xr.Dataset | xr.DataTree) -> None:
    with replacing(path) as partial:
        data.to_netcdf(partial, engine="h5netcdf")


def open_dataset(path: Path) -> xr.Dataset:
    """Only what is used is read. Close it, or use it in a `with`."""
    return xr.open_dataset(path, engine="h5netcdf", cache=False)


def in_batches(data: xr.Dataset, dimension: str, size: int = 200) -> Iterator[xr.Dataset]:
    """Each in memory, so that an opened file never is as a whole."""
    for start in range(0, data.sizes[dimension], size):
        yield data.isel({dimension: slice(start, start + size)}).compute()


def read_dataset(path: Path, group: str | None = None) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", group=group)


def read_attributes(path: Path, group: str) -> dict[str, Any]:
    """Much quicker than opening the group's variables."""
    with h5py.File(path) as file:
        return dict(file[group].attrs)
