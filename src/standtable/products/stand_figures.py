"""The stands' figures as people read them: named in words, and in the study's units."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from standtable.files.netcdf import in_batches
from standtable.files.units import Units
from standtable.prediction.stands.areas import ALL, ROLL_UP, STAND, WHOLE
from standtable.prediction.stands.forest_land import on_whole_forest
from standtable.products.map_layers import LOREY, unit_of
from standtable.products.stand_files import group_totals

LEVELS = [WHOLE, ROLL_UP, STAND]
INTERVAL = ["mean", "lower", "upper"]


class Total(NamedTuple):
    name: str
    """As in the dataset: a quantity or a stem value."""
    heading: str
    factor: float
    """From the dataset's unit."""
    figures: xr.DataArray
    """(stand, statistic, total_group), with the statistics of `INTERVAL`."""
    summed: str | None = None
    """The heading of its sum over an area, if it has one."""


class ClassTable(NamedTuple):
    total: Total
    means: xr.DataArray
    """(stand, group, dbh_class)."""


def totals_of(data: xr.Dataset, units: Units) -> list[Total]:
    """Trees, basal area, diameter, density and height, and then each stem value."""

    def total(name: str, heading: str, figures: xr.DataArray, summed: str | None) -> Total:
        factor = unit_of(name, units).factor
        return Total(name, heading, factor, figures.sel(statistic=INTERVAL) * factor, summed)

    quantities, stock = group_totals(data).compute(), data["stock_per_ha"].compute()
    summed = {
        "trees_per_ha": "Trees",
        "basal_area_m2_ha": f"Basal area ({units.total_basal_area.label})",
    }
    totals = []
    for name in quantities["quantity"].values.tolist():
        heading = f"Lorey's height ({units.length.label})" if name == LOREY else units.heading(name)
        totals.append(
            total(name, heading, quantities.sel(quantity=name, drop=True), summed.get(name))
        )
    for name in data["value"].values.tolist():
        figures, alone = stock.sel(value=name, drop=True), units.value_heading(name, per_area=False)
        totals.append(total(name, units.value_heading(name), figures, alone))
    return totals


def amounts_of(data: xr.Dataset, units: Units) -> list[Total]:
    """The totals that add up: the dataset's dimension `amount`."""
    return [total for total in totals_of(data, units) if total.summed]


def in_all(data: xr.Dataset, per_area: xr.DataArray, units: Units) -> xr.DataArray:
    """Figures per hectare or per acre, on all of each area's forest."""
    return on_whole_forest(data, per_area) * units.area.factor


def class_tables(data: xr.Dataset, units: Units) -> list[ClassTable]:
    """The stand table, the basal area, and each value's stock table."""
    means = data[["trees_per_ha", "class_stock_per_ha"]].sel(statistic="mean", drop=True)
    tables = {"trees_per_ha": means["trees_per_ha"], "basal_area_m2_ha": data["basal_area_m2_ha"]}
    for name in data["value"].values:
        tables[name] = means["class_stock_per_ha"].sel(value=name, drop=True)
    return [
        ClassTable(total, tables[total.name].transpose("stand", "group", ...) * total.factor)
        for total in amounts_of(data, units)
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
    land = "forest land" if data.attrs["forest_land"] == "mask" else "covered area"
    return (
        f"Means and 95% intervals on the {land}, for stems from {smallest:.4g} "
        f"{units.diameter.label}. Model {data.attrs['model']}, {data.attrs['plots']:,} plots."
    )
