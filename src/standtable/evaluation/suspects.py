"""Plots whose tally contradicts their LiDAR, as after a harvest or with a bad GPS fix.

A spatial model bends toward such a plot, and a plain Poisson one finds most plots surprising. So
the judge is a robust regression of each plot's totals on its canopy, with the plots' own scatter.
"""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.evaluation.long_form import plot_keys
from standtable.evaluation.totals import TOTALS
from standtable.inventory.estimates import ALL, plot_totals
from standtable.models.robust import FEWEST_PLOTS, SUSPECT_Z, surprise

_PERCENTS = (25, 50, 95)
_PLOTS_FOR_A_BEND, _MOST_BENDS = 100, 8
_HINTS = {
    True: "More than the canopy suggests: check the position, the plot size and the flight date",
    False: "Less than the canopy suggests: check for a harvest since the flight, and the position",
}


def canopy_heights(covariates: xr.Dataset | None) -> pd.DataFrame:
    """Three percentiles of the point clouds, or else of a canopy raster, on the plots with all."""
    if covariates is not None:
        sources = dict.fromkeys(values.attrs.get("source") for values in covariates.values())
        for prefix in ("P", *(f"{source}_p" for source in sources)):
            names = [f"{prefix}{percent}" for percent in _PERCENTS]
            if all(name in covariates for name in names):
                return covariates[names].to_dataframe()[names].dropna()
    return pd.DataFrame()


def _columns(heights: NDArray) -> NDArray:
    """Stems rise with the canopy's top and then thin out, so many plots let the line bend in it."""
    top, bends = heights[:, -1:], min(len(heights) // _PLOTS_FOR_A_BEND, _MOST_BENDS)
    knots = np.quantile(top, np.arange(1, bends + 1) / (bends + 1))
    return np.column_stack([np.ones(len(top)), heights, np.maximum(top - knots, 0)])


def suspect_plots(inventory: xr.Dataset, covariates: xr.Dataset | None) -> pd.DataFrame:
    """The worst first; none without LiDAR. `z` is in robust standard deviations."""
    totals = [name for quantity in TOTALS for name in (quantity, f"expected_{quantity}")]
    nothing = pd.DataFrame(columns=[*plot_keys(inventory), "holdout", *totals, "z", "hint"])
    heights = canopy_heights(covariates)
    seen = inventory["plot"].to_index().isin(heights.index)
    if seen.sum() < FEWEST_PLOTS:
        return nothing
    x = _columns(heights.loc[inventory["plot"].values[seen]].to_numpy())
    tallied = plot_totals(inventory).sel(total_group=ALL).values[seen]

    table = pd.DataFrame({**plot_keys(inventory), "holdout": inventory["holdout"]})[seen]
    z = np.zeros(len(x))
    for quantity, observed in zip(TOTALS, tallied.T, strict=True):
        expected, own = surprise(x, observed)
        table[quantity], table[f"expected_{quantity}"] = observed, expected
        z = np.where(np.abs(own) > np.abs(z), own, z)
    table = table.assign(z=z, hint=[_HINTS[bool(value > 0)] for value in z])
    return table[np.abs(z) > SUSPECT_Z].sort_values("z", key=np.abs, ascending=False)
