"""Maps in memory: a fit and the cells' covariates in, each cell's predictive summaries out."""

import numpy as np
import xarray as xr

from standtable.files.grid import Grid
from standtable.inventory.stem_values import has_heights, value_names
from standtable.models.fit import Fit
from standtable.models.predictor import blocks_of
from standtable.prediction.cell_summaries import CellSummariser
from standtable.prediction.change import CellChange
from standtable.prediction.operations.cells import CellOperations
from standtable.prediction.places import map_cells
from standtable.prediction.predictor import predictor_of
from standtable.prediction.quantities import (
    CHANGE_STATISTICS,
    MAP_STATISTICS,
    amount_names,
    map_quantities,
)
from standtable.study.schema import Study

_DIMENSIONS = {
    "trees_per_ha": ("statistic", "group", "dbh_class", "cell"),
    "totals": ("quantity", "statistic", "total_of", "cell"),
    "chance": ("threshold", "cell"),
    "capped_share": ("cell",),
}
_CHANGE_DIMENSIONS = {
    "change_trees_per_ha": ("change_statistic", "group", "dbh_class", "cell"),
    "change_totals": ("amount", "change_statistic", "total_of", "cell"),
}
_NEARBY_CELLS = 6  # Squares of this side are drawn together: they share neighbouring plots.


def predict_cells(fit: Fit, grid: Grid, covariates: xr.Dataset, study: Study) -> xr.Dataset:
    """Summarise the posterior predictive count on `maps.count_area_ha` in each cell, per hectare.

    `covariates` is over `cell`, with the coordinates `column` and `row` of `grid`. Cells that lack
    one of the model's covariates are left out. A cell's values depend on no other cell. They are
    those of the mapped year, after any growth and the cuts that have happened.

    - `trees_per_ha` (statistic, group, dbh_class, cell): lower, median, upper, mean and range;
    - `totals` (quantity, statistic, total_of, cell): over the classes, for `all` and each group, of
      trees, basal area, diameter, each of the stems' values and, with heights, Lorey's height;
    - `chance` (threshold, cell): of passing each of the study's `thresholds`;
    - `extrapolated`, `treeless` and `capped_share` (cell): whether a covariate is outside its
      fitted range, whether P95 is under `maps.min_canopy_m`, and the share of λ's draws capped;
    - with `change`, `change_trees_per_ha` (change_statistic, group, dbh_class, cell) and
      `change_totals` (amount, change_statistic, total_of, cell);
    - `forest_share` (cell): on `maps.mask`, and 1 without one;
    - `design_x` (covariate, cell): the covariates as the design's `x` has them.
    """
    cells = map_cells(fit, grid, covariates, study.maps)
    (column, row), treeless = cells.numbers.T, cells.treeless

    groups = fit.design["group"].values.tolist()
    labels = {
        "statistic": MAP_STATISTICS,
        "group": groups,
        "dbh_class": fit.design["dbh_class"].values,
        "quantity": map_quantities(value_names(fit.design), heights=has_heights(fit.design)),
        "total_of": ["all", *groups],
        "threshold": np.array(list(study.thresholds), str),
    }
    dimensions, change = _DIMENSIONS, None
    if study.change:
        change = CellChange(
            fit, study.seed, study.change, study.maps.count_area_ha, study.confidence
        )
        dimensions = _DIMENSIONS | _CHANGE_DIMENSIONS
        labels["change_statistic"] = CHANGE_STATISTICS
        labels["amount"] = amount_names(value_names(fit.design))
    values = {
        name: np.zeros([*(len(labels[dim]) for dim in dims[:-1]), len(row)], np.float32)
        for name, dims in dimensions.items()
    }
    order = np.lexsort((column, row, column // _NEARBY_CELLS, row // _NEARBY_CELLS))
    order = order[~treeless[order]]
    operations, area_ha = CellOperations(fit, study, grid, cells.numbers), study.maps.count_area_ha
    if len(order):
        predictor = predictor_of(fit, study.seed, operations.year)
        summariser = CellSummariser(fit, area_ha, study.thresholds, study.confidence)
        is_changed = operations.is_changed[order]
        for own in (order[~is_changed], order[is_changed]):
            for block in (own[part] for part in blocks_of(predictor, len(own))):
                places = cells.places(block)
                drawn = predictor.cells(places, area_ha)
                if operations.is_changed[block[0]]:
                    drawn = iter([operations(block, places, drawn)])
                found = summariser.summarise(len(block), drawn)
                found |= change.summarise(places) if change else {}
                for name, summary in found.items():
                    values[name][..., block] = summary

    by_cell = {"column": column, "row": row}
    by_cell |= dict(
        zip("xy", (cells.numbers.T + 0.5) * grid.cell_m / grid.metres_per_unit, strict=True)
    )
    return xr.Dataset(
        {name: (dims, values[name]) for name, dims in dimensions.items()}
        | {"extrapolated": ("cell", cells.extrapolated), "treeless": ("cell", treeless)}
        | {"forest_share": ("cell", cells.forest_share)}
        | {"design_x": (("covariate", "cell"), cells.x.T)},
        coords=labels
        | {name: ("cell", numbers) for name, numbers in by_cell.items()}
        | {name: ("dbh_class", fit.design[name].values) for name in ("dbh_min_cm", "dbh_max_cm")},
        attrs={"crs": grid.crs, "count_area_ha": study.maps.count_area_ha},
    )
