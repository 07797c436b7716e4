"""Arrays that grow with the number of stands, kept on disk while they are filled and written."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from standtable.files.atomic import replacing
from standtable.files.netcdf import in_batches

LARGE_VALUES = 500_000


@contextmanager
def scratch_file(folder: Path) -> Iterator[h5py.File]:
    with tempfile.TemporaryFile(dir=folder) as file, h5py.File(file, "w") as scratch:
        yield scratch


def blank(shape: tuple[int, ...], scratch: h5py.File | None) -> Any:
    """An array of NaN, to be filled by rising rows. A large one lies in `scratch`."""
    if scratch is None or math.prod(shape) < LARGE_VALUES:
        return np.full(shape, np.nan)
    return scratch.create_dataset(None, shape, float, fillvalue=np.nan)


def for_xarray(array: Any) -> Any:
    """What `blank` gave, so that xarray reads only what is used."""
    return array if isinstance(array, np.ndarray) else indexing.LazilyIndexedArray(_OnDisk(array))


def write_in_batches(path: Path, data: xr.Dataset, dimension: str) -> None:
    """As `write_dataset`, without a large variable that starts with `dimension` ever in memory."""
    large = [
        name
        for name, own in data.data_vars.items()
        if own.size >= LARGE_VALUES and own.dims[0] == dimension and own.dtype == float
    ]
    with replacing(path) as partial:
        data.drop_vars(large).to_netcdf(partial, engine="h5netcdf")
        with h5netcdf.File(partial, "a") as file:
            for name in large:
                variable, start = file.create_variable(name, data[name].dims, float), 0
                for batch in in_batches(data[[name]], dimension):
                    variable[start : start + batch.sizes[dimension]] = batch[name].values
                    start += batch.sizes[dimension]


class _OnDisk(BackendArray):
    def __init__(self, array: h5py.Dataset) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> NDArray:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._array.__getitem__)
