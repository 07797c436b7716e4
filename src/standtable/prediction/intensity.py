"""The limits that every prediction puts on λ, the expected trees/ha."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import midpoints_cm, open_top_stems, stem_basal_area_m2

CAP_MULTIPLE = 3


def class_basal_area_m2(design: xr.Dataset) -> NDArray[np.float64]:
    """The mean basal area of one stem, (group, dbh_class)."""
    areas = np.tile(stem_basal_area_m2(midpoints_cm(design)), (design.sizes["group"], 1))
    areas[:, -1] = [stem_basal_area_m2(dbh) @ shares for dbh, shares in open_top_stems(design)]
    return areas


def intensity_cap(design: xr.Dataset) -> NDArray[np.float64]:
    """The most trees/ha that a prediction may expect, (group, dbh_class).

    Γ's polynomial tails make the mean of λ infinite. At the cap, one class alone holds three times
    the basal area of the densest fitted plot.
    """
    areas = class_basal_area_m2(design)
    observed = (design["count"] / design["exposure_ha"]).transpose("plot", "group", "dbh_class")
    return CAP_MULTIPLE * (observed.values * areas).sum(axis=(1, 2)).max() / areas


def lacks_canopy(covariates: xr.Dataset, dim: str, min_canopy_m: float) -> NDArray[np.bool_]:
    """The cells that hold no trees, whatever the model says: lakes, fields and fresh clearcuts."""
    if "P95" not in covariates or min_canopy_m == 0:  # Bare ground can have a P95 just under 0.
        return np.zeros(covariates.sizes[dim], bool)
    return covariates["P95"].values < min_canopy_m
