"""From a fit and the mapped cells to ranked places, and the error to expect with each number."""

import math
from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from standtable.evaluation.new_plots import ground
from standtable.evaluation.new_plots.greedy import best_places
from standtable.evaluation.new_plots.inputs import stand_weights
from standtable.files.crs import in_metres
from standtable.files.grid import Grid
from standtable.models.design import site_coordinates
from standtable.models.fit import Fit
from standtable.prediction.places import MapCells, map_cells
from standtable.prediction.predictor import mapped_year
from standtable.prediction.quantities import Z_95
from standtable.prediction.stands.areas import ALL
from standtable.prediction.stands.polygons import read_areas
from standtable.study.errors import Findings, InputError
from standtable.study.new_plot_keys import MOST_NEW_PLOTS
from standtable.study.schema import Study
from standtable.study.wording import counted

_MOST_PLACES, _FEWEST_PLACES, _MOST_PAIRS = 3000, 1500, 20_000_000  # A pair: a stand and a place
_SHORTEST_CURVE = 50


def choose_plots(
    study: Study,
    fit: Fit,
    grid: Grid,
    tiles: Iterable[xr.Dataset],
    findings: Findings,
    plots_m: NDArray | None = None,
) -> xr.Dataset:
    """`x`, `y` and `stand` over `rank`; and over `plots`, from 0, the errors that `_errors` names.

    `plots_m` (plot, 2) are all the plots, with those that the fit did not see, in its CRS.
    """
    keys, needed = study.new_plots, study.precision
    assert keys
    quantity = keys.quantity or (needed.quantity if needed else "basal_area_m2_ha")
    radius_m = math.sqrt(fit.design.attrs["reference_area_ha"] * 10_000 / math.pi)
    spacing_m = 2 * radius_m if keys.spacing_m is None else keys.spacing_m
    edge_m = radius_m if keys.edge_m is None else keys.edge_m

    cells = _all_cells(study, fit, grid, tiles)
    stands, boundary = read_areas(study, grid, Findings())
    boundary = (
        shapely.box(*np.divide(grid.bounds_m, grid.metres_per_unit))
        if boundary is None
        else boundary
    )
    if stands is None:
        stands = gpd.GeoDataFrame(geometry=[boundary], index=[ALL])
    shapes_m = in_metres(np.append(stands.geometry.to_numpy(), boundary), grid.metres_per_unit)
    stands_m, boundary_m = shapes_m[:-1], shapes_m[-1]
    hectares = ground.stand_hectares(cells, grid, stands_m, boundary_m)
    wooded = sparse.csr_array(hectares * ~cells.treeless)
    wooded.eliminate_zeros()
    weights = stand_weights(study, grid.crs) if keys.weights else np.ones(len(stands))
    judged = np.flatnonzero(weights * wooded.sum(axis=1) > 0)
    if not len(judged):
        raise InputError(
            "new_plots: no stand that counts has any mapped forest, so there is no error to cut. "
            "Check stands.path, maps.mask and new_plots.weights."
        )

    places = ground.allowed_cells(cells, grid, keys, stands_m, boundary_m, edge_m)
    places = _apart(cells, places, site_coordinates(fit.design), spacing_m)
    if not len(places):
        raise InputError(
            f"new_plots: no cell of forest lies on allowed ground, {edge_m:.3g} m from its edges "
            f"and {spacing_m:.3g} m from the plots. Check within and exclude, or lower edge_m, "
            "stand_edge_m or spacing_m."
        )
    if plots_m is not None and len(plots_m):
        if len(clear := _apart(cells, places, plots_m, spacing_m)) >= min(keys.count, len(places)):
            places = clear
        else:
            findings.warnings.append(
                "new_plots: the holdout plots leave too little room, so new plots may lie on them. "
                "They are measured already: maps.refit: true would use them."
            )
    most = np.clip(_MOST_PAIRS // len(judged), _FEWEST_PLACES, _MOST_PLACES)
    places = ground.thinned(cells, places, int(most))

    points, stood_for = ground.stand_points(cells, wooded[judged])
    fitted_m = np.column_stack([fit.design["easting_m"], fit.design["northing_m"]])
    every_m = np.vstack([fitted_m, cells.location_m[places]])
    # New plots that may overlap share their ground.
    unshared = min(max(grid.cell_m**2 / math.pi, spacing_m**2 / 4) / radius_m**2, 1)
    inside = ground.plot_shares(cells, grid, wooded[judged], every_m)
    inside = sparse.csr_array(inside * np.repeat([1, unshared], [len(fitted_m), len(places)]))
    given = quantity, cells.places(points), stood_for, cells.places(places), inside
    outlook = fit.form.outlook(fit, study.seed, mapped_year(fit.design, study.maps.year), *given)
    # Cells without canopy count as empty, and so shrink a stand's mean and its error alike.
    stocked = wooded.sum(axis=1)[judged] / hectares.sum(axis=1)[judged]
    weights = weights[judged] / weights[judged].sum()

    def errors(variance: NDArray) -> dict[str, float]:
        return _errors(stocked * outlook.mean, stocked**2 * variance, weights)

    goal = needed.error_percent if needed and needed.quantity == quantity else math.inf
    curve = [errors(outlook.scatter + sum(unknown.stands for unknown in outlook.unknowns))]
    room = 0  # How many fit on the ground, where that ends the curve
    taken, centres_m = [], (cells.numbers[places] + 0.5) * grid.cell_m
    for place, variance in best_places(
        outlook, weights * stocked**2, centres_m, spacing_m, MOST_NEW_PLOTS
    ):
        taken.append(place)
        curve.append(errors(variance))
        is_long = len(taken) >= max(2 * keys.count, _SHORTEST_CURVE)
        if is_long and curve[-1]["worst_stand_percent"] <= goal:
            break
    else:
        room = len(taken) if len(taken) < MOST_NEW_PLOTS else 0
    if len(taken) < keys.count:
        findings.warnings.append(
            f"new_plots: there is room for only {counted(len(taken), 'plot')} of the "
            f"{keys.count:,}. Allow more ground, or lower spacing_m or edge_m."
        )

    floor = errors(outlook.scatter)
    chosen_m = centres_m[taken[: keys.count]]
    x, y = chosen_m.T / grid.metres_per_unit
    names = np.full(len(x), "", object)
    plot, stand = shapely.STRtree(stands_m).query(shapely.points(chosen_m), "intersects")
    names[plot] = stands.index[stand]
    return xr.Dataset(
        {"x": ("rank", x), "y": ("rank", y), "stand": ("rank", names)}
        | {name: ("plots", [own[name] for own in curve]) for name in curve[0]},
        {"rank": np.arange(1, len(x) + 1), "plots": np.arange(len(curve))},
        {"crs": grid.crs, "metres_per_unit": grid.metres_per_unit, "quantity": quantity}
        | {"spacing_m": spacing_m, "edge_m": edge_m, "stands": len(judged), "room": room}
        | {f"least_{name}": floor[name] for name in ("nine_in_ten_percent", "worst_stand_percent")},
    )


def _all_cells(study: Study, fit: Fit, grid: Grid, tiles: Iterable[xr.Dataset]) -> MapCells:
    """Sorted by row and column."""
    parts = [map_cells(fit, grid, tile, study.maps) for tile in tiles if tile.sizes.get("cell")]
    if not sum(len(part.x) for part in parts):
        raise InputError("new_plots: no cell of the mapped area has the model's covariates.")
    order = np.lexsort(np.concatenate([part.numbers for part in parts]).T)
    return MapCells(*(np.concatenate(own)[order] for own in zip(*parts, strict=True)))


def _apart(cells: MapCells, places: NDArray, plots_m: NDArray, spacing_m: float) -> NDArray:
    return np.asarray(places[KDTree(plots_m).query(cells.location_m[places])[0] >= spacing_m])


def _errors(mean: NDArray, variance: NDArray, weights: NDArray) -> dict[str, float]:
    """At 95%, over the mean: the error of the stands' estimates pooled; and half the interval that
    nine in ten are within, and all of them."""
    sd, has_any = np.sqrt(np.maximum(variance, 0)), mean > 0
    each = 100 * Z_95 * sd[has_any] / mean[has_any]
    return {
        "expected_error_percent": 100 * Z_95 * math.sqrt(weights @ sd**2) / (weights @ mean),
        "nine_in_ten_percent": float(np.quantile(each, 0.9, method="inverted_cdf")),
        "worst_stand_percent": float(each.max()),
    }
