"""Airborne LiDAR over a simulated forest: one return a pulse, from crowns, saplings or ground."""

import datetime
from pathlib import Path

import laspy
import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from standtable.files.atomic import replacing
from standtable.files.grid import Grid
from standtable.kernels.randomness import stream
from standtable.simulation.forest import Forest
from standtable.simulation.layout import CRS, POINTS_PER_M2, CloudTile

_WIDEST_CROWN_M = 6
_CROWN_STOPS, _SAPLINGS_STOP = 0.85, 0.85  # The share of pulses that each layer returns
# Hills, ridges and hummocks: height, and radians a metre eastward and northward.
_RELIEF = ((14, 0.0013, 0.0008), (6, -0.004, 0.0057), (2, 0.017, 0.009), (0.4, -0.04, 0.063))


def ground_elevation_m(x: NDArray, y: NDArray) -> NDArray[np.float32]:
    elevation = np.full(len(x), 45, np.float32)
    for height, east, north in _RELIEF:
        # Single precision is much faster, and exact enough once the whole turns are gone.
        turns = (east * x + north * y) / (2 * np.pi)
        elevation += height * np.sin((turns - np.floor(turns)).astype(np.float32) * (2 * np.pi))
    return elevation


def write_cloud(
    folder: Path, tile: CloudTile, forest: Forest, flown: shapely.Polygon, seed: int
) -> None:
    random = stream(seed, "example cloud", tile.name)
    x, y = _pulses(tile, flown, random)
    metres = Grid.covering(tile.bounds, CRS, 1, 1)
    crowns_m = _look_up(_crown_surface(forest, metres), metres, x, y)
    saplings_m = _look_up(forest.saplings_m, forest.patches, x, y)

    past_crown, past_saplings, depth = random.random((3, len(x)), np.float32)
    height_m = np.where(past_saplings < _SAPLINGS_STOP, saplings_m * (1 - 0.5 * depth), 0)
    in_crown = (crowns_m > 0) & (past_crown < _CROWN_STOPS)
    height_m = np.where(in_crown, crowns_m * (1 - 0.35 * depth**2), height_m)

    header = laspy.LasHeader(version="1.2", point_format=0)
    header.scales, header.offsets = np.full(3, 0.01), np.array([*np.floor(tile.bounds[:2]), 0])
    header.system_identifier, header.generating_software = "SIMULATED", "standtable"
    header.creation_date = datetime.date(2012, 7, 1)  # The same seed gives the same bytes.
    header.add_crs(pyproj.CRS(CRS))
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(x), header=header))
    cloud.x, cloud.y, cloud.z = x, y, ground_elevation_m(x, y) + height_m
    cloud.classification = np.where(height_m == 0, np.uint8(2), np.uint8(1))
    cloud.return_number = cloud.number_of_returns = np.ones(len(x), np.uint8)
    with replacing(folder / tile.name) as partial:
        cloud.write(partial)


def _pulses(
    tile: CloudTile, flown: shapely.Polygon, random: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """Jittered scan lines, cut to the flown area."""
    west, south, east, north = tile.bounds
    across, up = (max(1, round(side * POINTS_PER_M2**0.5)) for side in (east - west, north - south))
    jitter = random.uniform(0.02, 0.98, (2, up, across))
    x = west + (np.arange(across) + jitter[0]) * ((east - west) / across)
    y = south + (np.arange(up)[:, None] + jitter[1]) * ((north - south) / up)
    # One pulse answers for its block of 4 × 4: testing each would take most of the time.
    inside = shapely.contains_xy(flown.buffer(8), x[::4, ::4], y[::4, ::4])
    inside = inside.repeat(4, 0).repeat(4, 1)[:up, :across]
    return x[inside], y[inside]


def _look_up(values: NDArray, grid: Grid, x: NDArray, y: NDArray) -> NDArray:
    column = (x / grid.cell_m).astype(np.int64) - grid.first_column
    row = (y / grid.cell_m).astype(np.int64) - grid.first_row
    return values.take(row * grid.columns + column, mode="clip")


def _crown_surface(forest: Forest, metres: Grid) -> NDArray[np.float32]:
    """The height of the highest crown over each square metre, (row, column). Crowns are domes."""
    reach, margin = _WIDEST_CROWN_M, 2 * _WIDEST_CROWN_M
    west, south, east, north = metres.bounds_m
    trees = forest.trees
    trees = trees[
        trees.x.between(west - reach, east + reach, "left")
        & trees.y.between(south - reach, north + reach, "left")
    ]
    top_m = trees.height_m.to_numpy(np.float32)
    radius_m = np.minimum(1.3 + 0.07 * trees.dbh_cm.to_numpy(np.float32), reach)
    surface = np.zeros((metres.rows + 2 * margin, metres.columns + 2 * margin), np.float32)
    row, column = (trees.y - south + margin).to_numpy(int), (trees.x - west + margin).to_numpy(int)
    stem = row * surface.shape[1] + column
    for up in range(-reach, reach + 1):
        for across in range(-reach, reach + 1):
            out = (up**2 + across**2) / radius_m**2
            covers = np.flatnonzero(out < 1)
            height_m = top_m[covers] * (1 - 0.4 * out[covers])
            np.maximum.at(surface.ravel(), stem[covers] + up * surface.shape[1] + across, height_m)
    return surface[margin:-margin, margin:-margin].copy()
