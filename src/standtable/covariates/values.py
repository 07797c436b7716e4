"""The covariates of the plots and of a tile's cells."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.covariates.cloud_file import Frame, counted, some_of
from standtable.covariates.point_store import PointStore, read_summary
from standtable.files.grid import Grid
from standtable.study.covariate_keys import PERCENTILES, Lidar, Raster
from standtable.study.errors import Findings


@dataclass(frozen=True)
class Sources:
    lidar: Lidar | None
    rasters: dict[str, Raster]
    store: Path
    """The folder that holds the points of `clouds`."""
    clouds: list[str]


def _percentiles(dim: str, values: NDArray[np.float32]) -> dict[str, Any]:
    millimetres = values.astype(float).round(3)
    return {name: (dim, millimetres[:, k], {"units": "m"}) for k, name in enumerate(PERCENTILES)}


def _present(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(values) if values.dtype.kind == "f" else values != "")


def values_at_plots(plots: xr.Dataset, sources: Sources) -> xr.Dataset:
    """`plots` is what `locate_plots` gives. The attribute `findings` says what is missing."""
    ids = plots["plot"].values
    centres = np.column_stack([plots["easting_m"].values, plots["northing_m"].values])
    data, findings = xr.Dataset(coords={"plot": ids}), Findings()

    def note(chosen: NDArray[np.bool_], words: str, into: list[str] = findings.warnings) -> None:
        if chosen.any():
            into.append(f"{words} {counted(chosen.sum(), 'plot')}: {some_of(list(ids[chosen]))}.")

    if sources.lidar:
        from standtable.covariates import footprints, waveforms

        store = PointStore(sources.store, sources.clouds)
        found = footprints.measure(store, centres, sources.lidar, plots=True)
        steps = np.arange(waveforms.PROFILE_STEPS) + 0.5
        data = data.assign(_percentiles("plot", found.percentiles))
        data.coords["height_m"] = waveforms.PROFILE_BOTTOM_M + waveforms.PROFILE_STEP_M * steps
        data["waveform"] = ("plot", "height_m"), found.profiles
        covered = (found.states == waveforms.COVERED).sum()
        findings.facts.append(f"The LiDAR covers {covered:,} of {counted(len(ids), 'plot')}.")
        note(found.states == waveforms.NO_RETURNS, "The LiDAR has too little coverage at")
        note(
            found.states == waveforms.NO_GROUND,
            "There are no ground returns, and so no heights, at",
        )
        strays = (
            f"Left out {counted(int(found.strays.sum()), 'stray return')} far above the canopy, at"
        )
        note(found.strays > 0, strays, findings.facts)
        note_clouds(sources, findings, "Near the plots")
    for name, raster in sources.rasters.items():
        from standtable.covariates.raster_values import circles, values_over

        frame = Frame(plots.attrs["crs"], plots.attrs["metres_per_unit"])
        values = values_over(name, raster, circles(centres, plots["area_ha"].values), frame)
        data[name] = "plot", values
        note(~_present(values), f"rasters.{name} has no value at")
    return data.assign_attrs(findings=json.dumps(asdict(findings)))


def note_clouds(sources: Sources, findings: Findings, where: str) -> None:
    """What was read from the files, and what was left out."""
    if not (sources.lidar and sources.clouds):
        return
    counts = {path: read_summary(sources.store, path) for path in sources.clouds}
    points, withheld, dropped = (
        sum(file[key] for file in counts.values()) for key in ("points", "withheld", "dropped")
    )
    classes = ", ".join(map(str, sources.lidar.drop_classes)) or "none"
    findings.facts.append(
        f"{where}, read {counted(points, 'point')} from {counted(len(counts), 'file')}, and left "
        f"out {withheld:,} withheld and {dropped:,} in lidar.drop_classes ({classes})."
    )
    bare = [Path(path).name for path, file in counts.items() if 0 < file["kept"] == file["ground"]]
    if bare:
        findings.warnings.append(f"No vegetation returns, only ground, in {some_of(bare)}.")
    groundless = [Path(path).name for path, file in counts.items() if not file["ground"]]
    if groundless and sources.lidar.z == "elevation" and not sources.lidar.classify_ground:
        findings.warnings.append(
            f"No ground returns in {some_of(groundless)}, which gives nodata there. "
            "lidar.classify_ground: true would have PDAL find the ground."
        )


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
) -> xr.Dataset:
    """The cells that have some data; with `only_on_lidar`, those that have percentiles.

    The attributes count the cells that lost stray returns, and those that lack ground.
    """
    columns, rows = _cells(tile, outline)
    data = xr.Dataset(coords={"column": ("cell", columns), "row": ("cell", rows)})
    keep = np.full(len(rows), not (sources.lidar or sources.rasters))
    if sources.lidar:
        from standtable.covariates import footprints, waveforms

        centres = (np.column_stack([columns, rows]) + 0.5) * tile.cell_m
        store = PointStore(sources.store, sources.clouds)
        found = footprints.measure(store, centres, sources.lidar, plots=False)
        data = data.assign(_percentiles("cell", found.percentiles))
        keep = found.states == waveforms.COVERED
        holes = centres[found.states == waveforms.NO_GROUND] / tile.metres_per_unit
        data.attrs = {
            "cells_with_strays": int((found.strays > 0).sum()),
            "cells_without_ground": len(holes),
            "first_without_ground": "x {:.0f}, y {:.0f}".format(*holes[0]) if len(holes) else "",
        }
        if only_on_lidar:
            data, keep = data.isel(cell=keep), keep[keep]
    for name, raster in sources.rasters.items():
        from standtable.covariates.raster_values import squares, values_over

        rings = squares(data["column"].values, data["row"].values, tile.cell_m)
        data[name] = "cell", values_over(name, raster, rings, Frame(tile.crs, tile.metres_per_unit))
        keep |= _present(data[name].values)
    return data.isel(cell=keep)


def note_cells(tiles: list[dict[str, Any]], covered: int, lidar: Lidar, findings: Findings) -> None:
    """`tiles` are the attributes of what `values_in_tile` gave."""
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
            f"{holes[0]['first_without_ground']}."
        )
    if not covered:
        findings.warnings.append(
            f"The LiDAR has too little coverage for a {lidar.footprint_m:g} m footprint in any "
            "cell, so covariates/percentiles.tif is all nodata."
        )
