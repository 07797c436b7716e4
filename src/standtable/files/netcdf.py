"""The xarray objects that pass between stages, on disk."""

from pathlib import Path

import xarray as xr

from standtable.files.atomic import replacing


def write_dataset(path: Path, data: xr.Dataset | xr.DataTree) -> None:
    with replacing(path) as partial:
        data.to_netcdf(partial, engine="h5netcdf")


def read_dataset(path: Path, group: str | None = None) -> xr.Dataset:
    return xr.load_dataset(path, engine="h5netcdf", group=group)
