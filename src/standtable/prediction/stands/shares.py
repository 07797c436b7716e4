"""The ground to draw, cut into blocks and dealt out to jobs.

The blocks follow from the polygons and the cells alone. A job takes whole blocks, so their number
changes no result.
"""

from collections.abc import Iterable
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from numpy.typing import NDArray
from scipy import sparse

from standtable.files.crs import in_metres
from standtable.files.grid import Grid
from standtable.models.fit import Fit
from standtable.prediction.stands import CELLS_A_STAND
from standtable.prediction.stands.cover import Cover
from standtable.prediction.stands.forest_land import has_forest_share, on_forest, on_sampled_forest
from standtable.prediction.stands.gaps import CellGaps, area_gaps
from standtable.prediction.stands.overlay import BLOCK_CELLS, NO_CELL, Overlay, outline
from standtable.prediction.stands.pieces import split_blocks
from standtable.study.errors import InputError
from standtable.study.schema import Study

BLOCK_VALUES = 24_000_000


class Share(NamedTuple):
    """One job's blocks. `parts` and `links` index its own pieces, cells and areas."""

    pieces: NDArray[np.int64]
    """(piece): its number among all, block after block."""
    blocks: NDArray[np.int64]
    """(piece): its block's number."""
    in_whole: NDArray[np.bool_]
    """(piece): whether it is part of the whole mapped area."""
    in_cut: NDArray[np.bool_]
    """(piece, cut): whether it lies in each of the study's cuts."""
    cells: NDArray[np.int32]
    """(cell, 2): column and row, sorted by row and column."""
    parts: NDArray[np.int32]
    """(2, part): a piece, and a cell that it overlaps."""
    hectares: NDArray[np.float64]
    """(part)."""
    areas: NDArray[np.int64]
    """(area): its row among all."""
    links: NDArray[np.int32]
    """(2, link): a piece, and an area that it is part of."""
    covered_ha: NDArray[np.float64]
    """(area): its hectares of forest, in all the shares."""
    area_blocks: NDArray[np.int64]
    """(area): how many blocks reach it, in all the shares."""
    tied: NDArray[np.bool_]
    """Whether there are several blocks in all."""


def deal_shares(
    study: Study,
    fit: Fit,
    grid: Grid,
    areas: gpd.GeoDataFrame,
    overlay: Overlay,
    cover: Cover,
    jobs: int,
) -> tuple[gpd.GeoDataFrame, Iterable[Share]]:
    """The areas, with their sizes and number of blocks, and a share for each job."""
    pieces = on_forest(overlay.pieces_on(cover.numbers), cover.forest_share, grid.cell_m)
    if not pieces.hectares.sum():
        raise InputError(NO_CELL)
    areas = areas.copy()
    if not overlay.has_boundary and len(cover.numbers) < len(overlay.cells):
        areas.loc[areas.index[-1], "geometry"] = outline(cover.numbers, grid)

    has_ground = pieces.hectares.sum(axis=1)[:, None] > 0
    part_of = sparse.csr_array((pieces.within * has_ground) @ overlay.members.T.tocsr() > 0)
    areas["area_ha"] = shapely.area(areas.geometry.values) * grid.metres_per_unit**2 / 10_000
    areas["covered_ha"] = part_of.T @ pieces.hectares.sum(axis=1)
    areas["outside_ha"] = part_of.T @ (pieces.hectares @ cover.outside)
    areas = areas.assign(
        **area_gaps(CellGaps(cover.gap, cover.gap_value), pieces.hectares, part_of)
    )
    areas["forest_ha_se"] = 0.0
    if has_forest_share(fit.design, study.maps):
        whole_m = in_metres(areas.geometry.iloc[-1], grid.metres_per_unit)
        pieces, areas["forest_ha_se"] = on_sampled_forest(
            fit.design, grid, cover.numbers, cover.treeless, pieces, part_of, whole_m
        )
    areas["forest_ha"] = part_of.T @ pieces.hectares.sum(axis=1)
    areas["bare_ha"] = part_of.T @ (pieces.hectares @ cover.treeless)
    # An area without forest has nothing on each hectare.
    divisors = areas["forest_ha"].to_numpy().clip(1e-12)

    values = fit.draws.sizes["sample"] * fit.design.sizes["group"] * fit.design.sizes["dbh_class"]
    blocks = list(split_blocks(pieces, BLOCK_CELLS, BLOCK_VALUES // values))
    reached = np.concatenate([np.unique(part_of[block].indices) for block in blocks])
    areas["blocks"] = np.bincount(reached, minlength=len(areas))

    order, in_whole = np.concatenate(blocks), part_of[:, [-1]].toarray()[:, 0]
    block_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
    effort = np.bincount(block_of, np.diff(pieces.hectares.indptr)[order] + CELLS_A_STAND)
    job_of = ((np.cumsum(effort) - effort / 2) / effort.sum() * jobs).astype(int)[block_of]

    def share(own: NDArray[np.bool_]) -> Share:
        parts, links = pieces.hectares[order[own]].tocoo(), part_of[order[own]].tocoo()
        cells, cell = np.unique(parts.col, return_inverse=True)
        rows, area = np.unique(links.col, return_inverse=True)
        return Share(
            order[own],
            block_of[own],
            in_whole[order[own]],
            pieces.in_cut[order[own]],
            cover.numbers[cells],
            np.array([parts.row, cell], np.int32),
            parts.data,
            rows.astype(np.int64),
            np.array([links.row, area], np.int32),
            divisors[rows],
            areas["blocks"].to_numpy()[rows],
            np.array(len(blocks) > 1),
        )

    return areas, (share(job_of == job) for job in range(jobs))
