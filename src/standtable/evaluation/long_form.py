"""Values by plot, group and class as the rows of a table."""

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.kernels.randomness import stream

TRIALS = {"cross_validation": "cross-validation", "holdout": "the holdout"}
SCORED_COLUMNS = ["observed", "mean", "sd", "lower", "upper", "log_score", "pit"]


def by_plot(plots: xr.Dataset, name: str) -> NDArray:
    return plots[name].transpose("plot", "group", "dbh_class").values


def plot_keys(plots: xr.Dataset) -> dict[str, NDArray]:
    """The columns that name each of `plots` in a table: `plot_id`, and with visits `year`."""
    if "year" in plots:
        return {name: plots[name].values for name in ("plot_id", "year")}
    return {"plot_id": plots["plot"].values}


def visits_of(table: pd.DataFrame) -> pd.MultiIndex:
    """Each row's `plot_keys`. A year is rounded, since it may have come through a CSV file."""
    return pd.MultiIndex.from_frame(table.filter(["plot_id", "year"]).round(4))


def on_shared_visits(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The models' tables as one, with a column `model`, on the visits that all of them have."""
    visits = {name: visits_of(table) for name, table in tables.items()}
    shared = reduce(pd.Index.intersection, (own.unique() for own in visits.values()))
    parts = [table[visits[name].isin(shared)].assign(model=name) for name, table in tables.items()]
    return pd.concat(parts, ignore_index=True)


def long_table(plots: xr.Dataset, columns: Mapping[str, NDArray]) -> pd.DataFrame:
    """`columns` are (plot, group, dbh_class), like the inventory `plots`."""
    plot, group, size = np.indices(by_plot(plots, "count").shape).reshape(3, -1)
    keys = {
        **{name: labels[plot] for name, labels in plot_keys(plots).items()},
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
    return table[[*plot_keys(plots), "group", "dbh_min_cm", *SCORED_COLUMNS, "dbh_max_cm"]]
