"""The covariates of a tile's cells. It does without xarray, whose import outlasts a tile's work."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame
from standtable.covariates.sources import Sources, by_percentile, is_present
from standtable.files.atomic import replacing
from standtable.files.grid import Grid
from standtable.study.covariate_keys import PERCENTILES, Lidar
from standtable.study.errors import Findings
from standtable.study.wording import counted


@dataclass
class Cells:
    values: dict[str, NDArray[Any]]
    """`column`, `row` and each covariate."""
    notes: dict[str, Any] = field(default_factory=dict)
    """With LiDAR, counts of the cells that are covered, lost stray returns or lack ground."""
    origins: dict[str, str] = field(default_factory=dict)
    """Each covariate's source."""


def write_cells(path: Path, cells: Cells) -> None:
    """As netCDF, which xarray opens as a Dataset over `cell`."""
    import h5netcdf
    import h5py

    with replacing(path) as partial, h5netcdf.File(partial, "w") as file:
        file.dimensions["cell"] = len(cells.values["row"])
        file.attrs.update(cells.notes | {"coordinates": "column row"})
        for name, values in cells.values.items():
            is_text = values.dtype.kind == "U"
            kind = h5py.string_dtype() if is_text else values.dtype
            variable = file.create_variable(name, ("cell",), kind)
            if len(values):
                variable[:] = values.astype(object) if is_text else values
            if name in cells.origins:
                variable.attrs["source"] = cells.origins[name]
            if name in PERCENTILES:
                variable.attrs["units"] = "m"


def read_percentiles(path: Path) -> Cells:
    import h5py

    with h5py.File(path, "r") as file:
        notes = {key: np.asarray(file.attrs[key]).item() for key in file.attrs if "cell" in key}
        return Cells({name: file[name][:] for name in ("column", "row", *PERCENTILES)}, notes)


def _cells(tile: Grid, outline: list[Any] | None) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The tile's cells that share some area with the outline, row by row."""
    rows, columns = np.divmod(np.arange(tile.rows * tile.columns), tile.columns)
    rows, columns = rows + tile.first_row, columns + tile.first_column
    if outline is None:
        return columns, rows
    import shapely

    west, south, inset = columns * tile.cell_m, rows * tile.cell_m, 1e-6
    side = tile.cell_m - inset
    cells = shapely.STRtree(shapely.box(west + inset, south + inset, west + side, south + side))
    inside = np.unique(cells.query(np.array(outline, object), predicate="intersects")[1])
    return columns[inside], rows[inside]


def values_in_tile(
    tile: Grid, outline: list[Any] | None, sources: Sources, *, only_on_lidar: bool
) -> Cells:
    """The cells that have some data; with `only_on_lidar`, those that have percentiles."""
    columns, rows = _cells(tile, outline)
    values: dict[str, NDArray[Any]] = {"column": columns, "row": rows}
    notes: dict[str, Any] = {}
    origins: dict[str, str] = {}
    keep = np.full(len(rows), not (sources.lidar or sources.rasters))
    if sources.lidar:
        from standtable.covariates.lidar import footprints, waveforms
        from standtable.covariates.lidar.point_store import PointStore

        centres = (np.column_stack([columns, rows]) + 0.5) * tile.cell_m
        store = PointStore(sources.stores)
        found = footprints.measure(store, centres, sources.lidar, plots=False)
        values |= by_percentile(found.percentiles)
        origins |= dict.fromkeys(PERCENTILES, "lidar")
        keep = found.states == waveforms.COVERED
        holes = centres[found.states == waveforms.NO_GROUND] / tile.metres_per_unit
        notes = {
            "cells_covered": int(keep.sum()),
            "cells_with_strays": int((found.strays > 0).sum()),
            "cells_without_ground": len(holes),
        }
        if len(holes):
            notes["first_cell_without_ground"] = "x {:.0f}, y {:.0f}".format(*holes[0])
        if only_on_lidar:
            values, keep = {name: each[keep] for name, each in values.items()}, keep[keep]
    for name, raster in sources.rasters.items():
        from standtable.covariates.rasters.values import raster_covariates, squares

        rings = squares(values["column"], values["row"], tile.cell_m)
        centres = (np.column_stack([values["column"], values["row"]]) + 0.5) * tile.cell_m
        frame = Frame(tile.crs, tile.metres_per_unit)
        for key, each in raster_covariates(name, raster, centres, rings, frame).items():
            values[key], origins[key] = each, name
            keep |= is_present(each)
    return Cells({name: each[keep] for name, each in values.items()}, notes, origins)


def note_cells(tiles: list[dict[str, Any]], lidar: Lidar, findings: Findings) -> None:
    """`tiles` are each tile's notes."""
    covered = sum(tile["cells_covered"] for tile in tiles)
    findings.facts.append(f"The LiDAR gives percentiles in {counted(covered, 'cell')}.")
    if strays := sum(tile["cells_with_strays"] for tile in tiles):
        findings.facts.append(
            f"Left out stray returns far above the canopy in {counted(strays, 'cell')}."
        )
    if holes := [tile for tile in tiles if tile["cells_without_ground"]]:
        count = sum(tile["cells_without_ground"] for tile in holes)
        findings.warnings.append(
            f"Nodata in {counted(count, 'cell')} with returns but no ground within "
            f"{lidar.ground_distance_m:g} m (lidar.ground_distance_m), the first at "
            f"{holes[0]['first_cell_without_ground']}."
        )
    if not covered:
        findings.warnings.append(
            f"The LiDAR has too little coverage for a {lidar.footprint_m:g} m footprint in any "
            "cell, so covariates/percentiles.tif is all nodata."
        )
