"""A cell on a stand's edge, which shows the neighbour's canopy too."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from standtable.prediction.stands.edges import under_own_canopy

CELL_M, CELL_HA = 20, 0.04
ROW, COLUMN = np.indices((6, 13)).reshape(2, -1)
COVER = np.clip(6.5 - COLUMN, 0, 1)


def settled(own_m, edge_m, neighbour_m, stands=2):
    """Two stands of six whole columns of cells share a seventh. The first's cover of each cell."""
    heights_m = np.select([COLUMN < 6, COLUMN > 6], [own_m, neighbour_m], edge_m) + 0.2 * (ROW % 2)
    numbers = np.column_stack([COLUMN, ROW])
    cells = SimpleNamespace(numbers=numbers, heights_m=heights_m[:, None] * [1, 1.3])
    hectares = sparse.csr_array(CELL_HA * np.array([COVER, 1 - COVER])[:stands])
    return under_own_canopy(hectares, cells, CELL_M).toarray()[0] / CELL_HA


@pytest.mark.parametrize(("own_m", "neighbour_m"), [(1, 25), (25, 1)])
def test_beside_an_unlike_stand_the_edge_counts_as_the_nearest_inner_cells(own_m, neighbour_m):
    expected = 1.0 * (COLUMN < 6)
    expected[COLUMN == 5] = [1, 2, 1.5, 1.5, 2, 1]
    np.testing.assert_allclose(settled(own_m, (own_m + neighbour_m) / 2, neighbour_m), expected)


@pytest.mark.parametrize(
    "case",
    [(20, 20.3, 1), (20, 4, 1), (5, 40, 40), [np.nan] * 3, (20, 12, 20), (1, 13, 25, 1)],
    ids=[
        "like the stand",
        "too low for the neighbour",
        "too tall for it",
        "no heights",
        "a road between like stands",
        "no neighbour",
    ],
)
def test_any_other_edge_keeps_its_own_canopy(case):
    np.testing.assert_allclose(settled(*case), COVER)
