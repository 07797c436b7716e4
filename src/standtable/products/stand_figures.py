"""The stands' figures as people read them: named in words, and in the study's units."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from standtable.files.netcdf import in_batches
from standtable.files.units import Units
from standtable.prediction.quantities import QUANTITIES
from standtable.prediction.stands.areas import ALL, ROLL_UP, STAND, WHOLE

LEVELS = [WHOLE, ROLL_UP, STAND]
INTERVAL = ["mean", "lower", "upper"]


class Total(NamedTuple):
    name: str
    """As in the dataset: a quantity or a stem value."""
    heading: str
    figures: xr.DataArray
    """(stand, statistic, total_group), with the statistics of `INTERVAL`."""
    summed: str | None = None
    """The heading of its sum over an area, if it has one."""


class ClassTable(NamedTuple):
    total: Total
    means: xr.DataArray
    """(stand, group, dbh_class)."""


def totals_of(data: xr.Dataset, units: Units) -> list[Total]:
    """Trees, basal area, diameter and density, and then each stem value."""
    shown = data[["totals", "stock_per_ha"]].compute().sel(statistic=INTERVAL)
    summed = {
        "trees_per_ha": "Trees",
        "basal_area_m2_ha": f"Basal area ({units.total_basal_area.label})",
    }
    totals = [
        Total(
            name,
            units.heading(name),
            shown["totals"].sel(quantity=name, drop=True) * units.of(name).factor,
            summed.get(name),
        )
        for name in QUANTITIES
    ]
    return totals + [
        Total(
            name,
            units.value_heading(name),
            shown["stock_per_ha"].sel(value=name, drop=True) / units.area.factor,
            units.value_heading(name, per_area=False),
        )
        for name in data["value"].values.tolist()
    ]


def class_tables(data: xr.Dataset, units: Units) -> list[ClassTable]:
    """The stand table, the basal area, and each value's stock table."""
    trees = data["trees_per_ha"].sel(statistic="mean", drop=True) * units.trees.factor
    means = [trees, data["basal_area_m2_ha"] * units.basal_area.factor]
    means += [
        trees * data["stem_value"].sel(value=name, drop=True) for name in data["value"].values
    ]
    totals = [total for total in totals_of(data, units) if total.summed]
    return [
        ClassTable(total, table.transpose("stand", "group", "dbh_class"))
        for total, table in zip(totals, means, strict=True)
    ]


def trees_by_class(data: xr.Dataset, units: Units) -> xr.DataArray:
    """(stand, statistic, group, dbh_class), with all groups together as the last."""
    together = data["class_trees_per_ha"].expand_dims(group=[ALL])
    trees = xr.concat([data["trees_per_ha"], together], "group").sel(statistic=INTERVAL)
    return trees.transpose("stand", "statistic", "group", "dbh_class") * units.trees.factor


def levels_within(data: xr.Dataset, most: float) -> list[str]:
    """The whole area, the roll-ups and the stands, less a level that makes more than `most`."""
    chosen: list[str] = []
    for level in LEVELS:
        if np.isin(data["level"], [*chosen, level]).sum() <= most:
            chosen.append(level)
    return chosen


def areas_of(data: xr.Dataset, levels: Iterable[str], size: int = 200) -> Iterator[xr.Dataset]:
    """In batches, level by level. The areas of a level lie together."""
    for level in levels:
        if len(own := np.flatnonzero(data["level"].values == level)):
            yield from in_batches(data.isel(stand=slice(own[0], own[-1] + 1)), "stand", size)


def area_names(data: xr.Dataset) -> list[str]:
    names = zip(data["stand"].values.tolist(), data["level"].values, strict=True)
    return ["Whole mapped area" if level == WHOLE else name for name, level in names]


def scope(data: xr.Dataset, units: Units) -> str:
    smallest = data["dbh_min_cm"].values[0] * units.diameter.factor
    return (
        f"Means and 95% intervals on the covered area, for stems from {smallest:.4g} "
        f"{units.diameter.label}. Model {data.attrs['model']}, {data.attrs['plots']:,} plots."
    )
