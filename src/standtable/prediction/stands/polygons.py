"""Stand tables in memory."""

from collections.abc import Iterable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from standtable.files.grid import Grid
from standtable.files.polygons import read_polygons
from standtable.models.fit import Fit
from standtable.prediction.quantities import QUANTITIES
from standtable.prediction.stands.areas import ALL, list_areas, read_stands
from standtable.prediction.stands.assembly import gather_cells, stand_tables
from standtable.study.errors import Findings
from standtable.study.schema import Study


@dataclass(frozen=True)
class StandTables:
    """The stands, then their roll-ups, and last the whole mapped area, named `all`."""

    data: xr.Dataset
    """Per covered hectare, and NaN for a stand without data:

    - `trees_per_ha` (stand, statistic, group, dbh_class), and its mean `basal_area_m2_ha`;
    - `class_trees_per_ha` (stand, statistic, dbh_class), of all the groups together;
    - `totals` (stand, statistic, total_group, quantity);
    - `stock_per_ha` (stand, statistic, total_group, value), from `stem_value`;
    - `probability` (stand, threshold);
    - `drawn_trees_per_ha` and `drawn_basal_area_m2_ha`, for the joint draws kept;
    - `level`, `area_ha`, `covered_ha`, `covered_share`, `extrapolated_share`, `treeless_share`;
    - `mean_x` (covariate): the mean of the design's x over the whole area's cells with trees.
    """
    polygons: gpd.GeoDataFrame
    """The same areas' shapes, sizes and mean totals."""


def predict_stands(
    study: Study,
    fit: Fit,
    grid: Grid,
    cells: xr.Dataset | Iterable[xr.Dataset],
    *,
    draws: int = 0,
    threads: int = 1,
) -> StandTables:
    """Summarise the study's stands over `cells`: their covariates, whole or tile by tile.

    `draws` of the joint draws are kept beside the summaries.
    """
    findings = Findings()
    stands = read_stands(study.stands, grid.crs, findings) if study.stands else None
    outline = stands
    if study.maps.boundary:
        outline = read_polygons(study.maps.boundary, grid.crs, key="maps.boundary")
    boundary = None if outline is None else outline.union_all()
    tiles = [cells] if isinstance(cells, xr.Dataset) else cells
    return summarise_polygons(study, fit, grid, tiles, stands, boundary, findings, draws, threads)


def summarise_polygons(
    study: Study,
    fit: Fit,
    grid: Grid,
    tiles: Iterable[xr.Dataset],
    stands: gpd.GeoDataFrame | None,
    boundary: shapely.Geometry | None,
    findings: Findings,
    draws: int,
    threads: int,
) -> StandTables:
    """Without a `boundary`, the whole mapped area is every cell that has data."""
    cells, areas = gather_cells(study, fit, grid, tiles), list_areas(stands)
    if boundary is None:
        boundary = _outline(cells.numbers, grid.cell_m / grid.metres_per_unit)
    shapes = np.array([*([] if stands is None else stands.geometry), boundary], object)
    joined = np.array([shapely.union_all(shapes[rows]) for rows in areas["members"]], object)
    areas["area_ha"] = shapely.area(joined) * grid.metres_per_unit**2 / 10_000
    in_metres = shapely.transform(shapes, lambda points: points * grid.metres_per_unit)
    data = stand_tables(study, fit, cells, grid, areas, in_metres, findings, draws, threads)
    means = data["totals"].sel(statistic="mean", total_group=ALL)
    columns = {name: data[name].values for name in ("stand", "level", "area_ha", "covered_share")}
    columns |= {quantity: means.sel(quantity=quantity).values for quantity in QUANTITIES}
    return StandTables(data, gpd.GeoDataFrame(columns, geometry=joined, crs=grid.crs))


def _outline(numbers: NDArray[np.int64], side: float) -> shapely.Geometry:
    """The union of cells that are sorted by row and column, taken run by run."""
    breaks = (np.diff(numbers, axis=0) != (1, 0)).any(axis=1)
    first, last = numbers[np.append(True, breaks)], numbers[np.append(breaks, True)]
    return shapely.union_all(shapely.box(*(first * side).T, *((last + 1) * side).T))
