"""The size of the stems in each class, which turns trees/ha into basal area and density."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from standtable.kernels.randomness import stream

FEWEST_STEMS = 5
# Reineke's stand density index: stems/ha at a quadratic mean diameter of 10 inches.
SDI_REFERENCE_CM = 25.4
SDI_EXPONENT = 1.605

_M2_PER_SQUARED_CM = np.pi / 40_000


def stem_basal_area_m2(dbh_cm: ArrayLike) -> NDArray[np.float64]:
    return _M2_PER_SQUARED_CM * np.square(np.asarray(dbh_cm, np.float64))


def quadratic_mean_cm(trees: NDArray, basal_area_m2: NDArray) -> NDArray[np.float64]:
    """The diameter of the stem of mean basal area; NaN where there are no trees."""
    return np.sqrt(basal_area_m2 / np.where(trees > 0, trees, np.nan) / _M2_PER_SQUARED_CM)


def density_index(trees_per_ha: NDArray, basal_area_m2_ha: NDArray) -> NDArray[np.float64]:
    """Reineke's index, per hectare; 0 where there are no trees."""
    diameter = np.nan_to_num(quadratic_mean_cm(trees_per_ha, basal_area_m2_ha))
    return trees_per_ha * (diameter / SDI_REFERENCE_CM) ** SDI_EXPONENT


def midpoints_cm(design: xr.Dataset) -> NDArray[np.float64]:
    """(dbh_class). An open top is taken to be `class_width_cm` wide."""
    low, high = design["dbh_min_cm"].values, design["dbh_max_cm"].values
    return low + np.where(np.isfinite(high), high - low, design.attrs["class_width_cm"]) / 2


def open_top_stems(design: xr.Dataset) -> list[tuple[NDArray[np.float64], NDArray[np.float64]]]:
    """For each group, the diameters that stand for the last class, and their shares.

    These are the group's fitted stems, weighted by trees/ha; with fewer than five, those of all
    groups; with none, or with a closed top, the midpoint.
    """
    in_top = _in_open_top(design)
    pools = []
    for group in range(design.sizes["group"]):
        own = in_top & (design["stem_group"].values == group)
        chosen = own if own.sum() >= FEWEST_STEMS else in_top
        if chosen.any():
            dbh_cm, weights = (
                design[v].values[chosen] for v in ("stem_dbh_cm", "stem_trees_per_ha")
            )
            order = np.lexsort((weights, dbh_cm))  # The order of the user's rows must not matter.
            pools.append((dbh_cm[order], weights[order] / weights.sum()))
        else:
            pools.append((midpoints_cm(design)[-1:], np.ones(1)))
    return pools


def class_basal_area_m2(design: xr.Dataset) -> NDArray[np.float64]:
    """The mean basal area of one stem, (group, dbh_class)."""
    areas = np.tile(stem_basal_area_m2(midpoints_cm(design)), (design.sizes["group"], 1))
    areas[:, -1] = [stem_basal_area_m2(dbh) @ shares for dbh, shares in open_top_stems(design)]
    return areas


def open_top_stem_m2(
    stems: NDArray, mean_m2: NDArray, sd_m2: NDArray, least_m2: NDArray, noise: NDArray
) -> NDArray:
    """The mean basal area of `stems` stems in the open top, from standard normal `noise`.

    Its excess over that at the class's lower bound is log-normal, with the mean and the variance
    of an average of that many resampled stems.
    """
    excess = np.maximum(mean_m2 - least_m2, 1e-9)
    spread = np.log1p((sd_m2 / excess) ** 2 / np.maximum(stems, 1).astype(noise.dtype))
    return least_m2 + excess * np.exp(noise * np.sqrt(spread) - spread / 2)


def open_top_warning(design: xr.Dataset) -> str | None:
    """What to tell the user when no stem says how large the open top's trees are."""
    if np.isfinite(design["dbh_max_cm"].values[-1]) or _in_open_top(design).any():
        return None
    return (
        f"No fitted plot has a stem of {design['dbh_min_cm'].values[-1]:g} cm or more, so trees in "
        f"the open top class count as {midpoints_cm(design)[-1]:g} cm in basal area."
    )


def class_diameters(design: xr.Dataset, samples: int, seed: int) -> xr.Dataset:
    """Each draw's stem size, over (sample, group, dbh_class), the same for cells and stands.

    A closed class has its midpoint. The open top has a weighted bootstrap sample of
    `open_top_stems`, so its mean is as uncertain as the plots leave it.

    - `dbh_cm`: the quadratic mean diameter;
    - `basal_area_m2`: the mean basal area of one stem;
    - `basal_area_sd_m2`: its spread between stems; n stems add up to n·mean ± √n·sd.
    """
    shape = samples, design.sizes["group"], design.sizes["dbh_class"]
    mean = np.broadcast_to(stem_basal_area_m2(midpoints_cm(design)), shape).copy()
    spread = np.zeros(shape)
    for group, (dbh_cm, shares) in enumerate(open_top_stems(design)):
        random = stream(seed, "open top", str(design["group"].values[group]))
        distinct, which = np.unique(dbh_cm, return_inverse=True)
        areas, chances = stem_basal_area_m2(distinct), np.bincount(which, shares)
        taken = random.multinomial(len(dbh_cm), chances / chances.sum(), samples)
        parts = taken / len(dbh_cm)
        mean[:, group, -1] = parts @ areas
        spread[:, group, -1] = np.sqrt(np.maximum(parts @ areas**2 - (parts @ areas) ** 2, 0))
    dims = ("sample", "group", "dbh_class")
    return xr.Dataset(
        {
            "dbh_cm": (dims, np.sqrt(mean / _M2_PER_SQUARED_CM)),
            "basal_area_m2": (dims, mean),
            "basal_area_sd_m2": (dims, spread),
        },
        coords={"group": design["group"].values, "dbh_class": design["dbh_class"].values},
    )


def _in_open_top(design: xr.Dataset) -> NDArray[np.bool_]:
    is_open = np.isinf(design["dbh_max_cm"].values[-1])
    return is_open & (design["stem_class"].values == design.sizes["dbh_class"] - 1)
