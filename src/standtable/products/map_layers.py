"""The rasters under `maps`: their names, bands and units, and where a tile keeps their values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from standtable.files.layout import file_name
from standtable.files.units import UNITS
from standtable.prediction.quantities import MAP_QUANTITIES, MAP_STATISTICS

_US_QUANTITIES = ("trees_per_acre", "basal_area_ft2_acre", "qmd_in")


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


def map_layers(
    groups: Sequence[str], bounds_cm: Sequence[float], thresholds: Iterable[str], units: str
) -> list[Layer]:
    """US units add a second set of maps, under `per_acre`."""
    layers = list(_stocking(groups, bounds_cm, "metric", "", MAP_QUANTITIES))
    if units == "us":
        layers += _stocking(groups, bounds_cm, "us", "per_acre/", _US_QUANTITIES)
    for number, name in enumerate(thresholds):
        path, index = f"chance/{file_name(name)}.tif", (slice(number, number + 1),)
        layers.append(Layer(path, "chance", index, [name], "probability"))
    flags = ["covariate outside the fitted range", "no canopy"]
    return [*layers, Layer("extrapolation.tif", "flags", (), flags, "flag", dtype="uint8")]


def _stocking(
    groups: Sequence[str],
    bounds_cm: Sequence[float],
    system: str,
    folder: str,
    names: Sequence[str],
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
        for number, (quantity, name) in enumerate(zip(MAP_QUANTITIES, names, strict=True)):
            path, unit = f"{folder}totals/{name}_{statistic}.tif", units.of(quantity)
            bands = ["all", *groups]
            yield Layer(path, "totals", (number, position), bands, unit.label, unit.factor)
