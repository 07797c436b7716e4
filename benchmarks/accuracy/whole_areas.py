"""Forests where the whole mapped area is held against its plots: FIA's, and simulated hard ones."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
import yaml

from benchmarks.accuracy import measures
from benchmarks.accuracy.measures import BASELINE, MODEL, NAMES, TREES, Goal, Row, within
from benchmarks.accuracy.trials import Forest, Trial, mean_by, stand_figures
from benchmarks.common import REAL_DATA
from standtable.inventory.estimates import plot_estimates

HARD_FORESTS = ("plantation", "two-plantations", "clearcuts", "rare-group", "saplings")
_TWO_GROUPS = {"softwood": ["1-299"], "hardwood": "rest"}
_SIX_GROUPS = {
    "white pine": ["129"],
    "other softwood": ["1-128", "130-299"],
    "red maple": ["316"],
    "birch": ["370-379"],
    "oak": ["800-899"],
    "other hardwood": "rest",
}
FIA_GROUPS = {"fia-two-groups": _TWO_GROUPS, "fia-six-groups": _SIX_GROUPS}


def open_fia(groups: dict, trial: Trial) -> Forest:
    tables = {
        name: str(REAL_DATA / f"fia-rhode-island/RI_{name.upper()}.csv")
        for name in ("plot", "cond", "tree")
    }
    study = {"fia": tables, "groups": groups, "holdout": {"fraction": 0}, "maps": {"cell_m": 1000}}
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
        return trial.open(Path(folder) / "study.yaml")


def fia(groups: dict, trial: Trial) -> Iterator[Row]:
    forest = open_fia(groups, trial)
    plots = plot_estimates(forest.inventory).isel(subset=0)
    baseline = forest.baselines_at_cells()[0][BASELINE].mean("area")
    mapped = {BASELINE: xr.full_like(plots["mean"], np.nan)}
    mapped[BASELINE][-1] = baseline["total"].values
    mapped[BASELINE][:-1, 0] = baseline["table"].sum("dbh_class").values
    if trial.model:
        whole = forest.stands(forest.fit(~forest.inventory["holdout"].values)).isel(stand=-1)
        mapped[MODEL] = whole["totals"].sel(statistic="mean")
    for group, quantity in [*(("all", name) for name in NAMES), *((g, TREES) for g in groups)]:
        where = {"total_group": group, "quantity": quantity}
        mean, se = (float(plots[name].sel(where)) for name in ("mean", "se"))
        gaps = {column: (float(v.sel(where)) - mean) / se for column, v in mapped.items()}
        name = f"{NAMES[quantity]}, {group}: errors from the plots' {mean:.1f} ± {se:.1f}"
        yield Row(name, gaps, within(2))


def hard_forest(name: str, trial: Trial) -> Iterator[Row]:
    folder = REAL_DATA / "hard-forests" / name
    forest = trial.open(folder / "config.yaml")
    every = ~forest.inventory["holdout"].values
    cells, centres = forest.baselines_at_cells()
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*centres), crs=forest.study.crs)
    stand = points.sjoin(gpd.read_file(folder / "stands.geojson").to_crs(points.crs))["stand"]
    predictions = {key: mean_by(c.isel(area=stand.index), stand) for key, c in cells.items()}
    if trial.model:
        predictions[MODEL] = stand_figures(forest.stands(forest.fit(every)))

    table = pd.read_csv(folder / "truth.csv").set_index(["stand", "group", "dbh_min_cm"])[TREES]
    table = table.to_xarray().sel(group=forest.inventory["group"].values).fillna(0)
    dims = "area", "group", "dbh_class"
    truth = xr.Dataset({"table": (dims, table.values)}, {"area": table["stand"].values})
    yield Row(
        "Error index", measures.measured(measures.error_index, predictions, truth), Goal(high=0.25)
    )
    # The stands are of one size.
    wholes = {column: predicted.mean("area") for column, predicted in predictions.items()}
    plots = forest.tallied(every).mean("area")
    for quantity, wording in NAMES.items():
        gaps = measures.measured(measures.bias, wholes, plots, quantity=quantity)
        yield Row(f"{wording}, % from the plots' mean", gaps, within(5))


STUDIES = {
    **{name: partial(fia, groups) for name, groups in FIA_GROUPS.items()},
    **{name: partial(hard_forest, name) for name in HARD_FORESTS},
}
