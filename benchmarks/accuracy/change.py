"""Change at SCBI, against its censuses. The baseline is the paired plots' mean."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from benchmarks.accuracy.measures import BASELINE, MODEL, NAMES, Goal, Row, of_baseline
from benchmarks.accuracy.trials import Forest, Trial
from benchmarks.common import REAL_DATA
from standtable.inventory.estimates import plot_totals
from standtable.inventory.paired import paired_change

_STUDY = REAL_DATA / "scbi-visits"
_FURTHER_SAMPLES, _PLOTS = 20, 120
_AS_OFTEN = Goal(low=0.9, relative=True)


def _quadrats(forest: Forest) -> pd.DataFrame:
    """A row for each visit of the inventory."""
    table = pd.read_csv(_STUDY / "plots.csv", dtype={"plot_id": str}).drop_duplicates("plot_id")
    return table.set_index("plot_id").loc[forest.inventory["plot_id"].values]


def _compare(forest: Forest, sampled: NDArray[np.bool_]) -> tuple[xr.DataArray, ...]:
    """The model's change by stand, the true one, and the paired plots' mean and half-width."""
    inventory, change = forest.inventory, forest.study.change
    assert change
    totals = plot_totals(inventory).assign_coords(
        stand=("plot", _quadrats(forest)["stand"].to_numpy(object))
    )
    before, after = (
        totals.isel(plot=inventory["year"].values == year).groupby("stand").mean()
        for year in (change.start, change.to)
    )
    truth = xr.concat(
        [after - before, (after - before).mean("stand").expand_dims(stand=["all"])], "stand"
    )
    ours = forest.stands(forest.fit(sampled))["change_totals"].rename(amount="quantity")
    paired = paired_change(inventory.isel(plot=sampled), change.start, change.to)
    half_width = stats.t.ppf(0.975, int(paired["units"]) - 1) * paired["se"]
    return ours.sel(stand=truth["stand"]), truth, paired["mean"], half_width


def _inside(ours: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    lower, upper = (ours.sel(change_statistic=end, drop=True) for end in ("lower", "upper"))
    return 100.0 * ((lower <= truth) & (truth <= upper))


def _width(ours: xr.DataArray) -> xr.DataArray:
    return ours.sel(change_statistic="upper") - ours.sel(change_statistic="lower")


def scbi_change(trial: Trial) -> Iterator[Row]:
    forest = trial.open(_STUDY / "config.yaml")
    for sample in range(1, 6):
        ours, truth, paired, half = _compare(
            forest, ~_quadrats(forest)[f"unsampled_{sample}"].to_numpy()
        )
        stands, true = ours.drop_sel(stand="all"), truth.drop_sel(stand="all")
        errors = {MODEL: stands.sel(change_statistic="mean") - true, BASELINE: paired - true}
        for quantity, name in NAMES.items():
            for group in truth["total_group"].values[::-1]:
                own, label = {"quantity": quantity, "total_group": group}, f"{name}, {group}"
                inside = float(_inside(stands, true).sel(own).mean())
                yield Row(f"{label}: stands inside, %", {MODEL: inside}, Goal(low=88))
                rmse = {k: float(np.sqrt((e.sel(own) ** 2).mean())) for k, e in errors.items()}
                yield Row(f"{label}: RMSE, beside the paired plots'", rmse, of_baseline(1))
            whole = {"quantity": quantity, "total_group": "all"}
            widths = {MODEL: _width(ours).sel(stand="all", **whole), BASELINE: 2 * half.sel(whole)}
            widths = {column: float(own) for column, own in widths.items()}
            yield Row(f"{name}: the forest's interval, beside theirs", widths, of_baseline(1.25))


def scbi_change_further(trial: Trial) -> Iterator[Row]:
    """Only the totals are judged, and their posterior does not depend on the groups or classes."""
    one_kind = {"groups": {"tulip_poplar": None}, "classes": {"count": 1}}
    forest, random = (
        trial.open(_STUDY / "config.yaml", **one_kind),
        np.random.default_rng(trial.seed),
    )
    plots = forest.inventory["plot_id"].values
    for _ in range(_FURTHER_SAMPLES):
        sampled = np.isin(plots, random.choice(np.unique(plots), _PLOTS, replace=False))
        ours, truth, paired, half = _compare(forest, sampled)
        inside = {MODEL: _inside(ours, truth), BASELINE: 100.0 * (abs(paired - truth) <= half)}
        for quantity, name in NAMES.items():
            whole = {"quantity": quantity, "total_group": "all"}
            own = whole | {"stand": "all"}
            figures = {column: float(held.sel(own)) for column, held in inside.items()}
            yield Row(f"{name}: forests inside, %, beside the paired plots'", figures, _AS_OFTEN)
            widths = {MODEL: float(_width(ours).sel(own)), BASELINE: float(2 * half.sel(whole))}
            yield Row(f"{name}: the forest's interval, beside theirs", widths, of_baseline(1.25))


STUDIES = {"scbi-change": scbi_change, "scbi-change-further": scbi_change_further}
