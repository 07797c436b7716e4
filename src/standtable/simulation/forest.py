"""A simulated forest, tree by tree: management units, and patterns that cut across them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from scipy import fft, special
from scipy.spatial import KDTree

from standtable.files.grid import Grid
from standtable.kernels.randomness import stream
from standtable.simulation.layout import CRS, OVERSHOOT_M, scatter_plots

GROUPS = {
    "shade_tolerant": {"ABBA": 0.35, "PIRU": 0.25, "TSCA": 0.3, "THOC2": 0.1},
    "shade_intolerant": {"PIST": 0.75, "PIRE": 0.15, "LALA": 0.1},
}
SMALLEST_CM, WIDTH_CM, CLASSES = 12.7, 2.54, 18
_PATCH_M = 12.5  # Trees are evenly scattered within squares of this side.


class History(NamedTuple):
    name: str
    stocking: tuple[float, float]
    """Each group's stems/ha, relative to the forest's."""
    shape: float
    mean_excess_cm: float
    """Diameters above the smallest follow a gamma distribution of this shape and mean."""
    saplings_m: float
    """The height of the layer that is too thin to be tallied."""


HISTORIES = (
    History("unmanaged", (1.15, 1.9), 1.25, 15.0, 6.0),
    History("clearcut in 1983", (1.45, 0.7), 1.5, 4.8, 7.0),
    History("selection", (0.85, 0.6), 1.5, 13.0, 5.0),
    History("shelterwood", (1.9, 1.2), 1.0, 5.5, 8.0),
    History("diameter limit", (0.65, 0.4), 1.2, 6.5, 4.2),
    History("seed trees", (0.25, 1.1), 1.1, 12.0, 3.0),
)


class Site(NamedTuple):
    """What is fixed before the trees grow."""

    boundary: shapely.Polygon
    units: int
    plots: NDArray[np.float64]
    plot_area_ha: float
    holdout: NDArray[np.bool_]
    fitted_stems: tuple[float, float]
    """Each group's expected stems on the plots that are not held out."""
    range_m: float
    """The typical effective range of the patterns."""
    clearing: shapely.Geometry
    """Open ground, without trees or saplings."""


@dataclass(frozen=True)
class Forest:
    site: Site
    units: pd.DataFrame
    """`unit`, `history` and `geometry`."""
    trees: pd.DataFrame
    """`x`, `y`, `species`, `dbh_cm` and `height_m`."""
    patches: Grid
    saplings_m: NDArray[np.float32]
    """(row, column) on `patches`."""


def grow_forest(site: Site, seed: int) -> Forest:
    random = stream(seed, "example forest")
    flown = site.boundary.buffer(OVERSHOOT_M + _PATCH_M, join_style="mitre")
    patches = Grid.covering(flown.bounds, CRS, 1, _PATCH_M)
    row, column = np.indices((patches.rows, patches.columns))
    x, y = ((n + 0.5) * _PATCH_M for n in (column + patches.first_column, row + patches.first_row))
    wooded = shapely.contains_xy(flown.difference(site.clearing), x, y)
    centres = np.column_stack([x[wooded], y[wooded]])

    spacing_m = 0.55 * np.sqrt(site.boundary.area / site.units)
    cores = scatter_plots(site.boundary, site.units, spacing_m)
    histories = [HISTORIES[n % len(HISTORIES)] for n in random.permutation(site.units)]
    unit = KDTree(cores).query(centres)[1]

    def pattern(range_m: float) -> NDArray[np.float32]:
        return _exponential_field(wooded.shape, range_m / _PATCH_M, random)[wooded]

    # The fields of each class add to those of the class below, as in the model. They shift the mix
    # of species and sizes, and `vigour` shifts the heights, in ways that LiDAR cannot tell apart.
    vigour = np.exp(0.07 * pattern(site.range_m))
    on_fitted_plots = (
        KDTree(site.plots[~site.holdout]).query(
            centres, distance_upper_bound=np.sqrt(site.plot_area_ha * 1e4 / np.pi)
        )[0]
        < np.inf
    )
    stems = []
    for group, species in enumerate(GROUPS.values()):
        steps = [0.22 + 0.3 * group] + [0.1 + 0.04 * group] * (CLASSES - 1)
        effects = np.cumsum(
            [s * pattern(site.range_m * random.uniform(0.6, 1.6)) for s in steps], 0
        )
        expected = _unit_tables(histories, group, random)[:, unit] * np.exp(effects)
        fitted_patches = (~site.holdout).sum() * site.plot_area_ha * 1e4 / _PATCH_M**2
        on_plots = expected[:, on_fitted_plots].sum(axis=0).mean() * fitted_patches
        counts = random.poisson(expected * (site.fitted_stems[group] / on_plots))
        size, patch = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(centres))
        stems.append(_stems(centres[patch], size, vigour[patch], species, random))

    saplings_m = np.zeros(wooded.shape, np.float32)
    saplings_m[wooded] = np.array([history.saplings_m for history in histories])[unit] * vigour
    cells = shapely.voronoi_polygons(shapely.MultiPoint(cores), extend_to=flown, ordered=True)
    units = pd.DataFrame(
        {
            "unit": [f"MU {number + 1:02}" for number in range(site.units)],
            "history": [history.name for history in histories],
            "geometry": shapely.intersection(shapely.get_parts(cells), site.boundary),
        }
    )
    return Forest(site, units, pd.concat(stems, ignore_index=True), patches, saplings_m)


def _exponential_field(
    shape: tuple[int, ...], effective_range: float, random: np.random.Generator
) -> NDArray[np.float32]:
    """A field of variance 1, with nearly exponential correlation, filtered from white noise."""
    rows, columns = (fft.next_fast_len(side, real=True) for side in shape)
    waves = (2 * np.pi) ** 2 * (fft.fftfreq(rows)[:, None] ** 2 + fft.rfftfreq(columns) ** 2)
    gain = ((3 / effective_range) ** 2 + waves).astype(np.float32) ** -0.75
    noise = random.standard_normal((rows, columns), np.float32)
    field = fft.irfft2(fft.rfft2(noise) * gain, (rows, columns))[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()


def _unit_tables(histories: list[History], group: int, random: np.random.Generator) -> NDArray:
    """Relative stems/ha, (class, unit). The intolerant pines run larger."""
    tables = []
    for history in histories:
        mean_cm = history.mean_excess_cm * (1 + 0.5 * group) * random.lognormal(0, 0.08)
        edges = np.append(np.arange(CLASSES) * WIDTH_CM, np.inf)
        shares = np.diff(special.gammainc(history.shape, edges * history.shape / mean_cm))
        tables.append(shares * history.stocking[group] * random.lognormal(0, 0.12))
    return np.transpose(tables)


def _stems(
    centres: NDArray,
    size: NDArray,
    vigour: NDArray,
    species: dict[str, float],
    random: np.random.Generator,
) -> pd.DataFrame:
    count = len(size)
    x, y = (centres + random.uniform(-_PATCH_M / 2, _PATCH_M / 2, (count, 2))).T
    within = np.where(size == CLASSES - 1, random.exponential(2.5, count), random.random(count))
    dbh_cm = (SMALLEST_CM + WIDTH_CM * (size + within)).round(1)
    height_m = 1.37 + 29 * (1 - np.exp(-0.033 * dbh_cm)) * vigour * random.lognormal(0, 0.06, count)
    codes = random.choice(list(species), count, p=list(species.values()))
    return pd.DataFrame({"x": x, "y": y, "species": codes, "dbh_cm": dbh_cm, "height_m": height_m})
