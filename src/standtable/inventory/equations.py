"""Each stem's volume, biomass or carbon, by a user's coefficients or the US national equations."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.files.labels import as_label, each_distinct, match_labels
from standtable.files.output_tables import CM_PER_INCH, M_PER_FOOT
from standtable.inventory.filters import commonest
from standtable.inventory.height_curves import BREAST_HEIGHT_M, filled_heights
from standtable.study.equation_keys import Equation
from standtable.study.errors import Findings, InputError
from standtable.study.wording import listed, suggestion

_KG_PER_POUND = 0.45359237
# From the cubic feet and pounds of the equations. The first of each is the default.
_VOLUME_UNITS = {"m3": M_PER_FOOT**3, "ft3": 1.0, "cuft": 1.0}
_MASS_UNITS = {"kg": _KG_PER_POUND, "t": _KG_PER_POUND / 1000, "lb": 1.0, "tons": 1 / 2000}
_MASS_UNITS |= {"mg": _MASS_UNITS["t"], "tonnes": _MASS_UNITS["t"], "lbs": 1.0}
_ESTIMATORS = {
    "volume": "total_inside_bark_wood_volume",
    "merchantable_volume": "merchantable_inside_bark_volume",
    "sawlog_volume": "sawlog_inside_bark_volume",
    "biomass": "total_aboveground_biomass",
    "carbon": "carbon_content",
}
_WOODLAND_GROUP = "10"


def equation_values(
    equations: Mapping[str, Equation], inventory: xr.Dataset, findings: Findings
) -> Floats:
    """(stem, equation)"""
    values = np.empty((inventory.sizes["stem"], len(equations)))
    height_m = np.ones(len(values))
    if any(equation.needs_heights for equation in equations.values()):
        height_m = filled_heights(inventory, findings)
    for index, (name, equation) in enumerate(equations.items()):
        work_out = _national if equation.nsvb else _power
        values[:, index] = work_out(name, equation, inventory, height_m, findings)
    return values


def _entries(table: Mapping[str, Any], inventory: xr.Dataset) -> NDArray[np.intp]:
    """(species or group, stem): each stem's place in `table` under either, or -1."""
    names = [as_label(name) for name in table]
    groups = inventory["group"].values[inventory["stem_group"].values]
    return np.array([match_labels(v, names) for v in (inventory["stem_species"].values, groups)])


def _note_strangers(
    key: str, table: Mapping[str, Any], entries: NDArray[np.intp], findings: Findings
) -> None:
    if unused := [n for i, n in enumerate(table) if n != "rest" and not (entries == i).any()]:
        findings.warnings.append(f"{key}: no stem has the species or group {listed(unused)}.")


def _power(
    name: str, equation: Equation, inventory: xr.Dataset, height_m: Floats, findings: Findings
) -> Floats:
    key, table = f"equations.{name}.coefficients", equation.coefficients
    by_species, by_group = entries = _entries(table, inventory)
    _note_strangers(key, table, entries, findings)
    rest = list(table).index("rest") if "rest" in table else -1
    place = np.select([by_species >= 0, by_group >= 0], [by_species, by_group], rest)
    if (place < 0).any():
        raise InputError(
            f"{key}: there are none for {commonest(inventory['stem_species'].values[place < 0])}. "
            "Add each species or its group, or rest."
        )
    a, b, c = np.array([[*terms, 0][:3] for terms in table.values()])[place].T
    cm, m = (CM_PER_INCH, M_PER_FOOT) if equation.sizes == "us" else (1, 1)
    return a * (inventory["stem_dbh_cm"].values / cm) ** b * (height_m / m) ** c


@functools.cache
def _fia_numbers() -> dict[str, int]:
    """FIA's number under each name of a species. A name that several share means the first."""
    from nsvb.tables import REF_SPECIES

    numbers: dict[str, int] = {}
    for number, row in sorted(REF_SPECIES.items(), reverse=True):
        latin = f"{row['GENUS']} {row['SPECIES']}"
        names = str(number), row["SPECIES_SYMBOL"], row["COMMON_NAME"], latin
        names += (row["GENUS"],) * (row["SPECIES"] == "spp.")
        numbers |= dict.fromkeys(map(str.casefold, names), number)
    return numbers


def _species_numbers(
    name: str, equation: Equation, inventory: xr.Dataset, findings: Findings
) -> NDArray[np.int64]:
    from nsvb.tables import REF_SPECIES

    key, table = f"equations.{name}.species", equation.species
    if unknown := [number for number in table.values() if number not in REF_SPECIES]:
        raise InputError(f"{key}: FIA has no species {listed(unknown)}. Give its SPCD.")
    codes, given = inventory["stem_species"].values, np.array([*table.values(), 0])
    by_species, by_group = entries = _entries(table, inventory)
    _note_strangers(key, table, entries, findings)
    known = each_distinct(codes, lambda c: _fia_numbers().get(c.casefold().lstrip("0"), 0), int)
    choices = [given[by_species], known, given[by_group]]
    numbers = np.select([choice > 0 for choice in choices], choices, table.get("rest", 0))
    if not numbers.all():
        raise InputError(
            f"{key}: the national equations do not know {commonest(codes[numbers == 0], 30)}. "
            "Give FIA's number for each, for its group, or for rest, as in {rest: 998}."
        )
    meanings = [
        f"{c} as {REF_SPECIES[n]['COMMON_NAME']}" for c, n in zip(codes, numbers, strict=True)
    ]
    if (fact := f"The national equations take {commonest(meanings, 60)}.") not in findings.facts:
        findings.facts.append(fact)
    return numbers


def _national(
    name: str, equation: Equation, inventory: xr.Dataset, height_m: Floats, findings: Findings
) -> Floats:
    from nsvb import estimators
    from nsvb.tables import ECO_DIV_PROV, REF_SPECIES

    division = (equation.division or "").upper()
    if division and division not in ECO_DIV_PROV:
        divisions = [code for code in ECO_DIV_PROV if code[-1] == "0" and len(code) < 5]
        raise InputError(
            f"equations.{name}.division: there is no division {division}. "
            + suggestion(division, divisions)
        )
    numbers = _species_numbers(name, equation, inventory, findings)

    def is_covered(number: int) -> bool:
        row = REF_SPECIES[number]
        has_group = row["JENKINS_SPGRPCD"] not in ("", _WOODLAND_GROUP)
        return has_group and bool(row["WOOD_SPGR_GREENVOL_DRYWT"])

    covered = each_distinct(numbers, is_covered, bool)
    if not covered.all():
        findings.warnings.append(
            f"equations.{name}: the national equations leave out woodland species, and those "
            f"without a wood density: {commonest(inventory['stem_species'].values[~covered])}."
        )
    units = _VOLUME_UNITS if "volume" in str(equation.nsvb) else _MASS_UNITS
    unit = name.casefold().rpartition("_")[2]
    unit = unit if unit in units else next(iter(units))
    findings.facts.append(f"{name} is each stem's {equation.nsvb}, in {unit}.")
    values = np.full(len(numbers), np.nan)
    if covered.any():
        # Rounding keeps 12.7 cm at the 5 in from which a stem is merchantable.
        inches = (inventory["stem_dbh_cm"].values[covered] / CM_PER_INCH).round(6)
        feet = np.maximum(height_m[covered], BREAST_HEIGHT_M) / M_PER_FOOT
        estimate = getattr(estimators, _ESTIMATORS[str(equation.nsvb)])
        # A stem that is too small for the product has none of it.
        values[covered] = np.nan_to_num(estimate(numbers[covered], inches, feet, division)).clip(0)
    return values * units[unit]
