"""Plots whose tally contradicts their LiDAR, as after a harvest or with a bad GPS fix.

A spatial model bends toward such a plot, and a plain Poisson one finds most plots surprising. So
the judge is a robust regression of each plot's totals on its canopy, with the plots' own scatter.
"""

import numpy as np
import pandas as pd
import xarray as xr

from standtable.evaluation.long_form import plot_keys
from standtable.evaluation.totals import TOTALS
from standtable.inventory.estimates import ALL, plot_totals
from standtable.models.robust import FEWEST_PLOTS, SUSPECT_Z, surprise
from standtable.models.scaling import has_values

_PERCENTILES = ["P25", "P50", "P95"]
_HINTS = {
    True: "More than the canopy suggests: check the position, the plot size and the flight date",
    False: "Less than the canopy suggests: check for a harvest since the flight, and the position",
}


def suspect_plots(inventory: xr.Dataset, covariates: xr.Dataset | None) -> pd.DataFrame:
    """The worst first; none without LiDAR. `z` is in robust standard deviations."""
    totals = [name for quantity in TOTALS for name in (quantity, f"expected_{quantity}")]
    nothing = pd.DataFrame(columns=[*plot_keys(inventory), "holdout", *totals, "z", "hint"])
    if covariates is None or not set(_PERCENTILES) <= set(covariates):
        return nothing
    heights = covariates[_PERCENTILES].sel(plot=inventory["plot"].values)
    seen = has_values(heights, _PERCENTILES, "plot")
    if seen.sum() < FEWEST_PLOTS:
        return nothing
    x = np.column_stack([np.ones(len(seen)), *(heights[name] for name in _PERCENTILES)])[seen]
    tallied = plot_totals(inventory).sel(total_group=ALL).values[seen]

    table = pd.DataFrame({**plot_keys(inventory), "holdout": inventory["holdout"]})[seen]
    z = np.zeros(len(x))
    for quantity, observed in zip(TOTALS, tallied.T, strict=True):
        expected, own = surprise(x, observed)
        table[quantity], table[f"expected_{quantity}"] = observed, expected
        z = np.where(np.abs(own) > np.abs(z), own, z)
    table = table.assign(z=z, hint=[_HINTS[bool(value > 0)] for value in z])
    return table[np.abs(z) > SUSPECT_Z].sort_values("z", key=np.abs, ascending=False)
