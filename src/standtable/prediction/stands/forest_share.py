"""The share of the ground that is forest, by place, from all of FIA's plots.

The ground is cut into squares. The logit of a square's share is a Gaussian process with an
exponential covariance, and its plots are quasi-binomial. The posterior is Laplace's approximation,
at the scale and range that make the plots likeliest.
"""

from typing import NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg, optimize, sparse
from scipy.spatial import distance
from scipy.special import expit, logit

from standtable.files.crs import Floats, transform
from standtable.files.grid import Grid
from standtable.inventory.fia_land import land_ratio
from standtable.prediction.stands.pieces import cell_keys, find_cells

_MOST_FITTED_SQUARES, _MOST_SQUARES = 800, 3000
_LEVEL_SD = 3.0
# Of log-normal priors on the scale and on the range in squares, which matter only with few plots
_PRIOR_MEDIANS, _PRIOR_LOG_SDS = np.array([1.0, 4.0]), np.array([1.0, 1.5])
_NEARLY_ALL = 0.9
_AREAS_IN_BATCH = 1000


class ForestShare(NamedTuple):
    square: NDArray[np.int32]
    """(cell): the one that it lies in."""
    shares: Floats
    """(square): of its cells that have a canopy."""
    covariance: Floats
    """(square, square): of those shares."""
    square_ha: float
    patch_ha: float
    """Inside a square, forest is taken to come in patches of this size, which no plot can place."""

    def standard_errors(self, hectares: sparse.csr_array) -> Floats:
        """Of the forest in each area, from its `hectares` (area, square) that have a canopy."""
        variances = []
        for start in range(0, hectares.shape[0], _AREAS_IN_BATCH):
            own = hectares[start : start + _AREAS_IN_BATCH]
            variances.append((own * (own @ self.covariance)).sum(axis=1))
        within, ha = hectares.copy(), hectares.data
        within.data = ha * np.minimum(ha, self.patch_ha) * (1 - ha / self.square_ha).clip(0)
        unplaced = within @ (self.shares * (1 - self.shares))
        return np.asarray(np.sqrt(np.maximum(np.concatenate(variances), 0) + unplaced))


def forest_share(
    design: xr.Dataset,
    grid: Grid,
    cells: NDArray[np.int32],
    ground_ha: Floats,
    stocked_ha: Floats,
    boundary_m: shapely.Geometry,
) -> ForestShare:
    """For `cells` (column, row) in row order, with so much ground and so much of it under canopy.

    Census water counts only where it is mapped, so the share is of the same ground as the polygons.
    Where nearly all the plots are on that ground, its total and error are those of the plots.
    """
    if "land_forest" not in design:  # An older fit has one share for everywhere.
        share, error = design.attrs["forest_share"], np.nan_to_num(design.attrs["forest_share_se"])
        stocked = max(stocked_ha.sum() / ground_ha.sum(), share)
        variance = np.array([[error / stocked * (share < stocked)]]) ** 2
        return ForestShare(
            np.zeros(len(cells), np.int32), np.array([share / stocked]), variance, 1, 0
        )

    places, mapped = _place_plots(design, grid, cells, boundary_m)
    forest, water = design["land_forest"].values, design["land_water"].values
    sampled = design["land_sampled"].values - water * ~mapped
    used = np.flatnonzero(
        (sampled * design["land_weight"].values > 1e-6) & np.isfinite(places[:, 0])
    )
    side, centres, square, plot_square = _squares(cells, places[used].astype(np.int32))
    weights, found = (design["land_weight"].values * sampled)[used], forest[used] / sampled[used]
    found, units = found.clip(0, 1), design["land_unit"].values[used]
    logits, covariance = _posterior(centres, plot_square, found, weights, units)

    ground, stocked = (np.bincount(square, own, len(centres)) for own in (ground_ha, stocked_ha))
    on_plots = np.bincount(plot_square, weights, len(centres))
    logits = _shifted(logits, on_plots, on_plots, weights @ found)
    total, error = ground @ expit(logits), np.nan
    if weights @ mapped[used] >= _NEARLY_ALL * weights.sum():
        ratio = land_ratio(design, forest, sampled, np.flatnonzero(mapped))
        total, error = np.array(ratio) * ground.sum()
    shares = expit(_shifted(logits, ground, stocked, total))
    # Each square's hectares of forest, and their slope in its logit
    hectares = np.minimum(shares * ground, stocked)
    slopes = shares * (1 - shares) * ground
    covariance *= np.outer(slopes, slopes)
    if np.isfinite(error) and (variance := covariance.sum()):
        with_total = covariance.sum(axis=1) / variance
        covariance += np.outer(with_total, with_total) * (error**2 - variance)
    per_ha = np.divide(1, stocked, out=np.zeros(len(stocked)), where=stocked > 0)
    square_ha = (side * grid.cell_m) ** 2 / 10_000
    patch_ha = square_ha * len(np.unique(plot_square)) / len(np.unique(units))
    covariance *= np.outer(per_ha, per_ha)
    return ForestShare(square, hectares * per_ha, covariance, square_ha, patch_ha)


def _place_plots(
    design: xr.Dataset, grid: Grid, cells: NDArray[np.int32], boundary_m: shapely.Geometry
) -> tuple[Floats, NDArray[np.bool_]]:
    """Each plot's column and row, or NaN, and whether it is on the mapped ground."""
    unit_m = design.attrs["metres_per_unit"]
    x, y = (design[name].values / unit_m for name in ("land_easting_m", "land_northing_m"))
    points = np.column_stack(transform(x, y, design.attrs["crs"], grid.crs)) * grid.metres_per_unit
    points[~np.isfinite(points).all(axis=1)] = np.nan
    places = np.floor(points / grid.cell_m)
    has_cell = find_cells(cell_keys(cells), np.nan_to_num(places).astype(np.int64))[1]
    return places, has_cell & shapely.intersects_xy(boundary_m, points)


def _squares(
    cells: NDArray[np.int32], plots: NDArray[np.int32]
) -> tuple[int, NDArray, NDArray[np.int32], NDArray[np.intp]]:
    """The least side, in cells, that makes few enough squares; their places; and the squares of
    the cells and of the plots."""
    both = np.concatenate([cells[:: 1 + len(cells) // 100_000], plots])
    # No finer than half the plots' spacing
    side = max(int(np.sqrt(np.ptp(plots, axis=0).astype(float).prod() / len(plots)) / 2), 1)
    while any(
        len(np.unique(cell_keys(own // side))) > most
        for own, most in ((plots, _MOST_FITTED_SQUARES), (both, _MOST_SQUARES))
    ):
        side += 1 + side // 16
    keys, plot_keys = cell_keys(cells // side), cell_keys(plots // side)
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    distinct, first = np.unique(np.append(keys[firsts], plot_keys), return_index=True)
    centres = np.concatenate([cells[firsts], plots])[first] // side
    square = np.searchsorted(distinct, keys).astype(np.int32)
    return side, centres, square, np.searchsorted(distinct, plot_keys)


def _posterior(
    centres: NDArray, square: NDArray[np.intp], found: Floats, weights: Floats, units: NDArray
) -> tuple[Floats, Floats]:
    """The mode and covariance of the squares' logits, from the share `found` on each plot."""
    fitted, square = np.unique(square, return_inverse=True)
    totals, mean = np.bincount(square, weights), np.average(found, weights=weights)
    shares = np.bincount(square, weights * found) / totals
    # Plots that are partly forest scatter less than tosses of a coin.
    dispersion = np.average((found - mean) ** 2, weights=weights) / max(mean * (1 - mean), 1e-9)
    by_unit = sparse.csr_array((weights, (square, units)))
    trials = totals**2 / (by_unit**2).sum(axis=1) / max(dispersion, 0.5)
    level, apart = logit(np.clip(mean, 0.01, 0.99)), distance.cdist(centres, centres)
    among_fitted, gradient = apart[np.ix_(fitted, fitted)], np.zeros(len(fitted))

    def prior(distances: Floats, scales: Floats) -> Floats:
        sd, reach = _PRIOR_MEDIANS * np.exp(scales)
        return np.asarray(_LEVEL_SD**2 + sd**2 * np.exp(-distances / reach))

    def laplace(scales: Floats) -> tuple[float, Floats, Floats]:
        """Minus the log evidence. It leaves the log likelihood's `gradient` at the mode."""
        kernel = prior(among_fitted, scales)

        def log_density(own: Floats) -> float:
            f = kernel @ own
            return float(trials @ (shares * (level + f) - np.logaddexp(0, level + f)) - own @ f / 2)

        while True:
            p, before = expit(level + kernel @ gradient), log_density(gradient)
            root = np.sqrt(trials * p * (1 - p))
            factor = linalg.cholesky(np.eye(len(p)) + kernel * np.outer(root, root), lower=True)
            miss = trials * (shares - p) - gradient
            step = miss - root * linalg.cho_solve((factor, True), root * (kernel @ miss))
            if (gain := step @ kernel @ miss) < 1e-3:
                return np.log(factor.diagonal()).sum() - before - gain / 2, root, factor
            while log_density(gradient + step) < before:
                step /= 2
            gradient[:] += step

    best = optimize.minimize(
        lambda scales: laplace(scales)[0] + ((scales / _PRIOR_LOG_SDS) ** 2).sum() / 2,
        np.zeros(2),
        method="Nelder-Mead",
        options={"initial_simplex": np.eye(3, 2) / 2, "xatol": 0.15, "fatol": 0.1},
    ).x
    (_, root, factor), covariance = laplace(best), prior(apart, best)
    learnt = linalg.solve_triangular(factor, root[:, None] * covariance[fitted], lower=True)
    return level + gradient @ covariance[fitted], covariance - learnt.T @ learnt


def _shifted(logits: Floats, ground: NDArray, most: NDArray, total: float) -> Floats:
    """By the one amount that gives that `total` of forest, or comes nearest to it."""

    def excess(shift: float) -> float:
        return float(np.minimum(expit(logits + shift) * ground, most).sum() - total)

    low, high = -30, 30
    if excess(low) >= 0 or excess(high) <= 0:
        return logits + (low if excess(low) >= 0 else high)
    return np.asarray(logits + optimize.brentq(excess, low, high))
