"""The crowns' table as an offset, in the totals and in the composition.

A total's y takes w times the standardised root of the crowns' total, with w sampled between 0 and
1. The composition's logits take a weight times the logarithm of the crowns' share of each class;
it is the weight under which the tallies are likeliest. Each fitted plot's offsets come from a table
that did not see the plot, so the weights, the terms and the nugget all count that table's errors.
The terms' priors shrink by as much as the offsets explain.

The crowns' shape is the column of a term: the mean, over their stems, of how pointed and slim they
are. The plots say which groups go with it.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.special import expit, log_softmax, logsumexp

from standtable.covariates.crowns.kinds import KINDS
from standtable.inventory.clusters import plot_numbers
from standtable.models.crown_table import CrownTable, fit_crown_table
from standtable.models.totals_first.model import canopy
from standtable.models.totals_first.model.encoding import encode
from standtable.models.totals_first.model.link import TOTALS, observed_y

_POOLED_STEMS_HA = 15  # Added to each place's table, so that no class's share is 0
_LEAST_GAIN = 0.1
_LEAST_LEFT = 0.25  # Of the terms' priors
_LEAST_USEFUL_WEIGHT = 0.25
_SIMILAR_PLOTS = 3
_WEIGHTS, _PROFILE_ROUNDS = np.linspace(0, 1, 21), 8
_SHAPE = (KINDS["sharpness_m"] + 0.3 * np.log(KINDS["height_m"] / KINDS["area_m2"])) / 0.2
"""Of each kind. Its unit is about the spread among a mixed forest's plots."""


def add_crowns(design: xr.Dataset, covariates: xr.Dataset) -> None:
    """The crowns' table, its centres, and `plot_canopy`: the fitted plots' `Places.canopy`."""
    if "crown_kind" not in covariates.dims:
        return
    seen = ~design["cut"].values
    if not (table := fit_crown_table(design.isel(plot=seen), covariates["crowns"])):
        return
    crowns = covariates["crowns"].values
    stems, basal_area = crowns @ table.stems, crowns @ table.basal_area_m2
    stems[seen], basal_area[seen] = table.left_out_stems, table.left_out_basal_area_m2
    table = replace(table, left_out_stems=stems, left_out_basal_area_m2=basal_area)
    design.update(table.variables())
    design["has_crowns"] = "plot", (known := np.isfinite(stems).all(axis=1))
    pooled = stems[known].mean(axis=0) + 1e-3
    design["crown_pooled_share"] = "dbh_class", pooled / pooled.sum()
    by_kind = crowns[known].sum(axis=0) * table.stems.sum(axis=1)
    design.attrs["crown_pooled_shape"] = float(np.average(_SHAPE, weights=by_kind))
    raw = _uncentred(design, crowns, stems, basal_area, 1)
    raw[~known] = _of_similar_plots(design, raw, design["x"].values[~known])
    design["crown_shape_range"] = "end", [raw[seen, 0].min(), raw[seen, 0].max()]
    design["crown_centre"] = "crown_column", np.average(raw, 0, design["total_weight"].values)
    log_shares = raw[:, -design.sizes["dbh_class"] :]
    design.attrs["crown_class_weight"] = _likeliest_weight(design, log_shares)
    _judge_totals(design, raw[:, 1 : 1 + len(TOTALS)])
    columns = np.hstack([np.zeros((len(raw), 3)), _centred(design, raw)])
    design["plot_canopy"] = ("plot", "canopy_column"), columns
    design.attrs["crowns_leave_sizes"] = 1 - (1 - _LEAST_LEFT) * design.attrs["crown_class_weight"]


def canopy_columns(
    design: xr.Dataset, covariates: xr.Dataset, bare: NDArray, *, hold: bool
) -> NDArray:
    """`Places.canopy`, as `canopy.Canopy` reads it. Covariates that run free need no heights."""
    rule = canopy.HeightRule(design)
    log_heights = rule.log_heights(covariates, len(bare)) * hold
    if not (table := CrownTable.of(design)):
        return np.column_stack([log_heights, bare])
    # The crowns follow the heights already, so the gain that is to come is taken out of them.
    by_heights = rule.beyond(log_heights) * [1, 1, 0]
    gains = rule.gains(by_heights, canopy.EXPONENTS[0, :, None])[..., 0]
    crowns = covariates["crowns"].values
    stems, basal_area = crowns @ table.stems, crowns @ table.basal_area_m2
    raw = _uncentred(design, crowns, stems, basal_area, np.maximum(gains, _LEAST_GAIN))
    if hold:
        raw[:, 0] = raw[:, 0].clip(*design["crown_shape_range"].values)
    columns, dim = _centred(design, raw), str(covariates["crowns"].dims[0])
    if (unseen := np.isnan(raw[:, 0])).any():
        x = encode(design, covariates.isel({dim: unseen}), dim, hold=True)[0]
        columns[unseen] = _of_similar_plots(design, design["plot_canopy"].values[:, 3:], x)
    return np.column_stack([log_heights, bare, columns])


def usual_log_shares(design: xr.Dataset) -> tuple[float, NDArray]:
    """The composition's weight, and the crowns' mean log shares (class), for α's prior."""
    if "crown_centre" not in design:
        return 0.0, np.zeros(design.sizes["dbh_class"])
    log_shares = design["crown_centre"].values[-design.sizes["dbh_class"] :]
    return design.attrs["crown_class_weight"], log_shares


def _of_similar_plots(design: xr.Dataset, columns: NDArray, x: NDArray) -> NDArray:
    """For places that show too little surface to count their crowns, as at the data's edge: the
    mean of `columns` (plot, column) over the plots that are nearest in the covariates."""
    known, numeric = design["has_crowns"].values, design["covariate_levels"].values == 0
    nearest = KDTree(design["x"].values[known][:, numeric]).query(x[:, numeric], _SIMILAR_PLOTS)[1]
    return np.asarray(columns[known][nearest].mean(axis=1))


def _centred(design: xr.Dataset, raw: NDArray) -> NDArray:
    columns = raw - design["crown_centre"].values
    columns[:, 1 : -design.sizes["dbh_class"]] *= design.attrs["crown_trust"]
    columns[:, -design.sizes["dbh_class"] :] *= design.attrs["crown_class_weight"]
    return np.asarray(columns)


def _uncentred(
    design: xr.Dataset, crowns: NDArray, stems: NDArray, basal_area: NDArray, gains: NDArray | float
) -> NDArray:
    """(place, column): the crowns' shape, the totals' roots, and the log shares."""
    values = design["class_value"].values[..., design["total_value"].values[len(TOTALS) :]]
    shares = design["pooled_share"].values
    class_m2 = (shares * design["class_basal_area_m2"].values).sum(axis=0)
    per_m2 = (shares[..., None] * values).sum(axis=0) / class_m2[:, None]
    totals = np.column_stack([basal_area.sum(1), stems.sum(1), basal_area @ per_m2])
    each = design["crown_stems"].values.sum(axis=1)
    shape = crowns @ (each * _SHAPE) + _POOLED_STEMS_HA * design.attrs["crown_pooled_shape"]
    table = stems + _POOLED_STEMS_HA * design["crown_pooled_share"].values
    return np.column_stack(
        [
            shape / (crowns @ each + _POOLED_STEMS_HA),
            np.sqrt(np.maximum(totals, 0) / gains) / design["root_sd"].values,
            np.log(table / table.sum(1, keepdims=True)),
        ]
    )


def _judge_totals(design: xr.Dataset, offsets: NDArray) -> None:
    """The chance that the offsets (plot, total) are more than noise, and what they leave.

    Among few plots the other terms can fit noise, and w would then stay near its prior. So that
    chance multiplies the offsets. It is by a Bayes factor, from even odds.
    """
    weights = design["total_weight"].values
    left = observed_y(design)[:, : len(TOTALS)] - _WEIGHTS[:, None, None] * offsets
    left -= np.average(left, 1, weights, keepdims=True)
    variances = np.average(left**2, 1, weights) + 1e-9
    ratios, plots = variances / variances[0], len(np.unique(plot_numbers(design)[weights > 0]))
    useful = ratios[_WEIGHTS >= _LEAST_USEFUL_WEIGHT]
    log_factors = logsumexp(-(plots - 1) / 2 * np.log(useful), axis=0, b=1 / len(useful))
    design.attrs["crown_trust"] = float(expit(log_factors.sum()))
    design.attrs["crowns_leave_totals"] = max(float(ratios.min(axis=0).mean()), _LEAST_LEFT)


def _likeliest_weight(design: xr.Dataset, log_shares: NDArray) -> float:
    """With a free level for each class, which is found by iterative proportional fitting."""
    seen = ~design["cut"].values
    counts = design["count"].sum("group").values[seen]
    exposure = design["exposure_ha"].mean("group")
    logits = np.log(exposure.values[seen] + 1e-100) + _WEIGHTS[:, None, None] * log_shares[seen]
    for _ in range(_PROFILE_ROUNDS):
        expected = counts.sum(1) @ np.exp(log_softmax(logits, 2))
        logits += np.log((counts.sum(0) + 1e-3) / (expected + 1e-3))[:, None]
    return float(_WEIGHTS[np.argmax((counts * log_softmax(logits, 2)).sum(axis=(1, 2)))])
