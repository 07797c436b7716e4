"""Where the example's forest, plots and files lie. Known before they are made, for any seed."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from standtable.files.grid import Bounds, Grid
from standtable.kernels.randomness import stream

CRS = "EPSG:26919"  # NAD83 / UTM zone 19N
PLOTS = 430
PLOT_AREA_HA = 0.2
POINTS_PER_M2 = 0.5
TILE_M = 1000
# The flight overshoots the boundary, so that every cell on it has a whole footprint.
OVERSHOOT_M = 60
PLOTS_FILE, TREES_FILE, UNITS_FILE, NOTICE = "plots.csv", "trees.csv", "units.gpkg", "README.txt"

_CENTRE = (530_000, 4_966_500)  # Near Bradley, Maine
# Exactly 29,571 cells of 25 m overlap this outline, as many as the paper maps.
_OUTLINE = (
    (-3032.5, 2150.5), (-2193.5, 3041.5), (-1309.5, 2615.5), (-932.5, 2873.5), (-95.5, 1986.5),
    (526.5, 2038.5), (940.5, 1151.5), (1825.5, 788.5), (1985.5, -104.5), (2887.5, -946.5),
    (2618.5, -1576.5), (3082.5, -2254.5), (2144.5, -3090.5), (1301.5, -2464.5), (784.5, -2716.5),
    (155.5, -1830.5), (-570.5, -1777.5), (-730.5, -938.5), (-1671.5, -674.5), (-1830.5, 306.5),
    (-2565.5, 725.5), (-2412.5, 1473.5),
)  # fmt: skip
_PLOT_SPACING_M = 80
_PLOT_MARGIN_M = 30


class CloudTile(NamedTuple):
    name: str
    """The file's path in the example's folder."""
    bounds: Bounds
    points: int
    """Roughly."""


def boundary() -> shapely.Polygon:
    """The forest, which its management units fill."""
    return shapely.Polygon(np.add(_OUTLINE, _CENTRE))


def flown_area() -> shapely.Polygon:
    return boundary().buffer(OVERSHOOT_M, join_style="mitre")


def tiles_over(area: shapely.Polygon, tile_m: float, points_per_m2: float) -> list[CloudTile]:
    """The square tiles that hold some of `area`, each with the bounds of its part."""
    grid = Grid.covering(area.bounds, CRS, 1, tile_m)
    tiles = []
    for row in range(grid.first_row, grid.first_row + grid.rows):
        for column in range(grid.first_column, grid.first_column + grid.columns):
            west, south = column * tile_m, row * tile_m
            part = area.intersection(shapely.box(west, south, west + tile_m, south + tile_m))
            if part.area >= 100:
                name = f"lidar/simulated_{west:.0f}_{south:.0f}.laz"
                tiles.append(CloudTile(name, part.bounds, round(part.area * points_per_m2)))
    return tiles


def cloud_tiles() -> list[CloudTile]:
    """The example's LAZ files: raw elevations in metres, with the ground in class 2."""
    return tiles_over(flown_area(), TILE_M, POINTS_PER_M2)


def scatter_plots(area: shapely.Polygon, count: int, spacing_m: float) -> NDArray[np.float64]:
    """Centres (count, 2) at random inside `area`, no two closer than `spacing_m`."""
    west, south, east, north = area.bounds
    darts = stream(0, "plot locations").uniform((west, south), (east, north), (40 * count, 2))
    darts = darts[shapely.contains_xy(area, *darts.T)].round(1)
    centres = darts[:1]
    for dart in darts[1:]:
        if len(centres) < count and np.hypot(*(centres - dart).T).min() >= spacing_m:
            centres = np.vstack([centres, dart])
    if len(centres) < count:
        raise ValueError(f"{count} plots {spacing_m} m apart do not fit in the forest")
    return centres


def plot_locations() -> NDArray[np.float64]:
    """The example's plot centres, (430, 2) eastings and northings."""
    return scatter_plots(boundary().buffer(-_PLOT_MARGIN_M), PLOTS, _PLOT_SPACING_M)
