"""Metric or US units, for everything that a forester reads."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from standtable.files.output_tables import CM_PER_INCH, HA_PER_ACRE, M_PER_FOOT

QUANTITY_NAMES = {
    "trees_per_ha": "Trees",
    "basal_area_m2_ha": "Basal area",
    "qmd_cm": "Quadratic mean diameter",
    "sdi": "Stand density index",
}
_VALUE_UNITS = {"m3": "m³", "ft3": "ft³", "cuft": "ft³", "bdft": "bd ft"} | {
    unit: unit for unit in ("kg", "t", "Mg", "lb")
}


@dataclass(frozen=True)
class Unit:
    label: str
    factor: float
    """From the metric unit to this one."""


@dataclass(frozen=True)
class Units:
    area: Unit
    length: Unit
    diameter: Unit
    trees: Unit
    basal_area: Unit
    total_basal_area: Unit

    def of(self, quantity: str) -> Unit:
        return {
            "trees_per_ha": self.trees,
            "basal_area_m2_ha": self.basal_area,
            "qmd_cm": self.diameter,
            "sdi": self.trees,
        }[quantity]

    def heading(self, quantity: str) -> str:
        if quantity == "trees_per_ha":
            return self.trees.label.capitalize()
        return f"{QUANTITY_NAMES[quantity]} ({self.of(quantity).label})"

    def value_heading(self, name: str, *, per_area: bool = True) -> str:
        """A stem value's column, in words.

        >>> UNITS["metric"].value_heading("volume_m3"), UNITS["us"].value_heading("VOLCFNET")
        ('Volume (m³/ha)', 'VOLCFNET per acre')
        """
        found = re.fullmatch(rf"(.+)[_ ]({'|'.join(_VALUE_UNITS)})", name)
        if not found:
            return name + f" per {self.area.label}" * per_area
        words, unit = found[1].replace("_", " "), _VALUE_UNITS[found[2]]
        return f"{words[0].upper()}{words[1:]} ({unit}{f'/{self.area.label}' * per_area})"

    def class_labels(self, classes: xr.Dataset) -> list[str]:
        """Such as 12.7–15.24 and 55.88+, without the unit."""
        lows, highs = (
            np.round(classes[bound].values * self.diameter.factor, 2)
            for bound in ("dbh_min_cm", "dbh_max_cm")
        )
        return [
            f"{low:g}–{high:g}" if np.isfinite(high) else f"{low:g}+"
            for low, high in zip(lows, highs, strict=True)
        ]


UNITS = {
    "metric": Units(
        Unit("ha", 1),
        Unit("m", 1),
        Unit("cm", 1),
        Unit("trees/ha", 1),
        Unit("m²/ha", 1),
        Unit("m²", 1),
    ),
    "us": Units(
        Unit("acre", 1 / HA_PER_ACRE),
        Unit("ft", 1 / M_PER_FOOT),
        Unit("in", 1 / CM_PER_INCH),
        Unit("trees/acre", HA_PER_ACRE),
        Unit("ft²/acre", HA_PER_ACRE / M_PER_FOOT**2),
        Unit("ft²", 1 / M_PER_FOOT**2),
    ),
}
