"""The stand tables as CSV files in long form, and as a GeoPackage with one row a stand."""

from contextlib import ExitStack
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from standtable.files.atomic import replacing
from standtable.files.netcdf import in_batches
from standtable.files.output_tables import HA_PER_ACRE, table_writer
from standtable.files.units import UNITS
from standtable.prediction.quantities import QUANTITIES, STATISTICS
from standtable.prediction.stands.areas import ALL, ROLL_UP, STAND, WHOLE

INTERVAL = STATISTICS[:4]
US_QUANTITIES = {
    "trees_per_ha": "trees_per_acre",
    "basal_area_m2_ha": "basal_area_ft2_acre",
    "qmd_cm": "qmd_in",
    "sdi": "sdi_acre",
}

_BOUNDS = ["dbh_min_cm", "dbh_max_cm"]
_LAYERS = {STAND: "stands", ROLL_UP: "roll_ups", WHOLE: "mapped_area"}


def long_tables(data: xr.Dataset, units: str = "metric") -> dict[str, pd.DataFrame]:
    """The CSV files' tables by name. Stock and thresholds are there if the study has them."""
    trees = data["trees_per_ha"]
    tables = _long(
        data[["area_ha", "covered_share"]].merge(trees.to_dataset("statistic")),
        ["stand", "group", "dbh_class"],
        ["stand", "area_ha", "covered_share", "group", *_BOUNDS, *STATISTICS],
    )
    tables["mean_basal_area_m2_ha"] = data["basal_area_m2_ha"].values.ravel()
    totals = _long(
        data["totals"].rename(total_group="group").to_dataset("statistic"),
        ["stand", "group", "quantity"],
        ["stand", "group", "quantity", *STATISTICS],
    )
    found = {"tables": tables, "totals": totals}
    if data.sizes["value"]:
        by_class = trees * data["stem_value"]
        # A negative value turns the interval round.
        ends = ["mean", "median", "upper", "lower", "upper_50", "lower_50"]
        turned = by_class.sel(statistic=ends).assign_coords(statistic=STATISTICS)
        found["stock_tables"] = _long(
            by_class.where(data["stem_value"] >= 0, turned).to_dataset("statistic"),
            ["stand", "value", "group", "dbh_class"],
            ["stand", "value", "group", *_BOUNDS, *STATISTICS],
        )
        found["stock_totals"] = _long(
            data["stock_per_ha"].rename(total_group="group").to_dataset("statistic"),
            ["stand", "value", "group"],
            ["stand", "value", "group", *STATISTICS],
        )
    for table in found.values():
        _add_totals_and_us_units(table, data, units)
    if data.sizes["threshold"]:
        names = ["stand", "threshold"]
        found["thresholds"] = _long(data[["probability"]], names, [*names, "probability"])
    for table in found.values():
        table["level"] = table["stand"].map(data["level"].to_series())
    return found


def wide_table(data: xr.Dataset, units: str = "metric") -> pd.DataFrame:
    """One row an area: its size, its totals over all groups, and each group's means."""
    facts = ["level", "area_ha", "covered_share", "extrapolated_share", "treeless_share"]
    columns = {name: data[name].values for name in ["stand", *facts]}
    systems = [({q: q for q in QUANTITIES}, UNITS["metric"])]
    if units == "us":
        columns["area_acre"] = columns["area_ha"] / HA_PER_ACRE
        systems.append((US_QUANTITIES, UNITS["us"]))

    def add(name: str, values: xr.DataArray) -> None:
        # A GeoPackage's column names ignore case.
        while name.casefold() in map(str.casefold, columns):
            name += "_"
        columns[name] = values.values

    shown = data[["totals", "stock_per_ha"]].compute()
    for names, system in systems:
        totals = shown["totals"] * _factors(system is UNITS["us"])
        figures = {names[q]: totals.sel(quantity=q) for q in QUANTITIES}
        for value in data["value"].values:
            stock = shown["stock_per_ha"].sel(value=value) * system.trees.factor
            figures[f"{value}_per_{system.area.label}"] = stock
        for name, figure in figures.items():
            for statistic in INTERVAL:
                add(f"{name}_{statistic}", figure.sel(total_group=ALL, statistic=statistic))
        for name, figure in figures.items():
            for group in data["group"].values:
                add(f"{name}_mean_{group}", figure.sel(total_group=group, statistic="mean"))
    for name in data["threshold"].values:
        add(f"probability_{name}", data["probability"].sel(threshold=name))
    return pd.DataFrame(columns)


def write_stand_tables(folder: Path, data: xr.Dataset, units: str) -> None:
    writers = {}
    with ExitStack() as files:
        for batch in in_batches(data, "stand"):
            for name, table in long_tables(batch, units).items():
                if name not in writers:
                    path = folder / f"{name}.csv"
                    writers[name] = files.enter_context(table_writer(path, units=units))
                writers[name](table)
    for name in {"stock_tables", "stock_totals", "thresholds"} - set(writers):
        (folder / f"{name}.csv").unlink(missing_ok=True)


def write_geopackage(path: Path, data: xr.Dataset, shapes: gpd.GeoSeries, units: str) -> None:
    frame = gpd.GeoDataFrame(wide_table(data, units), geometry=shapes.values)
    with replacing(path) as partial:
        for level, layer in _LAYERS.items():
            if len(rows := frame[frame["level"] == level]):
                rows.to_file(
                    partial,
                    layer=layer,
                    driver="GPKG",
                    index=False,
                    promote_to_multi=True,
                    # Older QGIS warns about later versions.
                    dataset_options={"VERSION": "1.2"},
                )


def _long(data: xr.Dataset, dims: list[str], columns: list[str]) -> pd.DataFrame:
    return data.to_dataframe(dims).reset_index()[columns]


def _factors(to_us: bool) -> xr.DataArray:
    factors = [UNITS["us" if to_us else "metric"].of(quantity).factor for quantity in QUANTITIES]
    return xr.DataArray(factors, coords={"quantity": QUANTITIES})


def _add_totals_and_us_units(table: pd.DataFrame, data: xr.Dataset, units: str) -> None:
    """`total_*` is on the covered area: stems, m² of basal area, or a value's own unit."""
    us = UNITS["us"]
    hectares = table["stand"].map(data["covered_ha"].to_series())
    if "quantity" in table:
        hectares = hectares.where(table["quantity"].isin(QUANTITIES[:2]))
    for name in INTERVAL:
        table[f"total_{name}"] = table[name] * hectares
    if units != "us":
        return
    if "area_ha" in table:
        table["area_acre"] = table["area_ha"] * us.area.factor
        table["mean_basal_area_ft2_acre"] = table["mean_basal_area_m2_ha"] * us.basal_area.factor
    if "quantity" not in table:
        for name in STATISTICS:
            table[f"{name}_per_acre"] = table[name] * us.trees.factor
        return
    table["quantity_us"] = table["quantity"].map(US_QUANTITIES)
    for name in STATISTICS:
        table[f"{name}_us"] = table[name] * table["quantity"].map(_factors(True).to_series())
    factor = np.where(table["quantity"] == "basal_area_m2_ha", us.total_basal_area.factor, 1)
    for name in INTERVAL:
        table[f"total_{name}_us"] = table[f"total_{name}"] * factor
