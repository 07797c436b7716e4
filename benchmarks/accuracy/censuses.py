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

_HALF_QUADRAT_M, _SPECIES = 10, 7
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


def _scbi_census(trial: Trial, **keys: Any) -> Census:
    quadrats, sampled = (
        pd.read_csv(REAL_DATA / "scbi" / name, dtype={"quadrat": str}).set_index("quadrat")
        for name in ("quadrats.csv", "plots.csv")
    )
    quadrats["unsampled"] = ~quadrats.index.isin(sampled.index)
    return against_census(trial, "scbi", quadrats, trees={"path": "census.csv"}, **keys)


def scbi(trial: Trial) -> Iterator[Row]:
    census = _scbi_census(trial)
    yield from measures.no_worse_rows(census.predictions, census.truth)


def traunstein_species(trial: Trial) -> Iterator[Row]:
    groups = {"conifer": None} | _commonest("traunstein/trees.csv")
    for sample in trial.samples:
        quadrats = traunstein_quadrats(sample)
        yield from _by_group(against_census(trial, "traunstein", quadrats, groups=groups))


def scbi_species(trial: Trial) -> Iterator[Row]:
    groups = {"tulip_poplar": None} | _commonest("scbi/census.csv")
    yield from _by_group(_scbi_census(trial, groups=groups))


def _commonest(trees: str) -> dict[str, list[str]]:
    """A group for each. The study's own group of the rest stays."""
    species = pd.read_csv(REAL_DATA / trees)["species"].value_counts().index[:_SPECIES]
    return {name: [name] for name in species}


def _by_group(census: Census) -> Iterator[Row]:
    yield Row(
        "Error index", measures.measured(measures.error_index, census.predictions, census.truth)
    )
    if census.stands is None:
        return
    true = census.truth["table"].sum("dbh_class")
    where = {"stand": true["area"].values, "total_group": census.stands["group"].values}
    totals = census.stands["totals"].sel(where).sel(quantity=TREES).transpose("stand", ...)
    ends = {end: true.copy(data=totals.sel(statistic=end).values) for end in ("lower", "upper")}
    inside = measures.coverage(xr.Dataset(ends), xr.Dataset({"total": true}))
    yield Row("A group's trees/ha inside the 95% interval, %", {MODEL: float(inside)})


STUDIES = {
    "traunstein": traunstein,
    "scbi": scbi,
    "traunstein-species": traunstein_species,
    "scbi-species": scbi_species,
}
