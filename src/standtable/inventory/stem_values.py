"""What stems hold besides basal area, and the mean stem's share of it in each group and class.

Heights ride along as one more value, basal area × height, which is always the last. Its sum over
the sum of basal area is Lorey's height. It is no stock, and `value_names` leaves it out.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.height_curves import BREAST_HEIGHT_M, FEWEST_HEIGHTS, filled_heights
from standtable.inventory.stem_sizes import FEWEST_STEMS, class_basal_area_m2, stem_basal_area_m2
from standtable.study.errors import Findings

_AREA_TIMES_HEIGHT = "basal area × height"
_CURVE_STEMS = 3  # A class's mean height leans on its group's curve as on this many more stems.


def value_names(design: xr.Dataset) -> list[str]:
    names = design["value"].values.tolist() if "value" in design.dims else []
    return [name for name in names if name != _AREA_TIMES_HEIGHT]


def has_heights(design: xr.Dataset) -> bool:
    return "value" in design.dims and _AREA_TIMES_HEIGHT in design["value"].values


def with_heights(design: xr.Dataset, findings: Findings) -> xr.Dataset:
    """Add the value. It is unknown on a plot where no height was measured."""
    if "stem_height_m" not in design:
        return design
    measured = design["stem_height_m"].values > BREAST_HEIGHT_M
    if measured.sum() < FEWEST_HEIGHTS:
        findings.warnings.append(
            f"Model {design.attrs['name']}: the fitted plots have fewer than {FEWEST_HEIGHTS} "
            "heights, so no height is predicted."
        )
        return design
    plot = design["stem_plot"].to_index()
    height_m = filled_heights(design.assign(holdout=design["holdout"] & False), Findings())
    added = stem_basal_area_m2(design["stem_dbh_cm"].values) * height_m
    columns = [design["stem_value"].values] if "stem_value" in design else []
    values = np.column_stack([*columns, np.where(plot.isin(plot[measured]), added, np.nan)])
    names = [*value_names(design), _AREA_TIMES_HEIGHT]
    design = design.drop_dims("value", errors="ignore").assign_coords(value=names)
    return design.assign(stem_value=(("stem", "value"), values))


def height_range_m(design: xr.Dataset) -> tuple[float, float]:
    """The shortest and the tallest stem, between which a mean height is held."""
    height_m = design["stem_value"].values[:, -1] / stem_basal_area_m2(design["stem_dbh_cm"].values)
    return float(np.nanmin(height_m)), float(np.nanmax(height_m))


def class_heights_m(design: xr.Dataset) -> NDArray[np.float64]:
    """(group, dbh_class), weighted by basal area. The curve is log height = a + b / √dbh."""
    stem_m2 = stem_basal_area_m2(design["stem_dbh_cm"].values)
    height_m, x = design["stem_value"].values[:, -1] / stem_m2, stem_m2**-0.25
    known, weights = np.isfinite(height_m), design["stem_trees_per_ha"].values * stem_m2
    heights = _mean_stem_m2(design) ** -0.25
    for group, class_x in enumerate(heights):
        own = known & (design["stem_group"].values == group)
        pool = own if len(np.unique(x[own])) >= FEWEST_STEMS else known
        centred = x[pool] - x[pool].mean()
        slope = min(centred @ np.log(height_m[pool]) / (centred @ centred + 1e-9), 0)
        curve = np.exp(slope * class_x.clip(x[pool].min(), x[pool].max()))
        curve *= height_m[pool].sum() / np.exp(slope * x[pool]).sum()
        stems, area, total = (
            np.bincount(design["stem_class"].values[own], amount[own], len(curve))
            for amount in (np.ones(len(x)), weights, weights * height_m)
        )
        found = total / np.where(stems, area, 1)
        heights[group] = (stems * found + _CURVE_STEMS * curve) / (stems + _CURVE_STEMS)
    return heights


def mean_stem_values(design: xr.Dataset, findings: Findings) -> NDArray[np.float64]:
    """Each value for one stem, (group, dbh_class, value), weighted by trees/ha.

    A class with no measured stem takes the value per unit of basal area of the nearest class that
    has one: in its own group, or failing that in all groups together.
    """
    areas = class_basal_area_m2(design)
    means = np.full((*areas.shape, design.sizes.get("value", 0)), np.nan)
    place = design["stem_group"].values, design["stem_class"].values
    for column, name in enumerate(value_names(design)):
        values = design["stem_value"].isel(value=column).values
        weights = design["stem_trees_per_ha"].values * np.isfinite(values)
        stems, total = np.zeros((2, *areas.shape))
        np.add.at(stems, place, weights)
        np.add.at(total, place, weights * np.nan_to_num(values))
        if not stems.any():
            findings.warnings.append(f"No fitted stem has a {name}, so its stock table is empty.")
            continue
        for group, dbh_class in np.ndindex(areas.shape):
            pool = [group] if stems[group].any() else slice(None)
            measured = np.flatnonzero(stems[pool].sum(axis=0))
            nearest = measured[np.abs(measured - dbh_class).argmin()]
            per_m2 = total[pool, nearest].sum() / (stems * areas)[pool, nearest].sum()
            means[group, dbh_class, column] = per_m2 * areas[group, dbh_class]
        if lacking := int((stems == 0).sum()):
            findings.facts.append(
                f"{name}: {lacking} of {stems.size} classes have no measured stem, and are scaled "
                "by basal area from the nearest class that has."
            )
    if has_heights(design):
        means[..., -1] = class_heights_m(design) * _mean_stem_m2(design)
    return means


def _mean_stem_m2(design: xr.Dataset) -> NDArray[np.float64]:
    """As the design's form has it."""
    if "class_basal_area_m2" in design:
        return design["class_basal_area_m2"].values
    return class_basal_area_m2(design)
