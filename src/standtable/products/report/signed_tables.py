"""The page's tables of what a forester signs: totals, stock, products, heights and precision."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from standtable.files.units import Units
from standtable.prediction.quantities import LOREY, STATISTICS
from standtable.prediction.stands.areas import STAND
from standtable.prediction.stands.forest_land import on_whole_forest
from standtable.prediction.stands.precision import error_percent, mark_misses, whole_amounts
from standtable.products.map_layers import unit_of
from standtable.products.report.page_tables import Cell, Table, members_text, number, with_interval
from standtable.products.report.results import Results
from standtable.study.threshold_keys import AMOUNTS

_MOST_LISTED = 100
_FOR_PRECISION = ["totals", "stock_per_ha", "level", "forest_ha", "plots_in_stand"]


def signed_tables(results: Results) -> dict[str, Any]:
    whole, units = results.whole.isel(stand=0), results.units
    return {
        "forest_area": float(whole["forest_ha"]) * units.area.factor,
        "forest_totals": _forest_totals(whole, units),
        "stock_tables": {
            units.value_heading(name): _by_class(
                whole, units, "class_stock_per_ha", "stock_per_ha", units.trees.factor, value=name
            )
            for name in whole["value"].values
        },
        "height_table": LOREY in whole
        and _by_class(whole, units, "height_m", LOREY, units.length.factor),
        "product_table": _products(results) if results.study.products else None,
        "precision": _precision(results),
    }


def amount_heading(amount: str, units: Units) -> str:
    return units.heading(amount) if amount in AMOUNTS else units.value_heading(amount)


def _cell(figure: xr.DataArray, factor: float) -> Cell:
    return with_interval(figure.sel(statistic=STATISTICS).values * factor)


def _forest_totals(whole: xr.Dataset, units: Units) -> Table:
    per_ha, rows = whole_amounts(whole), []
    totals = on_whole_forest(whole, per_ha)
    for amount in whole["amount"].values.tolist():
        name, factor = {
            "trees_per_ha": ("Trees", 1.0),
            "basal_area_m2_ha": (
                f"Basal area ({units.total_basal_area.label})",
                units.total_basal_area.factor,
            ),
        }.get(amount, (units.value_heading(amount, per_area=False), 1.0))
        each = _cell(per_ha.sel(amount=amount), unit_of(amount, units).factor)
        rows.append([name, each, _cell(totals.sel(amount=amount), factor)])
    return Table(["", f"Per {units.area.label}", "In all"], rows)


def _by_class(
    whole: xr.Dataset, units: Units, by_class: str, by_group: str, factor: float, **chosen: str
) -> Table:
    """Classes down and groups across, and last all the classes together."""
    whole = whole.sel(chosen)
    groups = whole["group"].values.tolist()
    rows: list[list[Cell]] = [
        [label, *(_cell(whole[by_class].isel(dbh_class=j).sel(group=g), factor) for g in groups)]
        for j, label in enumerate(units.class_labels(whole))
    ]
    rows.append(["All", *(_cell(whole[by_group].sel(total_group=g), factor) for g in groups)])
    return Table([f"DBH ({units.diameter.label})", *groups], rows, len(rows) - 1)


def _products(results: Results) -> Table:
    whole, units = results.whole.isel(stand=0), results.units
    amounts, rows = whole["amount"].values.tolist(), []
    for name, product in results.study.products.items():
        own = whole["products"].sel(product=name)
        cells = (_cell(own.sel(amount=amount), unit_of(amount, units).factor) for amount in amounts)
        rows.append([(name, members_text(product, units)), *cells])
    return Table(["Product", *(amount_heading(amount, units) for amount in amounts)], rows)


def _precision(results: Results) -> dict[str, Any]:
    """The whole area's error, the stands' median error, and the worst of those that miss."""
    needed, units = results.study.precision, results.units
    data = results.stands[[*_FOR_PRECISION, "plot_mean", "plot_se"]].compute()
    data = mark_misses(data, needed).assign(
        error=error_percent(data), mean=whole_amounts(data).sel(statistic="mean", drop=True)
    )
    stands = data.isel(stand=data["level"].values == STAND)

    def figures(area: xr.Dataset) -> Iterable[Cell]:
        factor = unit_of(area["amount"].item(), units).factor
        mean, plain, se = (float(area[name]) * factor for name in ("mean", "plot_mean", "plot_se"))
        yield number(mean)
        yield _percent(float(area["error"]))
        yield f"{int(area['plots_in_stand']):,}"
        yield number(plain), f"± {number(se)}" if np.isfinite(se) else ""

    heads = ["Mean", "Error", "Plots", "Their mean ± standard error"]
    rows: list[list[Cell]] = []
    for amount in data["amount"].values.tolist():
        rows.append(
            [amount_heading(amount, units), *figures(data.isel(stand=-1).sel(amount=amount))]
        )
        if stands.sizes["stand"]:
            rows[-1].append(_percent(stands["error"].sel(amount=amount).to_series().median()))
    overall = Table(["Whole area", *heads, "Median stand's error"][: len(rows[0])], rows)
    if not needed:
        return {"overall": overall}
    judged = (stands if stands.sizes["stand"] else data).sel(amount=needed.quantity)
    missed = judged.isel(stand=judged["misses_precision"].values).sortby("error", ascending=False)
    worst = (missed.isel(stand=row) for row in range(min(missed.sizes["stand"], _MOST_LISTED)))
    return {
        "overall": overall,
        "heading": amount_heading(needed.quantity, units),
        "judged": int(judged["error"].notnull().sum()),
        "missed": missed.sizes["stand"],
        "worst": Table(["Stand", *heads], [[own["stand"].item(), *figures(own)] for own in worst]),
    }


def _percent(value: float) -> str:
    return f"{value:,.1f}%" if np.isfinite(value) else "–"
