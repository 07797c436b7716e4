"""The section on new plots: where they lie, and how the error falls with their number."""

from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from standtable.files.gallery import Gallery, look, panels, scale_bar
from standtable.files.units import QUANTITY_NAMES
from standtable.prediction.stands.areas import ROLL_UP
from standtable.products.report.page_tables import Table
from standtable.products.report.results import Results

_CURVES = {
    "expected_error_percent": "The stands' means, pooled",
    "nine_in_ten_percent": "Nine intervals in ten",
    "worst_stand_percent": "The widest interval",
}
_CURVES_OF_ONE = {
    "expected_error_percent": "The area's mean",
    "worst_stand_percent": "Its interval",
}
_MOST_NUMBERED = 60


def new_plot_section(results: Results) -> dict[str, Any] | None:
    if (chosen := results.new_plots) is None:
        return None
    count, goal, quantity = chosen.sizes["rank"], _goal(results, chosen), chosen.attrs["quantity"]
    heads = ["Error of", "Now", f"With {count:,} more", "With any number"]
    heads += [f"Plots needed for {goal:g}%"] if goal else []
    rows: list[list[Any]] = []
    for name, words in _curves(chosen).items():
        curve, least = chosen[name].values, chosen.attrs.get(f"least_{name}", 0)
        rows.append([words, f"{curve[0]:.1f}%", f"{curve[count]:.1f}%"])
        rows[-1].append(f"over {least:.1f}%" if least else "–")
        rows[-1] += [plots_needed(curve, least, goal)] if goal else []
    return {
        "count": count,
        "quantity": QUANTITY_NAMES[quantity].lower() if quantity in QUANTITY_NAMES else quantity,
        "table": Table(heads, rows),
        "goal": goal,
        "room": chosen.attrs["room"],
        **{k: chosen.attrs[f"{k}_m"] * results.units.length.factor for k in ("spacing", "edge")},
    }


def plots_needed(curve: np.ndarray, least: float, goal: float) -> str:
    """
    >>> [plots_needed(np.array([30, 20, 15]), 10, goal) for goal in (40, 20, 12, 8)]
    ['0', '1', 'over 2', 'out of reach']
    """
    if curve.min() <= goal:
        return f"{np.argmax(curve <= goal):,}"
    return f"over {len(curve) - 1:,}" if least < goal else "out of reach"


def draw_new_plot_figures(results: Results, gallery: Gallery) -> None:
    if (chosen := results.new_plots) is not None:
        _draw_map(results, chosen, gallery)
        _draw_curve(results, chosen, gallery)


def _curves(chosen: xr.Dataset) -> dict[str, str]:
    return _CURVES if chosen.attrs["stands"] > 1 else _CURVES_OF_ONE


def _goal(results: Results, chosen: xr.Dataset) -> float | None:
    needed = results.study.precision
    return needed.error_percent if needed and needed.quantity == chosen.attrs["quantity"] else None


def _draw_map(results: Results, chosen: xr.Dataset, gallery: Gallery) -> None:
    shapes = results.shapes[results.stands["level"].values != ROLL_UP]
    west, south, east, north = shapes.total_bounds
    side, unit_m = max(east - west, north - south), chosen.attrs["metres_per_unit"]
    figure, (axes,) = panels(1, height_in=max(5.6 * (north - south) / side, 2))
    rings = shapely.get_rings(shapely.get_parts(shapes.simplify(side / 2000).to_numpy()))
    lines = [shapely.get_coordinates(ring) for ring in rings]
    axes.add_collection(LineCollection(lines, colors="#999", linewidths=0.5))
    old = (results.design[f"site_{axis}_m"] / unit_m for axis in ("easting", "northing"))
    axes.plot(*old, ".", color="#444", label="Fitted plots")
    axes.plot(chosen["x"], chosen["y"], linestyle="", markersize=5, label="New plots", **look(1))
    for rank, at in enumerate(zip(chosen["x"].values, chosen["y"].values, strict=True), 1):
        if rank <= _MOST_NUMBERED:
            axes.annotate(str(rank), at, (3, 3), textcoords="offset points", size=7.5)
    length_m, label = scale_bar(side * unit_m, results.units)
    margin, end = 0.04 * side, west + length_m / unit_m
    axes.plot([west, end], [south - margin] * 2, color="black")
    axes.text(end + margin / 3, south - margin, label, va="center")
    axes.set(xlim=(west - margin, east + margin), ylim=(south - 2 * margin, north + margin))
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.legend(loc="outside upper center", ncols=2)
    gallery.add("new_plots", "new_plots", figure, "The new plots by rank. North is up.")


def _draw_curve(results: Results, chosen: xr.Dataset, gallery: Gallery) -> None:
    figure, (axes,) = panels(1, height_in=3)
    for number, (name, words) in enumerate(_curves(chosen).items()):
        marked = [chosen.sizes["rank"]]
        axes.plot(chosen["plots"], chosen[name], label=words, markevery=marked, **look(number))
    if goal := _goal(results, chosen):
        axes.axhline(goal, color="black", linestyle="--", linewidth=0.8, label="Needed")
    # A stand with hardly a tree has an error that would flatten the rest.
    top = min(
        chosen["worst_stand_percent"].values[0], 3 * chosen["expected_error_percent"].values[0]
    )
    axes.set(xlabel="New plots", ylabel="Expected error (%)")
    axes.set(xlim=(0, chosen.sizes["plots"] - 1), ylim=(0, 1.08 * max(top, goal or 0)))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    figure.legend(loc="outside upper center", ncols=4)
    gallery.add(
        "new_plots",
        "new_plots_error",
        figure,
        "The error to expect as plots are added in order of rank. The marks end the list.",
    )
