"""Censuses: a sample of the quadrats is fitted, and the others are summed by stand."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr

from benchmarks.accuracy import measures
from benchmarks.accuracy.measures import BASAL_AREA, MODEL, TREES, Goal, Row, of_baseline, within
from benchmarks.accuracy.trials import Forest, Trial, mean_by, stand_figures
from benchmarks.common import REAL_DATA

_HALF_QUADRAT_M = 10
_TRAUNSTEIN_GOALS = {
    (TREES, measures.rmse): of_baseline(1),
    (BASAL_AREA, measures.rmse): of_baseline(0.9),
    (BASAL_AREA, measures.half_width): Goal(high=30),
    **{(quantity, measures.bias): within(5) for quantity in measures.NAMES},
    **{(quantity, measures.coverage): Goal(low=88) for quantity in measures.NAMES},
}


class Census(NamedTuple):
    forest: Forest
    stand: pd.Series
    """Of each unsampled quadrat."""
    truth: xr.Dataset
    predictions: dict[str, xr.Dataset]
    stands: xr.Dataset | None
    """All that the model gave."""


def against_census(trial: Trial, name: str, quadrats: pd.DataFrame, **keys: Any) -> Census:
    """`quadrats` has `x`, `y`, `stand` and `unsampled`, and is indexed by the study's plot ids.

    Each stand is cut down to its unsampled quadrats, so that its interval is from joint draws.
    """
    unsampled = quadrats[quadrats["unsampled"]]
    centres = unsampled[["x", "y"]].to_numpy()
    squares = shapely.box(*(centres - _HALF_QUADRAT_M).T, *(centres + _HALF_QUADRAT_M).T)
    with tempfile.TemporaryDirectory() as folder:
        plots, shapes = Path(folder) / "plots.csv", Path(folder) / "stands.gpkg"
        quadrats.to_csv(plots)
        crs = gpd.read_file(REAL_DATA / name / "stands.gpkg").crs
        gpd.GeoDataFrame(unsampled[["stand"]], geometry=squares, crs=crs).to_file(shapes)
        keys |= {"plots": {"path": str(plots)}, "stands": {"path": str(shapes)}}
        holdout = {"column": "unsampled", "fraction": None}
        forest = trial.open(REAL_DATA / name / "config.yaml", holdout=holdout, **keys)
        held = forest.inventory["holdout"].values
        stand = quadrats["stand"][forest.inventory["plot"].values[held]]
        baselines = forest.baselines_at_plots(~held, held)
        predictions = {column: mean_by(means, stand) for column, means in baselines.items()}
        stands = forest.stands(forest.fit(~held)) if trial.model else None
    if stands is not None:
        predictions[MODEL] = stand_figures(stands)
    return Census(forest, stand, mean_by(forest.tallied(held), stand), predictions, stands)


def traunstein_quadrats(sample: int) -> pd.DataFrame:
    quadrats = pd.read_csv(REAL_DATA / "traunstein/plots.csv", index_col="plot_id")
    return quadrats.rename(columns={f"unsampled_{sample}": "unsampled"})


def traunstein(trial: Trial) -> Iterator[Row]:
    for sample in trial.samples:
        census = against_census(trial, "traunstein", traunstein_quadrats(sample))
        given = census.predictions, census.truth
        yield Row("Error index", measures.measured(measures.error_index, *given), of_baseline(0.95))
        yield from measures.total_rows(*given, _TRAUNSTEIN_GOALS)


def scbi(trial: Trial) -> Iterator[Row]:
    quadrats, sampled = (
        pd.read_csv(REAL_DATA / "scbi" / name, dtype={"quadrat": str}).set_index("quadrat")
        for name in ("quadrats.csv", "plots.csv")
    )
    quadrats["unsampled"] = ~quadrats.index.isin(sampled.index)
    census = against_census(trial, "scbi", quadrats, trees={"path": "census.csv"})
    yield from measures.no_worse_rows(census.predictions, census.truth)


STUDIES = {"traunstein": traunstein, "scbi": scbi}
