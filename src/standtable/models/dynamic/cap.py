"""The limit that every prediction puts on λ, the expected trees/ha."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import class_basal_area_m2

CAP_MULTIPLE = 3


def intensity_cap(design: xr.Dataset) -> NDArray[np.float64]:
    """The most trees/ha that a prediction may expect, (group, dbh_class).

    Γ's polynomial tails make the mean of λ infinite. At the cap, one class alone holds three times
    the basal area of the densest fitted plot.
    """
    areas = class_basal_area_m2(design)
    observed = (design["count"] / design["exposure_ha"]).transpose("plot", "group", "dbh_class")
    return CAP_MULTIPLE * (observed.values * areas).sum(axis=(1, 2)).max() / areas
