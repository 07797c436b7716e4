"""Which groups and classes a threshold asks about, and the chance that they pass it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from standtable.prediction.quantities import quantity_of
from standtable.study.errors import InputError
from standtable.study.threshold_keys import Threshold

_SAME_CM = 0.01


def threshold_members(
    name: str, threshold: Threshold, groups: Sequence[str], dbh_min_cm: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """(group, dbh_class). Refuses a group that does not exist, and a diameter inside a class."""
    for group in threshold.groups:
        if group not in groups:
            raise InputError(
                f"thresholds.{name}.groups: there is no group {group}. Use {', '.join(groups)}."
            )
    smallest = threshold.min_dbh_cm or dbh_min_cm[0]
    gaps = np.abs(dbh_min_cm - smallest)
    if gaps.min() > _SAME_CM:
        nearest = " or ".join(f"{bound:g}" for bound in np.sort(dbh_min_cm[np.argsort(gaps)[:2]]))
        raise InputError(
            f"thresholds.{name}.min_dbh_cm: {smallest:g} is not the lower bound of a class, and "
            f"the model counts whole classes. Use {nearest}, or change `classes`."
        )
    chosen = [not threshold.groups or group in threshold.groups for group in groups]
    return np.outer(chosen, dbh_min_cm >= smallest - _SAME_CM)


def chance_of_passing(
    threshold: Threshold, trees_per_ha: NDArray, basal_area_m2_ha: NDArray
) -> NDArray[np.float64]:
    """From draws (..., sample) of the sums over its members."""
    # Areas are rounded, and 3 stems on 0.3 ha must not exceed 10 a hectare.
    limit = threshold.above + 1e-6 * abs(threshold.above)
    return (quantity_of(threshold.quantity, trees_per_ha, basal_area_m2_ha) > limit).mean(axis=-1)
