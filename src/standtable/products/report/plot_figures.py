"""Figures of the plots: where they lie, what six of them hold, and what the LiDAR sees on one."""

import numpy as np
import pandas as pd
import shapely
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from standtable.evaluation.long_form import plot_keys, visits_of
from standtable.files.crs import in_metres
from standtable.files.gallery import (
    Gallery,
    band,
    class_axis,
    few_at_a_time,
    legend,
    look,
    panels,
    scale_bar,
    short,
)
from standtable.files.layout import fit_name
from standtable.inventory.clusters import plot_numbers
from standtable.inventory.estimates import plot_totals
from standtable.models.form import model_of
from standtable.prediction.stands.areas import ROLL_UP
from standtable.products.report.results import Results
from standtable.study.covariate_keys import PERCENTILES

_EXAMPLES = _MOST_MARKED = 6
_LETTERS = "abcdef"


def draw_plot_figures(results: Results, gallery: Gallery) -> None:
    fitted = results.table(f"models/{fit_name(results.mapped)}/fitted.csv")
    plots = results.inventory["plot"].to_index()
    visits = visits_of(pd.DataFrame(plot_keys(results.inventory)))
    fitted = fitted.assign(plot=plots[visits.get_indexer(visits_of(fitted))])
    candidates = plots.get_indexer(fitted["plot"].unique())
    basal_area = plot_totals(results.inventory).values[candidates, -1, 1]
    ranks = ((np.arange(_EXAMPLES) + 0.5) / _EXAMPLES * len(candidates)).astype(int)
    chosen = candidates[np.argsort(basal_area, kind="stable")[np.unique(ranks)]]
    _plot_map(results, gallery, chosen)

    units = results.units
    names = [f"{name}_trees_per_ha" for name in ("lower", "median", "upper", "observed")]
    for suffix, groups in few_at_a_time(len(results.groups)):
        figure, all_axes = panels(len(chosen))
        for axes, letter, plot in zip(all_axes, _LETTERS, plots[chosen], strict=False):
            x = class_axis(axes, results.inventory, units)
            step = x[1] - x[0] if len(x) > 1 else 0
            for number, group in enumerate(groups):
                own = (fitted["plot"] == plot) & (fitted["group"] == results.groups[group])
                values = fitted.loc[own, names].to_numpy().T * units.trees.factor
                line = band(axes, x, values[:3], number, marker="_" if len(x) == 1 else "")
                # Side by side within the class, so that equal tallies do not hide each other.
                at = np.asarray(line.get_xdata()) + 0.25 * (number - (len(groups) - 1) / 2) * step
                axes.plot(
                    at, values[3], linestyle="", clip_on=False, markersize=2.8, **look(number)
                )
            axes.set(title=f"({letter}) Plot {short(plot)}", ylim=(0, None))
            axes.set_ylabel(units.heading("trees_per_ha"))
        handles = [Line2D([], [], **look(number)) for number in range(len(groups))]
        legend(figure, handles, [results.groups[group] for group in groups])
        gallery.add(
            "fit",
            f"fitted_distributions{suffix}",
            figure,
            f"Observed (points) and fitted (lines) stand tables under {results.mapped}, on fitted "
            "plots from low to high basal area. The bands are 95% intervals of the expected "
            "density; a tally scatters more widely than that.",
        )
    if results.study.lidar:
        _waveform(results, gallery, chosen)


def _plot_map(results: Results, gallery: Gallery, chosen: np.ndarray) -> None:
    inventory = results.inventory
    east, north, held = (inventory[name].values for name in ("easting_m", "northing_m", "holdout"))
    shapes = np.empty(0, object)
    if results.is_mapped:
        shapes = results.shapes[results.stands["level"].values != ROLL_UP].to_numpy()
    shapes = in_metres(shapes, inventory.attrs["metres_per_unit"])
    bounds = shapely.total_bounds([*shapes, shapely.multipoints(np.column_stack([east, north]))])
    width, height = bounds[2:] - bounds[:2]
    span = max(width, height, 1)
    figure, (axes,) = panels(1, height_in=float(np.clip(5.6 * height / span, 2.5, 5.6)))
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(shapes, span / 1500)))
    lines = [shapely.get_coordinates(ring) for ring in rings]
    axes.add_collection(LineCollection(lines, colors="#999", linewidths=0.5))

    handles, names = [], []
    size = float(np.clip(70 / np.sqrt(len(east)), 1.2, 4.5))
    for number, (name, among) in enumerate((("Fitted", ~held), ("Holdout", held))):
        if among.any():
            style = look(number)
            style.update(markersize=size, fillstyle="none" if number else "full")
            handles += axes.plot(east[among], north[among], linestyle="", **style)
            names.append(f"{name} plots ({len(set(plot_numbers(inventory)[among])):,})")
    for turn, (letter, plot) in enumerate(zip(_LETTERS, chosen, strict=False)):
        # Each letter points its own way, so that those of one cluster stay apart.
        angle = 2 * np.pi * (turn + 0.5) / _EXAMPLES
        axes.annotate(
            letter,
            (east[plot], north[plot]),
            (14 * np.sin(angle), 14 * np.cos(angle)),
            textcoords="offset points",
            weight="bold",
            ha="center",
            va="center",
            bbox={"boxstyle": "circle,pad=0.15", "facecolor": "white", "linewidth": 0.5},
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0},
        )
    length, label = scale_bar(span, results.units)
    left, bottom = bounds[0], bounds[1] - 0.05 * span
    axes.plot(
        [left, left + length], [bottom] * 2, color="black", linewidth=2, solid_capstyle="butt"
    )
    axes.text(left + length + 0.015 * span, bottom, f"{label}     ↑ N", va="center")
    axes.set_aspect("equal")
    axes.set_axis_off()
    legend(figure, handles, names)
    outline = "the stands" if results.study.stands else "the mapped area"
    shown = f"The plots, with {outline} in grey" if results.is_mapped else "The plots"
    caption = f"{shown}. Letters mark the plots whose fit is shown below."
    gallery.add("plots", "plot_map", figure, caption)


def _waveform(results: Results, gallery: Gallery, chosen: np.ndarray) -> None:
    assert results.covariates is not None
    covered = results.covariates.dropna("plot", subset=["P95"])
    if not covered.sizes["plot"]:
        return
    shown = [p for p in results.inventory["plot"].values[chosen] if p in covered["plot"]]
    plot = covered.sel(plot=shown[len(shown) // 2]) if shown else covered.isel(plot=0)
    unit = results.units.length
    heights, energy = plot["height_m"].values * unit.factor, plot["waveform"].values
    percentiles = np.array([float(plot[name]) for name in PERCENTILES]) * unit.factor
    figure, (left, right) = panels(2, height_in=3.2)
    share = 100 * energy / energy.sum() / (heights[1] - heights[0])
    left.fill_betweenx(heights, share, color=look(2)["color"], alpha=0.5, linewidth=0)
    left.set(xlabel=f"Energy (% per {unit.label})", xlim=(0, None), title="Pseudo-waveform")
    right.plot(range(5, 101, 5), percentiles, **look(0))
    right.set(xlabel="Energy below that height (%)", xlim=(0, 103), title="Its percentiles")
    used = [name for name in PERCENTILES if name in model_of(results.design).all_covariates]
    marked = used if 0 < len(used) <= _MOST_MARKED else ["P5", "P25", "P50", "P95"]
    for place, name in enumerate(marked):
        height = percentiles[PERCENTILES.index(name)]
        for axes in (left, right):
            axes.axhline(height, color="#555", linestyle=":", linewidth=0.8)
        across = 0.99 - 0.2 * (place % 3)
        text = f"{name} {height:.1f}"
        left.text(
            across, height, text, transform=left.get_yaxis_transform(), ha="right", va="bottom"
        )
    for axes in (left, right):
        top = percentiles[-1] + 2 * unit.factor
        axes.set(ylabel=f"Height above ground ({unit.label})", ylim=(heights[0], top))
    gallery.add(
        "lidar",
        "waveform",
        figure,
        f"The LiDAR on plot {plot['plot'].item()}, as the model sees it. Pk is the height below "
        "which k% of the energy lies.",
    )
