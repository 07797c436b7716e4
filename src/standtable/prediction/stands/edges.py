"""A cell on a stand's edge shows the neighbour's canopy as well as the stand's own.

Beside a clearcut or a plantation, that would move stock from one stand into the other. So where an
edge cell is unlike the stand's inner cells, and the neighbour's share of it can explain that,
the stand's part of it counts as more of the nearest inner cell. That takes a neighbour whose
own inner cells differ in the same way. Otherwise the cell may hold a road, a gap or a row of trees
that are the stand's own.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from standtable.prediction.places import MapCells
from standtable.prediction.stands.pieces import cell_keys, find_cells

_FEWEST_INNER, _WHOLLY = 6, 0.99
_MOST_OWN = 0.8  # Of a whole cell's canopy: its window and the neighbour's crowns reach over.
_UNLIKE_SDS, _LEAST_MARGIN_M = 2.5, 0.5
_TALL_NEIGHBOUR_M = 45
_SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
_AROUND = np.vstack([(0, 0), _SIDES])


def under_own_canopy(
    hectares: sparse.csr_array, cells: MapCells, cell_m: float
) -> sparse.csr_array:
    """`hectares` (piece, cell), with those parts moved. A fit without canopy heights moves none."""
    if np.isnan(cells.heights_m).all():
        return hectares
    cover, moved = hectares.data * 10_000 / cell_m**2, hectares.indices.copy()
    spans = [slice(*ends) for ends in pairwise(hectares.indptr)]
    inners = [_is_inner(cells.numbers[moved[own]], cover[own] >= _WHOLLY) for own in spans]
    usual_m = np.full((len(spans), cells.heights_m.shape[1]), np.nan)
    for piece, (span, inner) in enumerate(zip(spans, inners, strict=True)):
        if inner.sum() >= _FEWEST_INNER:
            usual_m[piece] = cells.heights_m[moved[span][inner]].mean(axis=0)
    by_cell, keys = hectares.tocsc(), cell_keys(cells.numbers)
    for piece in np.flatnonzero(np.isfinite(usual_m[:, 0])).tolist():
        own, inner = hectares.indices[spans[piece]], inners[piece]
        heights_m, share = cells.heights_m[own], np.minimum(cover[spans[piece]], _MOST_OWN)
        margin_m = np.maximum(_UNLIKE_SDS * heights_m[inner].std(axis=0, ddof=1), _LEAST_MARGIN_M)
        sides = _sides(heights_m - usual_m[piece], margin_m)
        of_neighbour_m = heights_m[:, 0] - share * usual_m[piece, 0]
        unlike = ~inner & sides.any(axis=1) & (of_neighbour_m > -share * margin_m[0])
        unlike &= of_neighbour_m < share * margin_m[0] + (1 - share) * _TALL_NEIGHBOUR_M
        for part in np.flatnonzero(unlike):
            at, is_there = find_cells(keys, cells.numbers[own[part]] + _AROUND)
            others = np.setdiff1d(by_cell[:, at[is_there]].indices, piece)
            explains = _sides(usual_m[others] - usual_m[piece], margin_m) * sides[part] > 0
            unlike[part] = explains.any()
        if unlike.any():
            nearest = KDTree(cells.numbers[own[inner]]).query(cells.numbers[own[unlike]])[1]
            moved[spans[piece]][unlike] = own[inner][nearest]
    settled = sparse.csr_array((hectares.data, moved, hectares.indptr), hectares.shape, copy=True)
    settled.sum_duplicates()
    return settled


def _sides(differences_m: NDArray, margin_m: NDArray) -> NDArray[np.int64]:
    """1 above the margin, −1 below it, and otherwise 0."""
    return np.asarray(1 * (differences_m > margin_m) - (differences_m < -margin_m))


def _is_inner(numbers: NDArray[np.int64], is_whole: NDArray[np.bool_]) -> NDArray[np.bool_]:
    beside = cell_keys((numbers[:, None] + _SIDES).reshape(-1, 2)).reshape(-1, len(_SIDES))
    return np.asarray(is_whole & np.isin(beside, cell_keys(numbers)).all(axis=1))
