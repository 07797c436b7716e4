import numpy as np
import pytest

from standtable.files.grid import Grid


def test_edges_are_multiples_of_the_cell_and_a_bound_on_an_edge_adds_none():
    assert Grid.covering((-30, 10, 50, 50.1), "", 1, 25).bounds_m == (-50, 0, 50, 75)
    assert Grid.covering((0.3, 0.6, 0.9, 1.2), "", 1, 0.1).columns == 6


@pytest.mark.parametrize("seed", range(10))
def test_the_tiles_hold_each_cell_once(seed):
    random = np.random.default_rng(seed)
    grid = Grid(
        "", 1, 20, *random.integers(-30, 30, 2).tolist(), *random.integers(1, 25, 2).tolist()
    )
    side = int(random.integers(1, 12))

    def cells(part):
        return [
            (part.first_column + column, part.first_row + row)
            for column in range(part.columns)
            for row in range(part.rows)
        ]

    tiles = [grid.tile(name, side) for name in grid.tile_names(side, (-1e6, -1e6, 1e6, 1e6))]
    assert sorted(cell for tile in tiles for cell in cells(tile)) == cells(grid)


def test_only_the_tiles_that_bounds_reach_are_named():
    grid = Grid("", 1, 10, -10, 0, 30, 10)
    assert list(grid.tile_names(10, (-1, 0, 100, 500))) == ["x-1y0", "x0y0"]
    assert not list(grid.tile_names(10, (200, 0, 300, 100)))
