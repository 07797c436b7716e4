"""The study file's keys for the chance that a quantity passes a threshold."""

from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat

from standtable.study.section import Names, Section


class Threshold(Section):
    """A question such as: are there over 20 stems/ha of 40.64 cm and more?"""

    quantity: Literal["trees_per_ha", "basal_area_m2_ha", "qmd_cm", "sdi"] = "trees_per_ha"
    """What is compared. `sdi` is Reineke's stand density index, per hectare."""
    above: NonNegativeFloat
    """The value to exceed, in the quantity's unit."""
    groups: Names = []
    """The groups that count. By default, all."""
    min_dbh_cm: PositiveFloat | None = None
    """Only stems of this diameter and over count. It must be the lower bound of a class."""
