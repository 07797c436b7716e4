"""What is told of a forest, and by which statistics. Arrays hold them in this order."""

import numpy as np
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import density_index, quadratic_mean_cm

QUANTITIES = ["trees_per_ha", "basal_area_m2_ha", "qmd_cm", "sdi"]
MAP_QUANTITIES = [quantity for quantity in QUANTITIES if quantity != "sdi"]

QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975, "lower_50": 0.25, "upper_50": 0.75}
STATISTICS = ["mean", *QUANTILES]
MAP_STATISTICS = ["lower", "median", "upper", "mean", "range"]


def quantity_of(
    name: str, trees_per_ha: NDArray, basal_area_m2_ha: NDArray
) -> NDArray[np.floating]:
    """One of `QUANTITIES`. Without trees there is no diameter, and it is NaN."""
    if name == "qmd_cm":
        return quadratic_mean_cm(trees_per_ha, basal_area_m2_ha)
    if name == "sdi":
        return density_index(trees_per_ha, basal_area_m2_ha)
    return {"trees_per_ha": trees_per_ha, "basal_area_m2_ha": basal_area_m2_ha}[name]
