"""The rasters under `maps`: their names, bands and units, and where a tile keeps their values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from standtable.files.layout import file_name
from standtable.files.units import UNITS, Unit, Units
from standtable.prediction.quantities import LOREY, MAP_STATISTICS, map_quantities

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
    values: Iterable[str] = (),
    *,
    heights: bool = False,
) -> list[Layer]:
    """US units add a second set of maps, under `per_acre`."""
    quantities = map_quantities(values, heights=heights)
    layers = list(_stocking(groups, bounds_cm, "metric", "", quantities))
    if units == "us":
        layers += _stocking(groups, bounds_cm, "us", "per_acre/", quantities)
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
) -> Iterator[Layer]:
    units = UNITS[system]
    bounds = [round(bound * units.diameter.factor, 4) for bound in bounds_cm]
    classes = [
        (f"{low:g}+" if high == float("inf") else f"{low:g}-{high:g}") + f" {units.diameter.label}"
        for low, high in pairwise(bounds)
    ]
    for position, statistic in enumerate(MAP_STATISTICS):
        for number, group in enumerate(groups):
            path, unit = f"{folder}{file_name(group)}_{statistic}.tif", units.trees
            yield Layer(path, "trees_per_ha", (position, number), classes, unit.label, unit.factor)
        for number, quantity in enumerate(quantities):
            name = file_name(US_QUANTITIES.get(quantity, quantity) if system == "us" else quantity)
            path, unit = f"{folder}totals/{name}_{statistic}.tif", unit_of(quantity, units)
            bands = ["all", *groups]
            part = number, position
            yield Layer(path, "totals", part, bands, unit.label, unit.factor, quantity=quantity)
