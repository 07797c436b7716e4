"""Values by plot, group and class as the rows of a table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.kernels.randomness import stream

SCORED_COLUMNS = ["observed", "mean", "sd", "lower", "upper", "log_score", "pit"]


def by_plot(plots: xr.Dataset, name: str) -> NDArray:
    return plots[name].transpose("plot", "group", "dbh_class").values


def long_table(plots: xr.Dataset, columns: Mapping[str, NDArray]) -> pd.DataFrame:
    """`columns` are (plot, group, dbh_class), like the inventory `plots`."""
    plot, group, size = np.indices(by_plot(plots, "count").shape).reshape(3, -1)
    keys = {
        "plot_id": plots["plot"].values[plot],
        "group": plots["group"].values[group],
        "dbh_min_cm": plots["dbh_min_cm"].values[size],
        "dbh_max_cm": plots["dbh_max_cm"].values[size],
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def scored_table(plots: xr.Dataset, summary: Mapping[str, NDArray], seed: int) -> pd.DataFrame:
    """The rows of `holdout.csv`, from `mean`, `sd` and what `mixture_summary` gave.

    The randomised probability integral transform is P(Y < y) + V·P(Y = y). A count's V is the same
    for every model, so that it adds little noise to their differences.
    """
    counts = by_plot(plots, "count")
    chances = [stream(seed, "pit", str(p)).random(counts.shape[1:]) for p in plots["plot"].values]
    pit = summary["below"] + np.reshape(chances, counts.shape) * np.exp(-summary["log_score"])
    columns = {**summary, "observed": counts, "pit": np.minimum(pit, 1)}
    table = long_table(plots, {name: columns[name] for name in SCORED_COLUMNS})
    return table[["plot_id", "group", "dbh_min_cm", *SCORED_COLUMNS, "dbh_max_cm"]]
