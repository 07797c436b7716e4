"""The rasters under `maps`: their names, bands and units, and where a tile keeps their values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from standtable.files.layout import file_name
from standtable.files.units import UNITS, Unit, Units
from standtable.prediction.quantities import (
    CHANCE_OF_INCREASE,
    CHANGE_STATISTICS,
    LOREY,
    MAP_STATISTICS,
    amount_names,
    map_quantities,
)

US_QUANTITIES = {
    "trees_per_ha": "trees_per_acre",
    "basal_area_m2_ha": "basal_area_ft2_acre",
    "qmd_cm": "qmd_in",
    "sdi": "sdi_acre",
    LOREY: "lorey_height_ft",
}


class Layer(NamedTuple):
    path: str
    """Under `maps`."""
    variable: str
    part: tuple[int | slice, ...]
    """An index into the variable, leaving (band, cell)."""
    bands: list[str]
    unit: str
    factor: float = 1
    dtype: str = "float32"
    quantity: str | None = None
    """Of a map under `totals`."""


def map_layers(
    groups: Sequence[str],
    bounds_cm: Sequence[float],
    thresholds: Iterable[str],
    units: str,
    values: Sequence[str] = (),
    *,
    heights: bool = False,
    change: bool = False,
) -> list[Layer]:
    """US units add a second set of maps, under `per_acre`."""
    quantities = map_quantities(values, heights=heights)
    layers: list[Layer] = []
    for system, folder in {"metric": "", units: "per_acre/" * (units == "us")}.items():
        given = groups, bounds_cm, system
        layers += _stocking(*given, folder, quantities, MAP_STATISTICS)
        if change:
            changes = amount_names(values), CHANGE_STATISTICS, "change_"
            layers += _stocking(*given, f"{folder}change/", *changes)
    for number, name in enumerate(thresholds):
        path, index = f"chance/{file_name(name)}.tif", (slice(number, number + 1),)
        layers.append(Layer(path, "chance", index, [name], "probability"))
    flags = ["covariate outside the fitted range", "no canopy"]
    return [*layers, Layer("extrapolation.tif", "flags", (), flags, "flag", dtype="uint8")]


def unit_of(quantity: str, units: Units) -> Unit:
    """A stem's value keeps its own unit, and is only taken per hectare or per acre."""
    if quantity in US_QUANTITIES:
        return units.length if quantity == LOREY else units.of(quantity)
    return Unit(f"{quantity}/{units.area.label}", units.trees.factor)


def _stocking(
    groups: Sequence[str],
    bounds_cm: Sequence[float],
    system: str,
    folder: str,
    quantities: Sequence[str],
    statistics: Sequence[str],
    prefix: str = "",
) -> Iterator[Layer]:
    units = UNITS[system]
    bounds = [round(bound * units.diameter.factor, 4) for bound in bounds_cm]
    classes = [
        (f"{low:g}+" if high == float("inf") else f"{low:g}-{high:g}") + f" {units.diameter.label}"
        for low, high in pairwise(bounds)
    ]

    def shown(statistic: str, unit: Unit) -> tuple[str, float]:
        return ("probability", 1) if statistic == CHANCE_OF_INCREASE else (unit.label, unit.factor)

    for position, statistic in enumerate(statistics):
        for number, group in enumerate(groups):
            path, unit = (
                f"{folder}{file_name(group)}_{statistic}.tif",
                shown(statistic, units.trees),
            )
            yield Layer(path, f"{prefix}trees_per_ha", (position, number), classes, *unit)
        for number, quantity in enumerate(quantities):
            name = file_name(US_QUANTITIES.get(quantity, quantity) if system == "us" else quantity)
            path, bands = f"{folder}totals/{name}_{statistic}.tif", ["all", *groups]
            unit, part = shown(statistic, unit_of(quantity, units)), (number, position)
            yield Layer(path, f"{prefix}totals", part, bands, *unit, quantity=quantity)
