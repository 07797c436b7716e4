"""Which cells a tile's job is given."""

import numpy as np
import pytest
import shapely

from standtable.covariates.map_area import MapArea
from standtable.files.grid import Grid


def cells_of(polygons):
    grid = Grid.covering(tuple(shapely.total_bounds(polygons)), "", 1, 10)
    tiles = list(grid.tile_names(4, grid.bounds_m))
    area = MapArea(grid, 4, tiles, "", shapely.STRtree(polygons))
    return {tile: area.cells_in(tile) for tile in tiles}


@pytest.mark.parametrize("seed", range(3))
def test_they_are_those_that_share_some_area_with_the_polygons(seed):
    random = np.random.default_rng(seed)
    discs = shapely.buffer(shapely.points(random.uniform(-50, 50, (4, 2))), [3, 10, 20, 45])
    runs = [run for runs in cells_of(discs).values() for run in runs]
    found = [(column, row) for row, first, end in runs for column in range(first, end)]
    every = np.indices((20, 20)).reshape(2, -1) - 10
    shared = shapely.intersection(shapely.box(*every * 10, *every * 10 + 10), discs[:, None])
    assert sorted(found) == [*map(tuple, every.T[shapely.area(shared).max(axis=0) > 0])]


def test_moving_the_line_between_two_stands_changes_none():
    forest = shapely.Point(3, 7).buffer(55)
    wests = [shapely.Polygon([(-99, -99), (x, -99), (-x, 99), (-99, 99)]) for x in (20, 71.3)]
    before, after = (cells_of([forest & west, forest - west]) for west in wests)
    assert before == after
