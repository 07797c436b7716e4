"""Whether a model's totals are off: on the plots that it never saw, and over the mapped area.

Only the plots' own error excuses a gap. The model's intervals play no part.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from standtable.evaluation.totals import TOTALS
from standtable.files.crs import Floats
from standtable.inventory.clusters import sampling_units
from standtable.inventory.estimates import (
    ALL,
    plot_estimates,
    plot_totals,
    sample_plots,
    standard_error,
)
from standtable.models.form import form_of, model_of
from standtable.prediction.predictor import mapped_year
from standtable.study.wording import counted

# Two-sided 98% limits, so that chance alone flags one of two totals in under 4% of studies.
_LEVEL = 0.99
_LEAST_SHARE = 0.05
_WORDS = {"trees_per_ha": ("trees/ha", "trees/ha"), "basal_area_m2_ha": ("basal area", "m²/ha")}
_PENALTIES = np.geomspace(1e-4, 100, 25)


def held_out_biases(
    totals: pd.DataFrame, units: pd.Series, fitted_units: int | None
) -> pd.DataFrame:
    """For each model and each of `TOTALS`: `observed`, `predicted`, the gap's `se`, and `biased`.

    `totals` is from `gather_totals`, and `units` is by plot_id. A single fit also carries the
    sampling error of its own `fitted_units`; between folds that cancels, so give None.
    """
    whole, rows = totals[(totals["group"] == ALL) & totals["quantity"].isin(TOTALS)], []
    for (model, quantity), own in whole.groupby(["model", "quantity"], sort=False):
        weights = (own["area_ha"] / own["area_ha"].sum()).to_numpy()[:, None]
        values, unit = own[["observed", "error"]].to_numpy(), units[own["plot_id"]].to_numpy()
        observed, gap = means = (weights * values).sum(axis=0)
        of_plots, se = standard_error(weights * (values - means), unit)
        count = len(np.unique(unit))
        if fitted_units:
            se = np.hypot(se, min(se, of_plots) * np.sqrt(count / fitted_units))
        biased = bool(_is_clear(gap, observed, se, count))
        rows.append((model, quantity, observed, observed + gap, se, biased))
    return pd.DataFrame(
        rows, columns=["model", "quantity", "observed", "predicted", "se", "biased"]
    )


def bias_warnings(biases: pd.DataFrame, model: str, form: str, trial: str) -> list[str]:
    own = biases[(biases["model"] == model) & biases["biased"]]
    gaps = [_gap(row.quantity, row.predicted, row.observed, row.se) for row in own.itertuples()]
    if not gaps:
        return []
    return [
        f"The totals of {model} are biased on held-out plots. In {trial} its "
        f"{'; its '.join(gaps)}. {_remedy(form)}"
    ]


def map_warnings(
    design: xr.Dataset,
    mapped: Mapping[str, float],
    mean_x: Floats,
    treeless_share: float,
    year: float | None,
) -> list[str]:
    """Hold the `mapped` area's `TOTALS` and its year against the plots in a fit's `design`.

    `mean_x` is the mean of the design's x over the mapped cells that have a canopy.
    """
    year = mapped_year(design, year)
    return _departures(design, mapped, mean_x, treeless_share, year) + _beyond_visits(design, year)


def _beyond_visits(design: xr.Dataset, year: float | None) -> list[str]:
    if year is None:
        return []
    # A visit's year may be a date, and a year to map is the whole of that year.
    years = design["year"].values
    first, last = np.floor([years.min(), years.max()])
    if first <= np.floor(year) <= last:
        return []
    side, end = ("after the last", last) if year > last else ("before the first", first)
    has_time = form_of(design).takes_visits and np.ptp(years) > 0
    return [
        f"The mapped year, {year:g}, lies {side} visit, in {end:g}. No fitted plot shows what has "
        "grown or been cut in between, so the maps and stands are "
        + ("an extrapolation." if has_time else "as the plots were found, with no wider intervals.")
    ]


def _departures(
    design: xr.Dataset,
    mapped: Mapping[str, float],
    mean_x: Floats,
    treeless_share: float,
    year: float | None,
) -> list[str]:
    plain = plot_estimates(design, year=year).isel(subset=0).sel(total_group=ALL)
    means, errors, count = plain["mean"].values, plain["se"].values, int(plain["units"])
    values = np.array([mapped[quantity] for quantity in TOTALS])
    if not (off := _is_clear(values - means, means, errors, count)).any():
        return []
    fair, fair_errors = (1 - treeless_share) * _regression_estimate(design, mean_x, year)
    unexplained = off & _is_clear(values - fair, fair, fair_errors, count)
    shown = np.flatnonzero(unexplained if unexplained.any() else off)
    gaps = "; its ".join(_gap(TOTALS[k], values[k], means[k], errors[k]) for k in shown)
    against = (
        f"Against the estimate from {counted(int(plain['plots']), 'fitted plot')}, its {gaps}."
    )
    allowed = " and ".join(f"{fair[k]:,.1f} {_WORDS[TOTALS[k]][1]}" for k in shown)
    if not unexplained.any():
        return [
            f"The plots are not typical of the mapped area, so the map differs from their mean. "
            f"{against} But their covariates differ from the map's; allowing for that they give "
            f"{allowed}, which agrees with it. Plots that were chosen, as by new_plots, are no "
            "probability sample: mark them with plots.chosen."
        ]
    return [
        f"The map of {design.attrs['name']} departs from the plots by more than their error "
        f"explains. {against} {_remedy(model_of(design).form)} If some plots were chosen, as by "
        "new_plots, they are no probability sample: mark them with plots.chosen."
    ]


def stand_warnings(design: xr.Dataset, stands: xr.Dataset, year: float | None) -> list[str]:
    """`map_warnings` for the stands' whole area."""
    whole = stands.isel(stand=-1)
    totals = whole["totals"].sel(statistic="mean", total_group=ALL).to_series().to_dict()
    return map_warnings(
        design, totals, stands["mean_x"].values, float(whole["treeless_share"]), year
    )


def _regression_estimate(design: xr.Dataset, mean_x: Floats, year: float | None) -> Floats:
    """(mean | se, `TOTALS`): the plots' estimate, moved to `mean_x` along a ridge regression.

    The penalty is the one that best predicts each plot from the others. Those errors give the se.
    """
    rows = sample_plots(design, year)
    weights = design["area_ha"].values[rows] / design["area_ha"].values[rows].sum()
    x, root = design["x"].transpose("plot", "covariate").values[rows], np.sqrt(weights)
    y = plot_totals(design).sel(total_group=ALL).values[rows]
    left, singular, right = np.linalg.svd(root[:, None] * (x - weights @ x), full_matrices=False)
    kept = singular**2 / (singular**2 + _PENALTIES[:, None])
    # (penalty, plot): what each plot weighs in the estimate, and in its own fitted value.
    shift = right @ (mean_x - weights @ x) * singular / (singular**2 + _PENALTIES[:, None])
    pulls, leverages = weights + root * (shift @ left.T), weights + kept @ left.T**2
    units, results = sampling_units(design)[rows], []
    for total in y.T:
        centred = total - weights @ total
        errors = (centred - (kept * ((root * centred) @ left)) @ left.T / root) / (1 - leverages)
        best = np.argmin(errors**2 @ weights)
        results.append((pulls[best] @ total, standard_error(pulls[best] * errors[best], units)))
    return np.transpose(results)


def _is_clear(gap: Floats, total: Floats, se: Floats, units: int) -> np.ndarray:
    """Beyond chance, and large enough to matter. Never where the error is unknown."""
    return np.asarray(
        np.abs(gap) > np.maximum(stdtrit(units - 1, _LEVEL) * se, _LEAST_SHARE * total)
    )


def _gap(quantity: str, predicted: float, observed: float, se: float) -> str:
    name, unit = _WORDS[quantity]
    size = f"{abs(predicted / observed - 1):.0%} " if observed else ""
    way = "higher" if predicted > observed else "lower"
    return f"{name} is {size}{way}, {predicted:,.1f} against {observed:,.1f} ± {se:,.1f} {unit}"


def _remedy(form: str) -> str:
    if form == "totals_first":
        return (
            "Check that the plots cover the mapped area, leave out land that is not forest with "
            "maps.mask, and add plots where there are none."
        )
    return "Do not use these totals. Map a model with form: totals_first instead."
