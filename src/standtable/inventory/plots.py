"""Where the plots are and how large. Nothing here reads the trees."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

from standtable.files.crs import describe_crs, metres_per_unit, output_crs
from standtable.files.headers import Request
from standtable.files.labels import JOINT, as_label, match_labels, natural_order, shown_ids
from standtable.files.layers import LAYER_SUFFIXES, companion_files
from standtable.files.table import Table, read_table
from standtable.inventory.coordinates import Positions, read_positions
from standtable.inventory.fia import read_fia_plots
from standtable.inventory.filters import apply_filter, shared_conditions
from standtable.inventory.plot_designs import Design, read_design, size_columns
from standtable.inventory.records import PlotList
from standtable.study.errors import Findings, InputError
from standtable.study.inventory_keys import Plots
from standtable.study.limits import MAX_PLOTS
from standtable.study.schema import Study
from standtable.study.wording import counted, listed, quoted

PLOT_KEYS = ("crs", "plots", "fia", "keep")


def plot_files(study: Study) -> list[Path]:
    if study.fia:
        return [study.fia.plot, study.fia.cond]
    return companion_files(study.plots.path) if study.plots else []


def study_crs(study: Study) -> pyproj.CRS | None:
    """The CRS of the outputs: `crs`, or else the plots' own, or else their UTM zone."""
    if study.crs:
        return output_crs(study.crs)
    return pyproj.CRS(locate_plots(study).attrs["crs"]) if study.plots or study.fia else None


def locate_plots(study: Study) -> xr.Dataset:
    """Each plot's `easting_m`, `northing_m` and `area_ha`, in the natural order of the ids."""
    findings = Findings()
    with findings.collecting():
        plots = read_plots(study, findings)
    findings.raise_problems()
    assert plots.positions and plots.design
    return plot_dataset(plots.ids, plots.positions, plots.design)


def plot_dataset(ids: list[str], positions: Positions, design: Design) -> xr.Dataset:
    return xr.Dataset(
        {
            "easting_m": ("plot", positions.easting_m),
            "northing_m": ("plot", positions.northing_m),
            "area_ha": ("plot", design.nominal_area_ha),
        },
        coords={"plot": np.array(ids, str)},
        attrs={"crs": positions.crs.to_wkt(), "metres_per_unit": metres_per_unit(positions.crs)},
    )


def read_plots(
    study: Study, findings: Findings, extra: Mapping[str, str] | None = None
) -> PlotList:
    """The kept plots, with the `extra` columns. It raises only where it cannot go on."""
    if study.fia:
        plots = read_fia_plots(study, findings, dict(extra or {}))
        _check_number(plots.table)
    elif study.plots:
        plots = _read_plot_list(study, study.plots, findings, dict(extra or {}))
    else:
        raise InputError("The study has no plots. Add a plots section, or fia.")
    if plots.positions:
        crs = plots.positions.crs
        unit = crs.axis_info[0].unit_name
        findings.facts.append(f"The outputs' CRS is {describe_crs(crs)}, whose unit is the {unit}.")
    return plots


def _read_plot_list(
    study: Study, plots: Plots, findings: Findings, extra: dict[str, str]
) -> PlotList:
    whole = _read_file(study, plots, extra)
    findings.warnings += whole.notes
    table = apply_filter(whole, plots.keep, "plots.keep", findings)
    table = apply_filter(table, shared_conditions(table, study.keep), "keep", findings)
    if isinstance(plots.exclude, dict):
        table = apply_filter(table, plots.exclude, "plots.exclude", findings, exclude=True)
    elif plots.exclude:
        table = _exclude_ids(table, whole, plots, plots.exclude, findings)
    if not len(table):
        raise InputError(f"{table.name} holds no plots to use. Check plots.path and plots.exclude.")
    _check_number(table)
    with findings.collecting():
        _check_ids(table, plots)

    ids = shown_ids(table.keys(plots.id))
    order = np.array(sorted(range(len(ids)), key=lambda index: natural_order(ids[index])))
    table, ids = table.take(order), [ids[index] for index in order]
    findings.facts.append(f"{table.name}: {counted(len(ids), 'plot')}.")
    positions = design = None
    with findings.collecting():
        positions = read_positions(table, ids, plots, study.crs, findings)
    with findings.collecting():
        design = read_design(table, plots, findings)
    keys = list(table.keys(plots.id))
    dropped = set(whole.keys(plots.id)[~np.isin(whole.rows, table.rows)])
    revisited = not dropped.isdisjoint(keys)
    return PlotList(table, ids, keys, sorted(dropped - {*keys, ""}), revisited, positions, design)


def _read_file(study: Study, plots: Plots, extra: dict[str, str]) -> Table:
    columns = dict.fromkeys(plots.id, "plots.id")
    coordinates = {plots.x: "plots.x", plots.y: "plots.y"}
    is_layer = plots.path.suffix.lower() in LAYER_SUFFIXES
    columns |= {} if is_layer else coordinates
    columns |= size_columns(plots) | dict.fromkeys(plots.keep, "plots.keep") | extra
    if isinstance(plots.exclude, dict):
        columns |= dict.fromkeys(plots.exclude, "plots.exclude")

    def read(required: dict[str, str]) -> Table:
        request = Request(
            "plots", required, list(study.keep), plots.sheet or plots.layer, 5 * MAX_PLOTS
        )
        return read_table(plots.path, request, decimal=plots.decimal, kind="Point")

    table = read(columns)
    return read(columns | coordinates) if is_layer and table.shapes is None else table


def _exclude_ids(
    table: Table, whole: Table, plots: Plots, excluded: list[str], findings: Findings
) -> Table:
    known = list(dict.fromkeys(shown_ids(whole.keys(plots.id))))
    places = match_labels([as_label(label) for label in excluded], known)
    if unknown := [label for label, place in zip(excluded, places, strict=True) if place < 0]:
        findings.warnings.append(f"plots.exclude: {table.name} has no plot {listed(unknown)}.")
    unwanted = {known[place] for place in places if place >= 0}
    rows = whole.rows[np.array([i in unwanted for i in shown_ids(whole.keys(plots.id))], bool)]
    dropped = np.isin(table.rows, rows)
    findings.facts.append(
        f"plots.exclude left out {counted(dropped.sum(), 'row')} of {table.name}."
    )
    return table.take(~dropped)


def _check_number(table: Table) -> None:
    if len(table) > MAX_PLOTS:
        raise InputError(
            f"{table.name} has {len(table):,} plots, and the limit is {MAX_PLOTS:,}. "
            "Choose some with keep."
        )


def _check_ids(table: Table, plots: Plots) -> None:
    keys, faults = table.keys(plots.id), Findings()
    with faults.collecting():
        table.refuse(keys == "", plots.id[0], "so the plot has no id. Give it one.")
    repeated = [key for key, rows in Counter(keys).items() if rows > 1 and key]
    for key in repeated[:5]:
        remedy = (
            "A spreadsheet has rounded the ids: export them again as text."
            if re.fullmatch(r"\d[.,]\d+E\+\d+", key, re.IGNORECASE)
            else "Give each plot one row: add a column to plots.id, or choose a visit with keep."
        )
        shown = quoted(key.replace(JOINT, "_"))
        faults.problems.append(
            f"{table.where(keys == key)}: the plot id {shown} is repeated. {remedy}"
        )
    if len(repeated) > 5:
        faults.problems.append(f"{table.name}: {len(repeated) - 5:,} more plot ids are repeated.")
    faults.raise_problems()
