"""The cells that stand for each stand, and those on which a new plot may lie."""

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from standtable.evaluation.new_plots.inputs import read_limits
from standtable.files.crs import in_metres
from standtable.files.grid import Grid
from standtable.prediction.places import MapCells
from standtable.prediction.stands.forest_land import on_forest
from standtable.prediction.stands.overlay import BLOCK_CELLS
from standtable.prediction.stands.pieces import cell_keys, cut_pieces
from standtable.study.new_plot_keys import NewPlots

_POINTS, _FEWEST_POINTS = 12_000, 24  # Shared among the stands by area; and in any one of them
_MOST_TESTED = 50_000  # Of the cells, for their distance from edges
_WHOLLY = 0.999


def spread(numbers: NDArray, count: int, sizes: NDArray | None = None) -> NDArray[np.intp]:
    """`count` of the cells, at even steps in their summed `sizes` along a path that keeps
    neighbours together. A large one may come twice."""
    path = KDTree(numbers, leafsize=1).indices
    along = np.cumsum(np.ones(len(path)) if sizes is None else sizes[path])
    # Steps of one length would fall in with the grid's rows.
    steps = np.arange(count) + (0.5 + np.arange(count) * (5**0.5 - 1) / 2) % 1
    return np.asarray(path[np.searchsorted(along, steps / count * along[-1])])


def thinned(cells: MapCells, chosen: NDArray, most: int) -> NDArray[np.intp]:
    return chosen if len(chosen) <= most else chosen[np.unique(spread(cells.numbers[chosen], most))]


def stand_hectares(
    cells: MapCells, grid: Grid, stands_m: NDArray, boundary_m: shapely.Geometry
) -> sparse.csr_array:
    """(stand, cell), of forest land."""
    pieces = cut_pieces(np.append(stands_m, boundary_m), grid.cell_m, cells.numbers, BLOCK_CELLS)
    pieces = on_forest(pieces, cells.forest_share, grid.cell_m)
    return sparse.csr_array(pieces.within[:, :-1].T @ pieces.hectares)


def stand_points(cells: MapCells, hectares: sparse.csr_array) -> tuple[NDArray, sparse.csr_array]:
    """A bounded number of the cells, and the hectares (stand, point) that each stands for."""
    area_ha, parts = hectares.sum(axis=1), []
    counts = np.maximum(_POINTS * area_ha / area_ha.sum(), _FEWEST_POINTS).astype(int)
    for stand, count in enumerate(counts):
        own = slice(*hectares.indptr[stand : stand + 2])
        cell, sizes = hectares.indices[own], hectares.data[own]
        if len(cell) > count:
            cell = cell[spread(cells.numbers[cell], count, sizes)]
            sizes = np.full(count, area_ha[stand] / count)
        parts.append((np.full(len(cell), stand), cell, sizes))
    stands, cell, sizes = map(np.concatenate, zip(*parts, strict=True))
    used, point = np.unique(cell, return_inverse=True)
    return used, sparse.csr_array((sizes, (stands, point)), shape=(len(counts), len(used)))


def plot_shares(
    cells: MapCells, grid: Grid, hectares: sparse.csr_array, plots_m: NDArray
) -> sparse.csr_array:
    """(stand, plot): the share of a plot's ground that is the stand's, going by the plot's cell."""
    gap_m, cell = KDTree(cells.location_m, balanced_tree=False).query(plots_m, p=np.inf)
    is_mapped = gap_m <= 0.51 * grid.cell_m
    return sparse.csr_array(hectares[:, cell] * (is_mapped * 10_000 / grid.cell_m**2))


def allowed_cells(
    cells: MapCells,
    grid: Grid,
    keys: NewPlots,
    stands_m: NDArray,
    boundary_m: shapely.Geometry,
    edge_m: float,
) -> NDArray[np.intp]:
    """Those that are wholly forest, and whose centres are on allowed ground and far from edges."""
    ground = boundary_m
    for key, shape in read_limits(keys, grid.crs).items():
        cut = shapely.intersection if key == "within" else shapely.difference
        ground = cut(ground, in_metres(shape, grid.metres_per_unit))
    # Polygons that only touch leave lines.
    parts = shapely.get_parts(ground)
    ground = shapely.multipolygons(parts[shapely.area(parts) > 0])
    forest = ~cells.treeless & (cells.forest_share > _WHOLLY)
    centres_m = (cells.numbers + 0.5) * grid.cell_m
    if ground is None or not (inside := forest & shapely.contains_xy(ground, *centres_m.T)).any():
        return np.empty(0, np.intp)
    chosen = thinned(cells, np.flatnonzero(inside), _MOST_TESTED)
    gaps_m = _cells_to_edge(cells.numbers[forest], cells.numbers[chosen]) * grid.cell_m
    chosen = chosen[gaps_m >= edge_m]
    for shapes, least_m in ((ground, edge_m), (stands_m, keys.stand_edge_m)):
        if least_m:
            points = shapely.STRtree(shapely.points(centres_m[chosen]))
            edges = shapely.get_rings(shapely.get_parts(shapes))
            chosen = np.delete(chosen, points.query(edges, "dwithin", least_m * (1 - 1e-9))[1])
    return chosen


def _cells_to_edge(forest: NDArray, numbers: NDArray) -> NDArray[np.float64]:
    """From the centres of the cells `numbers` to the nearest cell that is not among `forest`."""
    keys, steps = cell_keys(forest), ((1, 0), (-1, 0), (0, 1), (0, -1))
    beside = (forest + step for step in steps)
    others = np.concatenate([own[~np.isin(cell_keys(own), keys)] for own in beside])
    others = np.unique(others, axis=0)
    nearest = others[KDTree(others).query(numbers, k=4)[1]]
    gaps = np.maximum(np.abs(nearest - numbers[:, None]) - 0.5, 0)
    return np.asarray(np.linalg.norm(gaps, axis=2).min(axis=1))
