"""Volume, beside what foresters use for it: a linear regression on the same covariates.

A stem's volume is 0.45 of its basal area times its height. Traunstein has no heights, so there they
follow Näslund's curve, 1.3 + (d / (1.5 + 0.15 d))² m at d cm. NEON's are measured, but for the 5%
that a regression of log height on log diameter fills in.
"""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.accuracy import measures
from benchmarks.accuracy.censuses import against_census, traunstein_quadrats
from benchmarks.accuracy.measures import BASELINE, MEAN, MODEL, Goal, Row, of_baseline
from benchmarks.accuracy.trials import Forest, Trial, mean_by
from benchmarks.common import REAL_DATA
from standtable.inventory.estimates import plot_totals, sample_plots
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.models.fit import Fit
from standtable.prediction.places import plot_places
from standtable.prediction.predictor import predictor_of

_VOLUME, _FORM_FACTOR = "volume_m3", 0.45
_RIDGE = "ridge"
_SAWLOGS = {"groups": ["conifer"], "min_dbh_cm": 30.48}
_COVERED = Goal(low=88)


@contextmanager
def _with_volumes(trees: pd.DataFrame, height_m: pd.Series) -> Iterator[dict[str, Any]]:
    """The key `trees` of a study with this tree list."""
    volume = _FORM_FACTOR * stem_basal_area_m2(trees["dbh_cm"]) * height_m
    with tempfile.TemporaryDirectory() as folder:
        trees.assign(**{_VOLUME: volume}).to_csv(Path(folder) / "trees.csv", index=False)
        yield {"path": str(Path(folder) / "trees.csv"), "values": [_VOLUME]}


def _tallied(inventory: xr.Dataset, counted: Any = True) -> xr.DataArray:
    volumes = inventory["stem_value"].sel(value=_VOLUME).values * counted
    return plot_totals(inventory, {_VOLUME: volumes})[:, -1, 0]


def _figures(areas: Any, *totals: Any) -> xr.Dataset:
    named = zip(("total", "lower", "upper"), totals, strict=False)
    return xr.Dataset(
        {name: (("area", "quantity"), np.asarray(values)[:, None]) for name, values in named},
        {"area": np.asarray(areas, object), "quantity": [_VOLUME]},
    )


def _regressions(forest: Forest, fitted: NDArray, held: NDArray) -> dict[str, xr.Dataset]:
    """Least squares is the goal's. With many covariates for its plots, a ridge is the fairer."""
    plots, y = forest.inventory["plot"].values, _tallied(forest.inventory).values
    x = forest.covariates[forest.names].sel(plot=plots).to_dataarray().values.T
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(0.01, 1000, 30)))
    means = {MEAN: np.full(held.sum(), y[fitted].mean())}
    for column, method in ((BASELINE, LinearRegression()), (_RIDGE, ridge)):
        means[column] = np.maximum(method.fit(x[fitted], y[fitted]).predict(x[held]), 0)
    return {column: _figures(plots[held], mean) for column, mean in means.items()}


def _rows(predictions: dict[str, xr.Dataset], truth: xr.Dataset, goals: dict) -> Iterator[Row]:
    ridge = predictions.pop(_RIDGE)
    yield from measures.total_rows(
        predictions, truth, goals, {_VOLUME: "Volume beside least squares"}
    )
    figures = measures.measured(measures.rmse, predictions | {BASELINE: ridge}, truth)
    yield Row("Volume beside a ridge regression, RMSE, %", figures)


def _of_stands(totals: xr.DataArray) -> xr.Dataset:
    """From (stand, statistic), whose last stand is the whole."""
    totals = totals.isel(stand=slice(-1))
    return _figures(totals["stand"], *(totals.sel(statistic=s) for s in ("mean", "lower", "upper")))


def traunstein_volume(trial: Trial) -> Iterator[Row]:
    trees = pd.read_csv(REAL_DATA / "traunstein/trees.csv")
    height_m = 1.3 + (trees["dbh_cm"] / (1.5 + 0.15 * trees["dbh_cm"])) ** 2
    goals = {(_VOLUME, measures.rmse): of_baseline(1), (_VOLUME, measures.coverage): _COVERED}
    for sample in trial.samples:
        with _with_volumes(trees, height_m) as section:
            keys = {"trees": section, "products": {"sawlogs": _SAWLOGS}}
            census = against_census(trial, "traunstein", traunstein_quadrats(sample), **keys)
        inventory = census.forest.inventory
        held = inventory["holdout"].values
        conifer = inventory["group"].values[inventory["stem_group"].values] == "conifer"
        is_sawlog = conifer & (inventory["stem_dbh_cm"].values >= _SAWLOGS["min_dbh_cm"])
        volume, sawlogs = (
            mean_by(_figures(tallied["plot"], tallied), census.stand)
            for tallied in (_tallied(inventory, counted)[held] for counted in (True, is_sawlog))
        )
        regressions = _regressions(census.forest, ~held, held)
        predictions = {key: mean_by(means, census.stand) for key, means in regressions.items()}
        if (stands := census.stands) is not None:
            predictions[MODEL] = _of_stands(stands["stock_per_ha"].sel(total_group="all")[..., 0])
        yield from _rows(predictions, volume, goals)
        if stands is not None:
            product = {MODEL: _of_stands(stands["products"].sel(product="sawlogs", amount=_VOLUME))}
            covered = {(_VOLUME, measures.coverage): _COVERED}
            yield from measures.total_rows(product, sawlogs, covered, {_VOLUME: "Conifer sawlogs"})


def _model_at_plots(forest: Forest, fit: Fit, held: NDArray) -> xr.Dataset:
    """Each plot as a cell of its own area, in the year of its visit."""
    plots, places = plot_places(fit, forest.inventory.isel(plot=held), forest.covariates, hold=True)
    draws = np.empty((plots.sizes["plot"], fit.draws.sizes["sample"]))
    alike = plots[["year", "area_ha"]].to_pandas().groupby(["year", "area_ha"]).indices
    for (year, area_ha), rows in alike.items():
        parts = predictor_of(fit, forest.study.seed, year).cells(places.take(rows), area_ha)
        draws[rows] = sum(part.values[:, :, 0].sum(axis=1) for part in parts) / area_ha
    return _figures(plots["plot"], draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1))


def neon_volume(trial: Trial) -> Iterator[Row]:
    trees = pd.read_csv(REAL_DATA / "neon-lakes/trees.csv")
    logs = np.log(trees[["dbh_cm", "height_m"]])
    line = np.polyfit(*logs.dropna().to_numpy().T, 1)
    height_m = np.exp(logs["height_m"].fillna(line[0] * logs["dbh_cm"] + line[1]))
    with _with_volumes(trees, height_m) as section:
        forest = trial.open(REAL_DATA / "neon-lakes/config.yaml", trees=section)
        latest, fold = sample_plots(forest.inventory), forest.inventory["fold"].values
    parts = []
    for number in np.unique(fold):
        fitted, held = latest & (fold != number), latest & (fold == number)
        parts.append(_regressions(forest, fitted, held))
        if trial.model:
            parts[-1][MODEL] = _model_at_plots(forest, forest.fit(fitted), held)
    predictions = {key: xr.concat([part[key] for part in parts], "area") for key in parts[0]}
    tallied = _tallied(forest.inventory)[latest]
    truth = _figures(tallied["plot"], tallied)
    yield from _rows(predictions, truth, {(_VOLUME, measures.rmse): of_baseline(1)})


STUDIES = {"traunstein-volume": traunstein_volume, "neon-volume": neon_volume}
