"""The stand tables of every area, drawn block by block so that memory stays bounded."""

import json
import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from standtable.files.grid import Grid
from standtable.inventory.stem_sizes import open_top_warning
from standtable.models.fit import Fit
from standtable.models.predictor import Block, PieceDraws
from standtable.prediction.places import MapCells, in_crs_of, map_cells
from standtable.prediction.predictor import predictor_of
from standtable.prediction.stands.areas import STAND
from standtable.prediction.stands.forest_land import add_forest_area
from standtable.prediction.stands.pieces import Pieces, cut_pieces, split_blocks
from standtable.prediction.stands.summaries import Summariser
from standtable.study.errors import Findings, InputError
from standtable.study.schema import Study

BLOCK_CELLS = 50_000
BLOCK_VALUES = 24_000_000
SKELETON_POINTS = 4096

_log = logging.getLogger(__name__)


def gather_cells(study: Study, fit: Fit, grid: Grid, tiles: Iterable[xr.Dataset]) -> MapCells:
    """The cells that have the model's covariates, sorted by row and column."""
    parts = [map_cells(fit, grid, tile, study.maps) for tile in tiles if tile.sizes.get("cell", 0)]
    if not sum(len(part.numbers) for part in parts):
        raise InputError(
            "No cell of the mapped area has the model's covariates, so there is no stand table. "
            "Check that stands.path and maps.boundary overlap the LiDAR and the rasters."
        )
    joined = MapCells(*(np.concatenate(part) for part in zip(*parts, strict=True)))
    order = np.lexsort(joined.numbers.T)
    return MapCells(*(part[order] for part in joined))


def stand_tables(
    study: Study,
    fit: Fit,
    cells: MapCells,
    grid: Grid,
    areas: pd.DataFrame,
    polygons: NDArray[np.object_],
    findings: Findings,
    kept_draws: int,
    threads: int,
) -> xr.Dataset:
    """Summarise `areas`, whose members index `polygons`, which are in metres."""
    design, samples = fit.design, fit.draws.sizes["sample"]
    if kept_draws > samples:
        raise InputError(
            f"exports.draws: {kept_draws} is more than the fit's {samples} draws. Lower it, or "
            "raise mcmc.prediction_draws."
        )
    summarise = Summariser(design, samples, study, kept_draws, findings)

    pieces = cut_pieces(polygons, grid.cell_m, cells.numbers, BLOCK_CELLS)
    members = sparse.lil_array((len(polygons), len(areas)))
    for column, rows in enumerate(areas["members"]):
        members[rows, column] = 1
    part_of = sparse.csr_array((pieces.within @ members.tocsr()) > 0)
    covered_ha, outside_ha, bare_ha = (
        part_of.T @ (pieces.hectares @ chosen.astype(float))
        for chosen in (np.ones(len(cells.x)), cells.extrapolated & ~cells.treeless, cells.treeless)
    )

    results = summarise.empty(len(areas))
    waiting, capped = part_of.sum(axis=0), 0.0
    running: dict[int, NDArray[np.float64]] = {}
    for piece, drawn in _draw_pieces(study, fit, cells, grid, pieces, threads):
        capped += drawn.capped
        amounts = summarise.amounts(drawn)
        for area in part_of.indices[part_of.indptr[piece] : part_of.indptr[piece + 1]]:
            running[area] = running.get(area, 0) + amounts
            waiting[area] -= 1
            if not waiting[area]:
                for name, values in summarise(running.pop(area) / covered_ha[area]).items():
                    results[name][area] = values

    stocked_ha = part_of[:, [-1]].toarray()[:, 0] @ pieces.hectares * ~cells.treeless
    area_ha = areas["area_ha"].to_numpy()
    covered = np.where(covered_ha > 0, covered_ha, np.nan)
    data = summarise.dataset(results).assign(
        {
            "level": ("stand", areas["level"].to_numpy(str)),
            "area_ha": ("stand", area_ha),
            # The cells' shares are single precision.
            "covered_share": ("stand", np.minimum(covered_ha / area_ha, 1).round(6)),
            "covered_ha": ("stand", covered_ha),
            "extrapolated_share": ("stand", (outside_ha / covered).round(6)),
            "treeless_share": ("stand", (bare_ha / covered).round(6)),
            "mean_x": ("covariate", stocked_ha @ cells.x / (stocked_ha.sum() or 1)),
        }
    )
    data = data.assign_coords(stand=areas.index.to_numpy(str)).assign_attrs(
        model=design.attrs["name"], plots=design.sizes["plot"], capped_share=capped
    )
    data = add_forest_area(data, design, masked=False)
    _note_doubts(data, design, findings)
    return data.assign_attrs(findings=json.dumps(asdict(findings)))


def _draw_pieces(
    study: Study, fit: Fit, cells: MapCells, grid: Grid, pieces: Pieces, threads: int
) -> Iterator[tuple[int, PieceDraws]]:
    """Each piece and its draws, whose `capped` is its part of the share capped."""
    sizes = fit.design.sizes
    values = fit.draws.sizes["sample"] * sizes["group"] * sizes["dbh_class"]
    parts = list(split_blocks(pieces, BLOCK_CELLS, BLOCK_VALUES // values))
    used, skeleton = np.unique(pieces.hectares.indices), None
    if len(parts) > 1:
        skeleton = _skeleton(cells.numbers[used]) * grid.cell_m
        skeleton = in_crs_of(fit, skeleton, grid.crs, grid.metres_per_unit)

    def blocks() -> Iterator[Block]:
        for number, part in enumerate(parts):
            hectares = pieces.hectares[part]
            own = np.unique(hectares.indices)
            own = own[~cells.treeless[own]]
            _log.info("Block %d of %d: %d cells", number + 1, len(parts), len(own))
            yield Block(number, cells.places(own), hectares[:, own], part)

    draws = predictor_of(fit, study.seed, study.maps.year).pieces(blocks(), skeleton, threads)
    for piece, drawn in zip(np.concatenate(parts).tolist(), draws, strict=True):
        yield piece, drawn._replace(capped=drawn.capped / (values * len(used)))


def _skeleton(numbers: NDArray[np.int64]) -> NDArray[np.float64]:
    """The middles of the smallest squares of which few enough hold a cell, in cell sides."""
    side = max(int(np.sqrt(len(numbers) / SKELETON_POINTS)), 2)
    while len(squares := np.unique(numbers // side, axis=0)) > SKELETON_POINTS:
        side += 1 + side // 8
    return (squares + 0.5) * side


def _note_doubts(data: xr.Dataset, design: xr.Dataset, findings: Findings) -> None:
    if warning := open_top_warning(design):
        findings.warnings.append(warning)
    is_stand, share = data["level"].values == STAND, data["covered_share"].values
    covered = data["covered_ha"].values > 0
    land = " by forest that has data" if data.attrs["forest_land"] == "mask" else ""
    partly = f"less than 90% covered{land}, whose tables describe the covered part"
    for doubted, text in (
        (~covered, f"with no data{' on forest land' if land else ''}, and so no table"),
        (covered & (share < 0.9), partly),
        (data["extrapolated_share"].values > 0.5, "mostly outside the plots' range of covariates"),
    ):
        if len(names := data["stand"].values[is_stand & doubted]):
            more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
            findings.warnings.append(f"Stands {text}: {', '.join(names[:5])}{more}.")
