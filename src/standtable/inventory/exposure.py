"""A class's exposure: the area in hectares that turns its count into trees per hectare.

Under a prism, or where a nested plot changes size inside a class, the area differs between the
stems of one class. The exposure is then its mean over the class's stems, weighted by trees/ha.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.inventory.plot_designs import PlotDesign


def depends_on_stems(design: PlotDesign, inventory: xr.Dataset) -> bool:
    low, high = inventory["dbh_min_cm"].values, inventory["dbh_max_cm"].values
    first, last = design.part_of(low), design.part_of(np.nextafter(high, 0))
    return bool((first != last).any() or design.is_prism[first].any())


def class_exposure(
    design: PlotDesign,
    inventory: xr.Dataset,
    stem_plot: NDArray[np.intp],
    fitted: NDArray[np.bool_],
) -> Floats:
    """(plot, group, class), learnt from the stems of the `fitted` plots alone.

    A group without stems in a class borrows the other groups'. A class without any takes
    diameters spread evenly over its width.
    """
    stems = inventory.isel(stem=fitted[stem_plot])
    dbh_cm, per_ha = stems["stem_dbh_cm"].values, stems["stem_trees_per_ha"].values
    shape = inventory.sizes["group"], inventory.sizes["dbh_class"], len(design.from_cm)
    place = stems["stem_group"].values, stems["stem_class"].values, design.part_of(dbh_cm)
    weight, size = np.zeros(shape), np.zeros(shape)
    np.add.at(weight, place, per_ha)
    np.add.at(size, place, per_ha * design.size_of(dbh_cm))

    even_weight, even_size = np.zeros(shape[1:]), np.zeros(shape[1:])
    low, high = inventory["dbh_min_cm"].values, inventory["dbh_max_cm"].values
    width = np.where(np.isinf(high), inventory.attrs["class_width_cm"], (high - low).round(6))
    even = low[:, None] + (np.arange(100) + 0.5) / 100 * width[:, None]
    even_place = np.arange(shape[1])[:, None], design.part_of(even)
    np.add.at(even_weight, even_place, 1)
    np.add.at(even_size, even_place, design.size_of(even))

    for other_weight, other_size in [(weight.sum(0), size.sum(0)), (even_weight, even_size)]:
        empty = weight.sum(axis=2, keepdims=True) == 0
        weight, size = np.where(empty, other_weight, weight), np.where(empty, other_size, size)
    return np.einsum("pk,gck->pgc", design.scale, size / weight.sum(axis=2, keepdims=True))


def fold_exposure(inventory: xr.Dataset, fold: int | None) -> xr.DataArray:
    """The exposure for the fit that leaves out `fold`, which that fold's stems did not inform."""
    if not fold or "fold_exposure_ha" not in inventory:
        return inventory["exposure_ha"]
    return inventory["fold_exposure_ha"].sel(left_out_fold=fold, drop=True)
