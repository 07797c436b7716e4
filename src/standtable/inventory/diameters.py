"""Diameters in centimetres, and the signs that they were given in another unit."""

import re

import numpy as np

from standtable.files.crs import Floats
from standtable.files.output_tables import CM_PER_INCH
from standtable.files.table import Table
from standtable.inventory.plot_designs import PlotDesign
from standtable.inventory.records import StemList
from standtable.inventory.roles import has_role
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.study.errors import Findings, InputError
from standtable.study.inventory_keys import Trees

_CM_PER_UNIT = {"cm": 1.0, "mm": 0.1, "in": CM_PER_INCH}
_CM_PER_UNIT |= {f"girth_{unit}": cm / np.pi for unit, cm in (_CM_PER_UNIT | {"m": 100}).items()}
_LARGEST_CM = 900
_REMARKABLE_CM = 300
_LARGEST_MEDIAN_CM = 120
# Mean basal areas over all plots. Only old redwood forest passes the upper one.
_SPARSE_M2_HA, _DENSE_M2_HA, _INCREDIBLE_M2_HA = 12, 90, 150
_OVERRULE = "If all is right, set trees.check_diameters: false."


def unit_in_name(column: str) -> str | None:
    """
    >>> unit_in_name("DBH (mm)"), unit_in_name("dbh_in"), unit_in_name("dbh_min")
    ('mm', 'in', None)
    """
    found = re.search(r"(?:[\W_]|[dg]bh)(cm|mm|in)(?:ch|ches)?\W*$", column.casefold())
    return found[1] if found else None


def dbh_unit(trees: Trees) -> str:
    return trees.dbh_unit or unit_in_name(trees.dbh) or "cm"


def read_diameters(table: Table, trees: Trees, findings: Findings) -> Floats:
    """NaN where blank. Rounding puts 6.0 in on the bound 15.24 cm, and not just below it."""
    unit, faults = dbh_unit(trees), Findings()
    with faults.collecting():
        table.numbers(trees.dbh)
    dbh_cm = (
        np.clip(table.numbers(trees.dbh, lenient=True), -1e9, 1e9) * _CM_PER_UNIT[unit]
    ).round(6)
    wrong = dbh_cm < 0
    measured = dbh_cm[dbh_cm > 0]
    median = np.median(measured) if len(measured) else 0
    if trees.check_diameters and has_role(trees.dbh, "girth") and "girth" not in unit:
        findings.warnings.append(
            f"{table.name}: the column {trees.dbh} is named like a girth, but is read as a "
            f"diameter. If it holds girths, set trees.dbh_unit: girth_{unit}."
        )
    if trees.check_diameters and unit_in_name(trees.dbh) not in (None, unit.removeprefix("girth_")):
        faults.problems.append(
            f"trees.dbh_unit is {unit}, but the column {trees.dbh} of {table.name} is named for "
            f"another unit. Set trees.dbh_unit: {unit_in_name(trees.dbh)}. {_OVERRULE}"
        )
    elif trees.check_diameters and median > _LARGEST_MEDIAN_CM:
        faults.problems.append(
            f"{table.name}: the median {trees.dbh} is {median / _CM_PER_UNIT[unit]:g} {unit}, "
            f"which looks like another unit, such as mm, or a girth. Set trees.dbh_unit. "
            + _OVERRULE
        )
    else:
        wrong |= dbh_cm > _LARGEST_CM
    with faults.collecting():
        table.refuse(
            wrong,
            trees.dbh,
            f"which is no diameter in {unit}. Correct it, or leave it blank if unknown.",
        )
    faults.raise_problems()
    if len(measured):
        findings.facts.append(
            f"Diameters are read in {unit}, from {measured.min():g} to {measured.max():g} cm."
        )
    if (huge := dbh_cm > _REMARKABLE_CM).any():
        findings.warnings.append(
            f"{table.where(huge)}: {trees.dbh} is over {_REMARKABLE_CM} cm. "
            "Is a decimal mark missing?"
        )
    return dbh_cm


def check_stocking(
    stems: StemList, design: PlotDesign, trees: Trees, first_cm: float, findings: Findings
) -> None:
    """A wrong unit changes the basal area at least sixfold."""
    if not (trees.check_diameters and len(stems.count)):
        return
    per_ha = stems.count / design.area_ha(stems.plot, stems.dbh_cm)
    basal_area = (per_ha * stem_basal_area_m2(stems.dbh_cm)).sum() / len(design.scale)
    small = np.average(stems.dbh_cm < first_cm, weights=stems.count)
    unit, name = dbh_unit(trees), stems.table.name
    stocking = (
        f"{name}: read in {unit}, the diameters give a mean basal area of {basal_area:,.3g} m²/ha"
    )
    advice = "Check the plots' size, and trees.dbh_unit, which also takes girths."
    if basal_area > _INCREDIBLE_M2_HA:
        raise InputError(f"{stocking}, so they look like another unit. {advice} {_OVERRULE}")
    if basal_area > _DENSE_M2_HA:
        findings.warnings.append(f"{stocking}, which few forests reach. {advice}")
    elif small > 0.95 and basal_area < 1:
        raise InputError(
            f"{stocking}, and {small:.0%} are below the first class, so they look like another "
            f"unit. {advice} {_OVERRULE}"
        )
    elif (
        not unit.endswith("in")
        and small > 0.4
        and (basal_area < _SPARSE_M2_HA or design.is_prism.any())
    ):
        findings.warnings.append(
            f"{stocking}, and {small:.0%} are below the first class. Are they in another unit, "
            f"such as inches? {advice}"
        )
