"""A landscape of single trees, grown by rules that owe nothing to the package's models.

It is a mosaic of patches of about 5 ha, each cut or burnt in its own year. Age and site give a
patch its height, self-thinning its stems, and climate, wetness and age its species. The stands that
are asked about are drawn without regard to the patches.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

# The best warmth and wetness, from -1 to 1; shade tolerance; and abundance.
SPECIES = {
    "spruce": (-0.6, 0.1, 0.6, 1.0),
    "fir": (-0.4, 0.4, 0.9, 0.7),
    "pine": (0.2, -0.7, -0.6, 0.8),
    "cedar": (-0.1, 1.0, 0.5, 0.3),
    "maple": (0.3, 0.1, 0.7, 0.9),
    "oak": (0.8, -0.4, -0.2, 0.6),
    "birch": (-0.2, 0.0, -0.7, 0.6),
    "aspen": (0.1, 0.3, -1.0, 0.2),
}
SMALLEST_CM = 10
_PATCH_HA = 5
_SQUARE_M = 12.5  # The patches' edges and the gaps follow squares of this side.
_SQUARES_AT_ONCE = 50_000


class Trees(NamedTuple):
    place_m: NDArray[np.float64]
    """(tree, 2), from the south-west corner."""
    species: NDArray[np.int64]
    dbh_cm: NDArray[np.float64]
    height_m: NDArray[np.float64]


def grow(side_m: float, random: np.random.Generator) -> Iterator[Trees]:
    """Every tree of a square region, strip by strip."""
    count = max(round(side_m**2 / 10_000 / _PATCH_HA), 4)
    centres = random.uniform(0, side_m, (count, 2))
    warmth, wetness, fertility, cutting = (
        _waves(centres, length_m, random) for length_m in (20_000, 2500, 4000, 8000)
    )
    age = np.minimum(random.gamma(3, 25, count) * np.exp(0.25 * cutting), 220)
    site_m = 27 + 3 * fertility + 1.5 * warmth + random.normal(0, 1.5, count)
    top_m = site_m * (1 - np.exp(-0.028 * age)) ** 1.3  # Chapman–Richards
    mean_cm = (0.75 * top_m + 0.06 * age) * random.lognormal(0, 0.08, count)
    stocking = random.beta(7, 3, count) * (wetness < 2)  # The wettest ground is open bog.
    stems_ha = np.minimum(900 * stocking * (mean_cm / 25.4) ** -1.605, 2500)  # Reineke
    shape = np.maximum(4.2 - age / 60, 1.6)  # Weibull: old patches are uneven.

    best_warmth, best_wetness, tolerance, abundance = np.array(list(SPECIES.values())).T
    apart = (warmth[:, None] / 2 - best_warmth) ** 2 + (wetness[:, None] / 2 - best_wetness) ** 2
    suited = abundance * np.exp(tolerance * (age[:, None] - 70) / 70 - 1.5 * apart)
    mix = random.gamma(6 * suited / suited.sum(axis=1, keepdims=True)) + 1e-9

    patches, across = KDTree(centres), round(side_m / _SQUARE_M)
    for start in range(0, across**2, _SQUARES_AT_ONCE):
        squares = np.arange(start, min(start + _SQUARES_AT_ONCE, across**2))
        corners = np.column_stack(np.divmod(squares, across)[::-1]) * _SQUARE_M
        patch = patches.query(corners + _SQUARE_M / 2)[1]
        is_closed = random.random(len(patch)) > age[patch] / 1200
        expected = stems_ha[patch] * _SQUARE_M**2 / 10_000 * is_closed
        # Competition spaces trees more evenly than chance would.
        stems = random.binomial(np.ceil(2 * expected).astype(int), 0.5)
        square = np.repeat(np.arange(len(patch)), stems)
        patch = patch[square]
        dbh_cm = 1.08 * mean_cm[patch] * random.weibull(shape[patch])
        square, patch, dbh_cm = (own[dbh_cm >= 5] for own in (square, patch, dbh_cm))
        size = dbh_cm / mean_cm[patch]
        odds = np.cumsum(mix[patch] * np.exp((1 - size[:, None]) * tolerance), axis=1)
        species = (odds < random.random((len(patch), 1)) * odds[:, -1:]).sum(axis=1)
        height_m = 1.3 + top_m[patch] * (1 - np.exp(-1.9 * size)) * (1 - 0.06 * tolerance[species])
        yield Trees(
            corners[square] + random.uniform(0, _SQUARE_M, (len(patch), 2)),
            species,
            dbh_cm.round(1),
            height_m * random.lognormal(0, 0.07, len(patch)),
        )


def paint_crowns(canopy: NDArray[np.float32], pixel_m: float, trees: Trees) -> None:
    """Raise `canopy` (row from the south, column) to the trees' crowns, which are domes."""
    pixel = (trees.place_m // pixel_m).astype(np.int64)
    radius_m = 0.9 + 0.07 * trees.dbh_cm
    reach = round(5 / pixel_m)
    for step in np.ndindex(2 * reach + 1, 2 * reach + 1):
        offset = np.array(step) - reach
        near = np.flatnonzero(radius_m > (np.hypot(*offset) - 0.71) * pixel_m)
        at = pixel[near] + offset
        out = (((at + 0.5) * pixel_m - trees.place_m[near]) ** 2).sum(axis=1) / radius_m[near] ** 2
        hit = (out < 1) & (at >= 0).all(axis=1) & (at < len(canopy)).all(axis=1)
        heights = (trees.height_m[near] * (1 - 0.3 * out))[hit].astype(np.float32)
        np.maximum.at(canopy.ravel(), at[hit, 1] * len(canopy) + at[hit, 0], heights)


def _waves(places: NDArray, length_m: float, random: np.random.Generator) -> NDArray[np.float64]:
    """A smooth surface of variance about 1, with waves of about that length."""
    directions = random.normal(0, 2 * np.pi / length_m, (2, 12))
    return np.sin(places @ directions + random.uniform(0, 2 * np.pi, 12)).sum(axis=1) / np.sqrt(6)
