"""The areas, laid over the cells. This needs no fit, and so need not wait for one."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse

from standtable.files.arrays import read_arrays, write_arrays
from standtable.files.crs import in_metres
from standtable.files.grid import Grid
from standtable.prediction.operations.cuts import cut_shapes
from standtable.prediction.stands.areas import list_areas
from standtable.prediction.stands.pieces import Pieces, cell_keys, cut_pieces
from standtable.study.errors import InputError
from standtable.study.schema import Study

BLOCK_CELLS = 12_000
NO_CELL = (
    "No cell of the mapped area has the model's covariates, so there is no stand table. "
    "Check that stands.path and maps.boundary overlap the LiDAR and the rasters."
)
_CSR = ("data", "indices", "indptr", "shape")


@dataclass(frozen=True)
class Overlay:
    cells: NDArray[np.int32]
    """(cell, 2): column and row, sorted by row and column."""
    pieces: Pieces
    """Of the stands, and last of the whole area's boundary."""
    members: sparse.csr_array
    """(area, polygon)"""
    has_boundary: bool
    """Without one, the whole area is the cells."""

    def write(self, path: Path) -> None:
        matrices = self.pieces.hectares, self.pieces.within, self.members
        arrays = {
            f"{n}.{part}": getattr(own, part) for n, own in enumerate(matrices) for part in _CSR
        }
        arrays |= {"anchors": self.pieces.anchors, "in_cut": self.pieces.in_cut}
        write_arrays(path, arrays | {"cells": self.cells, "has_boundary": self.has_boundary})

    @classmethod
    def read(cls, path: Path) -> "Overlay":
        arrays = read_arrays(path)
        stored = ([arrays[f"{n}.{part}"] for part in _CSR] for n in range(3))
        hectares, within, members = (
            sparse.csr_array(tuple(own[:3]), tuple(own[3])) for own in stored
        )
        pieces = Pieces(hectares, within, arrays["anchors"], arrays["in_cut"])
        return cls(arrays["cells"], pieces, members, bool(arrays["has_boundary"]))

    def pieces_on(self, cells: NDArray[np.int32]) -> Pieces:
        """Over some of its cells, in their order. A piece that has none of them is left out."""
        pieces = self.pieces
        if len(cells) == len(self.cells):
            return pieces
        hectares = pieces.hectares[:, np.searchsorted(cell_keys(self.cells), cell_keys(cells))]
        kept = np.flatnonzero(np.diff(hectares.indptr))
        return Pieces(
            hectares[kept], pieces.within[kept], pieces.anchors[kept], pieces.in_cut[kept]
        )


def overlay_areas(
    study: Study,
    grid: Grid,
    tiles: Iterable[Mapping[Any, Any]],
    stands: gpd.GeoDataFrame | None,
    boundary: shapely.Geometry | None,
) -> tuple[gpd.GeoDataFrame, Overlay]:
    """The areas' levels and shapes, and their pieces. `tiles` need only `column` and `row`."""
    parts = [np.array([tile["column"], tile["row"]], np.int32).T for tile in tiles if "row" in tile]
    if not sum(map(len, parts)):
        raise InputError(NO_CELL)
    cells, listed = np.concatenate(parts), list_areas(stands)
    cells = cells[np.argsort(cell_keys(cells), kind="stable")]
    whole = outline(cells, grid) if boundary is None else boundary
    shapes = np.array([*([] if stands is None else stands.geometry), whole], object)
    shapes_m, cuts_m = (
        in_metres(own, grid.metres_per_unit) for own in (shapes, cut_shapes(study.cuts, grid.crs))
    )
    pieces = cut_pieces(shapes_m, grid.cell_m, cells, BLOCK_CELLS, cuts_m)

    rows = listed["members"].tolist()
    starts = np.cumsum([0, *map(len, rows)])
    members = sparse.csr_array((np.ones(starts[-1]), np.concatenate(rows), starts))
    joined = [shapes[own[0]] if len(own) == 1 else shapely.union_all(shapes[own]) for own in rows]
    areas = gpd.GeoDataFrame(listed[["level"]], geometry=joined, crs=grid.crs)
    return areas, Overlay(cells, pieces, members, boundary is not None)


def outline(cells: NDArray[np.int32], grid: Grid) -> shapely.Geometry:
    """The union of cells that are sorted by row and column, taken run by run."""
    side, breaks = (
        grid.cell_m / grid.metres_per_unit,
        (np.diff(cells, axis=0) != (1, 0)).any(axis=1),
    )
    first, last = cells[np.append(True, breaks)], cells[np.append(breaks, True)]
    return shapely.union_all(shapely.box(*(first * side).T, *((last + 1) * side).T))
