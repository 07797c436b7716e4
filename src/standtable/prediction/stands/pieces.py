"""Cutting polygons that may overlap into pieces that do not, and the pieces into cells.

Trees are drawn once for each piece, so stands that overlap share the trees that they have in
common, and a roll-up counts no hectare twice.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import JSONFeatureSource
from exactextract.raster import NumPyRasterSource
from numpy.typing import NDArray
from scipy import sparse

from standtable.files.grid import Grid

_SLIVER_M2 = 1e-4
_WINDOW_CELLS = 1024
_FILL = 0.9  # Of a block. Pieces are not cut, so a fuller aim would often be overshot.


@dataclass(frozen=True)
class Pieces:
    hectares: sparse.csr_array
    """(piece, cell): the area that they share."""
    within: sparse.csr_array
    """(piece, polygon): whether the piece is part of the polygon."""
    anchors: NDArray[np.float64]
    """(piece, 2): a point that the pieces of one small polygon share, to keep them together."""
    in_cut: NDArray[np.bool_]
    """(piece, cut)"""


def cut_pieces(
    polygons: NDArray[np.object_],
    cell_m: float,
    cells: NDArray[np.integer],
    most_cells: int,
    cuts: Iterable = (),
) -> Pieces:
    """Cut `polygons`, in metres, over `cells` (column, row), which are sorted by row and column.

    No piece has more than `most_cells`, or lies on both sides of the edge of one of the `cuts`.
    """
    shapes = np.array([*polygons, *cuts], object)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.boundary(shapes))]))
    faces = faces[shapely.area(faces) > _SLIVER_M2]
    inside = shapely.STRtree(shapely.point_on_surface(faces)).query(shapes, "contains")
    owners: dict[int, list[int]] = {}
    for polygon, face in inside.T.tolist():
        owners.setdefault(face, []).append(polygon)
    alike: dict[tuple[int, ...], list[int]] = {}
    for face, members in owners.items():
        if members[0] < len(polygons):
            alike.setdefault(tuple(members), []).append(face)

    keys = cell_keys(cells)
    sizes, centres = shapely.area(polygons), shapely.get_coordinates(shapely.centroid(polygons))
    side = int(np.sqrt(most_cells))
    shares, memberships, anchors = [], [], []
    for signature, own in sorted(alike.items()):
        found, share = _overlaps(shapely.multipolygons(faces[own]), cell_m, keys)
        smallest = min((n for n in signature if n < len(polygons)), key=sizes.__getitem__)
        is_small = sizes[smallest] < most_cells * cell_m**2 and len(found) <= most_cells
        squares = (
            np.zeros(len(found)) if len(found) <= most_cells else cell_keys(cells[found] // side)
        )
        for square in np.unique(squares):
            taken = found[squares == square]
            shares.append((taken, share[squares == square] * cell_m**2 / 10_000))
            memberships.append((np.array(signature), np.ones(len(signature))))
            anchors.append(centres[smallest] if is_small else cells[taken].mean(axis=0) * cell_m)
    within, count = _rows(memberships, len(shapes)), len(polygons)
    in_cut = within[:, count:].toarray() > 0
    return Pieces(
        _rows(shares, len(cells)), within[:, :count], np.reshape(anchors, (-1, 2)), in_cut
    )


def split_blocks(pieces: Pieces, most_cells: int, most_pieces: int) -> Iterator[NDArray[np.int64]]:
    """Part the pieces, along their longer side, into even blocks that are small enough to draw."""
    hectares, most_pieces = pieces.hectares, max(most_pieces, 1)
    # A piece's cells, less its neighbours' shares of them: sums of these need no sorting.
    sharing = np.bincount(hectares.indices, minlength=hectares.shape[1]).astype(np.float32)
    own_cells = np.add.reduceat(1 / sharing[hectares.indices], hectares.indptr[:-1], dtype=float)

    def split(chosen: NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
        if (cells := own_cells[chosen].sum()) <= most_cells + 1:
            cells = len(np.unique(hectares[chosen].indices))
        by_cells, by_pieces = cells / most_cells, len(chosen) / most_pieces
        if len(chosen) <= 1 or max(by_cells, by_pieces) <= 1:
            yield chosen
            return
        anchors = pieces.anchors[chosen]
        along = anchors[:, np.ptp(anchors, axis=0).argmax()]
        weights = own_cells[chosen] if by_cells > by_pieces else None
        blocks = math.ceil(max(by_cells, by_pieces) / _FILL)
        middle = np.quantile(along, blocks // 2 / blocks, weights=weights, method="inverted_cdf")
        if (first := along <= middle).all():
            first = along < middle if np.ptp(along) else np.arange(len(chosen)) < len(chosen) // 2
        yield from split(chosen[first])
        yield from split(chosen[~first])

    return split(np.arange(len(pieces.anchors)))


def cell_keys(numbers: NDArray[np.integer]) -> NDArray[np.int64]:
    """One number for each (column, row), which sorts by row and then by column."""
    return numbers[:, 1].astype(np.int64) * 2**32 + numbers[:, 0]


def find_cells(keys: NDArray, numbers: NDArray[np.integer]) -> tuple[NDArray, NDArray[np.bool_]]:
    """Where each (column, row) lies among the sorted `keys`, and whether it is there at all."""
    wanted = cell_keys(numbers)
    position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return position, keys[position] == wanted


def in_row_order(tiles: list[Any]) -> list[NDArray]:
    """The fields of tuples of arrays over cells, joined, and sorted by their field `numbers`."""
    order = np.argsort(np.concatenate([cell_keys(tile.numbers) for tile in tiles]), kind="stable")
    return [np.concatenate(field)[order] for field in zip(*tiles, strict=True)]


def _rows(rows: list[tuple[NDArray, NDArray]], width: int) -> sparse.csr_array:
    if not rows:
        return sparse.csr_array((0, width))
    columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
    starts = np.cumsum([0, *(len(row[0]) for row in rows)], dtype=columns.dtype)
    return sparse.csr_array((values, columns, starts), shape=(len(rows), width))


def _overlaps(shape: shapely.Geometry, cell_m: float, keys: NDArray) -> tuple[NDArray, NDArray]:
    """The positions in `keys` of the cells that `shape` overlaps, and its share of each."""
    whole = Grid.covering(shape.bounds, "", 1, cell_m)
    feature = {"type": "Feature", "geometry": shapely.geometry.mapping(shape)}
    positions, shares = [], []
    for name in whole.tile_names(_WINDOW_CELLS, whole.bounds_m):
        window = whole.tile(name, _WINDOW_CELLS)
        raster = NumPyRasterSource(np.zeros((window.rows, window.columns)), *window.bounds_m)
        found = exact_extract(raster, JSONFeatureSource([feature]), ["cell_id", "coverage"])
        down, across = np.divmod(found[0]["properties"]["cell_id"], window.columns)
        top = window.first_row + window.rows - 1
        numbers = np.column_stack([window.first_column + across, top - down])
        position, is_there = find_cells(keys, numbers)
        share = np.asarray(found[0]["properties"]["coverage"], np.float64)
        kept = is_there & (share * cell_m**2 > _SLIVER_M2)
        positions.append(position[kept].astype(np.int32))
        shares.append(share[kept])
    order = np.argsort(np.concatenate(positions))
    return np.concatenate(positions)[order], np.concatenate(shares)[order]
