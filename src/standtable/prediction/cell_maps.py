"""Maps in memory: a fit and the cells' covariates in, each cell's predictive summaries out."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.files.grid import Grid
from standtable.kernels.variates import branches
from standtable.models.fit import Fit
from standtable.models.scaling import has_values, standardise
from standtable.prediction.cells import CellSummariser
from standtable.prediction.intensity import lacks_canopy
from standtable.prediction.labels import QUANTITIES, STATISTICS
from standtable.prediction.predictive import Places
from standtable.study.errors import InputError
from standtable.study.schema import Study

_DIMENSIONS = {
    "trees_per_ha": ("statistic", "group", "dbh_class", "cell"),
    "totals": ("quantity", "statistic", "total_of", "cell"),
    "chance": ("threshold", "cell"),
    "capped_share": ("cell",),
}
_NEARBY_CELLS = 6  # Squares of this side are drawn together: they share neighbouring plots.


def predict_cells(fit: Fit, grid: Grid, covariates: xr.Dataset, study: Study) -> xr.Dataset:
    """Summarise the posterior predictive count on `maps.count_area_ha` in each cell, per hectare.

    `covariates` is over `cell`, with the coordinates `column` and `row` of `grid`. Cells that lack
    one of the model's covariates are left out. A cell's values depend on no other cell.

    - `trees_per_ha` (statistic, group, dbh_class, cell): lower, median, upper, mean and range;
    - `totals` (quantity, statistic, total_of, cell): over the classes, for `all` and each group;
    - `chance` (threshold, cell): of passing each of the study's `thresholds`;
    - `extrapolated`, `treeless` and `capped_share` (cell): whether a covariate is outside its
      fitted range, whether P95 is under `maps.min_canopy_m`, and the share of λ's draws capped.
    """
    for name in fit.model.all_covariates:
        if name not in covariates:
            raise InputError(
                f"The model {fit.design.attrs['name']} was fitted on {name}, which this study does "
                "not have. Give it under `lidar` or `rasters`."
            )
    covariates = covariates.isel(cell=has_values(covariates, fit.model.all_covariates, "cell"))
    x, extrapolated = standardise(fit.design, covariates, "cell", hold=study.maps.hold_covariates)
    treeless = lacks_canopy(covariates, "cell", study.maps.min_canopy_m)
    column, row = (covariates[axis].values.astype(np.int64) for axis in ("column", "row"))
    centres_m = (np.column_stack([column, row]) + 0.5) * grid.cell_m
    keys = branches(((column << 32) + row).view(np.uint64), np.zeros(1, np.uint64))[:, 0]

    groups = fit.design["group"].values.tolist()
    labels = {
        "statistic": list(STATISTICS),
        "group": groups,
        "dbh_class": fit.design["dbh_class"].values,
        "quantity": list(QUANTITIES),
        "total_of": ["all", *groups],
        "threshold": np.array(list(study.thresholds), str),
    }
    values = {
        name: np.zeros([*(len(labels[dim]) for dim in dims[:-1]), len(x)], np.float32)
        for name, dims in _DIMENSIONS.items()
    }
    order = np.lexsort((column, row, column // _NEARBY_CELLS, row // _NEARBY_CELLS))
    order = order[~treeless[order]]
    if len(order):
        summariser = CellSummariser(fit, study.seed, study.maps.count_area_ha, study.thresholds)
        places_m = _in_crs_of(fit, grid, centres_m)
        step = summariser.predictive.block_size
        for block in np.split(order, np.arange(step, len(order), step)):
            places = Places(places_m[block], x[block], keys[block])
            for name, summary in summariser.summarise(places).items():
                values[name][..., block] = summary

    by_cell = {"column": column, "row": row}
    by_cell |= dict(zip("xy", centres_m.T / grid.metres_per_unit, strict=True))
    return xr.Dataset(
        {name: (dims, values[name]) for name, dims in _DIMENSIONS.items()}
        | {"extrapolated": ("cell", extrapolated), "treeless": ("cell", treeless)},
        coords=labels
        | {name: ("cell", numbers) for name, numbers in by_cell.items()}
        | {name: ("dbh_class", fit.design[name].values) for name in ("dbh_min_cm", "dbh_max_cm")},
        attrs={"crs": grid.crs, "count_area_ha": study.maps.count_area_ha},
    )


def _in_crs_of(fit: Fit, grid: Grid, centres_m: NDArray[np.float64]) -> NDArray[np.float64]:
    """A saved fit may be mapped on a grid in another CRS than that of its plots."""
    fitted = fit.design.attrs
    if fitted["crs"] == grid.crs:
        return centres_m
    from pyproj import Transformer  # Slow to import, and seldom needed.

    transformer = Transformer.from_crs(grid.crs, fitted["crs"], always_xy=True)
    moved = transformer.transform(*(centres_m.T / grid.metres_per_unit))
    return np.column_stack(moved) * fitted["metres_per_unit"]
