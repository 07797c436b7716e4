"""Offsets that make the predicted shares of groups and sizes add up to those that plots tallied.

The groups share the scales of the composition. Beside patchy groups, an even one is given too much
scatter, and since the scatter is in logarithms, that raises its mean on every new patch. In the
same way the scatter of sizes raises the smallest and the largest classes. Their tallies are
noisy, so they are matched as the model has smoothed them.

Where the plots were not equally likely to be chosen, each counts by its `design_weight`, and the
totals are calibrated to the weighted plots as well (Deville and Särndal 1992). The spatial terms
follow each plot, however much ground it stands for, so predictions are taken all over that ground.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from standtable.models.fit import Fit
from standtable.models.predictor import blocks_of
from standtable.models.totals_first.model.terms import Layout
from standtable.models.totals_first.predict.predictor import TotalsFirstPredictor

_KINDS = "group", "dbh_class"
_PATCHES, _FEWEST_SAMPLES = 50_000, 32
_FEWEST_PLACES, _NEIGHBOURS, _GOLDEN = 400, 4, (5**0.5 - 1) / 2
_ROUNDS, _CLOSE_ENOUGH = 12, 0.005
_STEMS_AT_ZERO = 10  # A class's offset is held to 0 as by this many stems.


def balanced(design: xr.Dataset, draws: xr.Dataset) -> xr.Dataset:
    """With `balance` (group, class), which predictions add to α, and `total_balance` (total), by
    which they multiply the totals. Both are the same in every draw."""
    away_m = _steps_away(design)
    samples = max(_PATCHES // away_m[..., 0].size, _FEWEST_SAMPLES)
    by_group, by_class = (np.zeros(design.sizes[dim]) for dim in _KINDS)
    balance, factors = np.add.outer(by_group, by_class), np.ones(design.sizes["total"])
    draws = draws.assign(balance=(_KINDS, balance), total_balance=("total", factors))
    thinned = draws.isel(sample=slice(None, None, max(draws.sizes["sample"] // samples, 1)))
    weights = np.array(design.get("design_weight", 1.0)) * ~design["cut"].values
    weights /= weights.mean()
    tallied = np.tensordot(weights, design["count"].values, 1)
    if "design_weight" in design:  # First, since the totals tilt the table, and so its groups.
        seen = design["known"] | design["censored"] | design["censored"][:, 0]
        counted, totals = weights[:, None] * seen.values, _expected(Fit(design, thinned), away_m)[1]
        factors = (counted * design["root_total"].values ** 2).sum(0) / (counted * totals).sum(0)
        thinned["total_balance"] = "total", factors
    found = weights @ _smoothed_tallies(Fit(design, thinned))
    for _ in range(_ROUNDS):
        stems = _expected(Fit(design, thinned.assign(balance=(_KINDS, balance))), away_m)[0]
        expected = np.tensordot(weights, stems, 1)
        expected *= tallied.sum() / expected.sum()
        # One stem more on each side leaves a group that no plot found as rare as the model has it.
        group_gap = np.log((tallied.sum(1) + 1) / (expected.sum(1) + 1))
        foreseen, pull = np.exp(group_gap) @ expected, _STEMS_AT_ZERO * by_class
        class_gap = (found - foreseen - pull) / (np.maximum(found, foreseen) + _STEMS_AT_ZERO)
        if np.abs(np.r_[group_gap, class_gap]).max() < _CLOSE_ENOUGH:
            break
        by_group, by_class = by_group + group_gap, by_class + class_gap
        balance = np.add.outer(by_group, by_class)
    return draws.assign(balance=(_KINDS, balance), total_balance=("total", factors))


def _smoothed_tallies(fit: Fit) -> NDArray:
    """(plot, class): each plot's stems, shared out by its own fitted composition."""
    predictor, design = TotalsFirstPredictor(fit, 0, None, None), fit.design
    blocks = blocks_of(predictor, design.sizes["plot"])
    tables = [predictor.fitted(block)[0].mean(axis=-1) for block in blocks]
    exposure_ha = design["exposure_ha"].transpose("plot", *_KINDS).values
    stems = (np.concatenate(tables) * exposure_ha).sum(axis=1)
    tallied = design["count"].sum(_KINDS).values
    return np.asarray(stems * (tallied / (stems.sum(axis=1) + 1e-30))[:, None])


def _steps_away(design: xr.Dataset) -> NDArray:
    """(step, plot, 2): from each plot to places that are like the cells that it stands for."""
    layout, count = Layout(design), design.sizes["plot"]
    # Few cells lie within that range of a plot, so its term is scatter to them, as the nugget is.
    least_m = design.attrs.get("stand_range_m", 0)
    if "design_weight" not in design or len(layout.sites) <= _NEIGHBOURS:
        return np.broadcast_to([least_m, 0], (1, count, 2))
    # Each stands for a disc in proportion to its weight. The plots' spacing gives the scale.
    weights = design["design_weight"].values
    near_m = KDTree(layout.sites).query(layout.plots.location_m, [_NEIGHBOURS + 1])[0][:, 0]
    scale = np.median(near_m[weights > 0] ** 2 / _NEIGHBOURS / weights[weights > 0])
    steps = -(-_FEWEST_PLACES // count)
    step, turn = np.arange(steps)[:, None], 2 * np.pi * _GOLDEN * np.arange(steps * count)
    radii_m = np.maximum(np.sqrt(scale * weights * (step + 0.5) / steps), least_m)
    directions = np.column_stack([np.cos(turn), np.sin(turn)]).reshape(count, steps, 2)
    return np.asarray(radii_m[..., None] * directions.swapaxes(0, 1))


def _expected(fit: Fit, away_m: NDArray) -> tuple[NDArray, NDArray]:
    """The tallies and the totals (plot, total), had the plots been new patches."""
    design, layout = fit.design, Layout(fit.design)
    years, plots = layout.years, layout.plots._replace(stand=layout.plot_stands)
    exposure_ha = design["exposure_ha"].transpose("plot", "group", "dbh_class").values
    stems, totals = np.zeros(exposure_ha.shape), np.zeros(design["known"].shape)
    for year in np.unique(years):
        predictor, visits = TotalsFirstPredictor(fit, 0, year, None), np.flatnonzero(years == year)
        for number, step_m in enumerate(away_m):
            keys = plots.keys + np.uint64(number * len(years))
            places = plots._replace(location_m=plots.location_m + step_m, keys=keys)
            for own in (visits[block] for block in blocks_of(predictor, len(visits))):
                table, amounts = predictor.means(places.take(own))
                stems[own] += table * exposure_ha[own]
                totals[own] += amounts
    return stems / len(away_m), totals / len(away_m)
