"""Censuses: a sample of the quadrats is fitted, and the others are summed by stand."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from benchmarks.accuracy import measures
from benchmarks.accuracy.measures import BASAL_AREA, MODEL, TREES, Goal, Row, of_baseline, within
from benchmarks.accuracy.trials import Forest, Trial, mean_by, stand_figures
from benchmarks.common import REAL_DATA
from standtable.inventory.estimates import plot_totals
from standtable.inventory.stem_sizes import stem_basal_area_m2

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
    whole_stands: list[Row] | None


def _open(trial: Trial, name: str, quadrats: pd.DataFrame, folder: Path, **keys: Any) -> Forest:
    quadrats.to_csv(folder / "plots.csv")
    keys |= {"plots": {"path": str(folder / "plots.csv")}}
    holdout = {"column": "unsampled", "fraction": None}
    return trial.open(REAL_DATA / name / "config.yaml", holdout=holdout, **keys)


def against_census(trial: Trial, name: str, quadrats: pd.DataFrame, **keys: Any) -> Census:
    """`quadrats` has `x`, `y`, `stand` and `unsampled`, and is indexed by the study's plot ids.

    The model is fitted with the whole stands. It then predicts each stand's unsampled quadrats as
    one polygon, so that the ground that it was shown is no part of the score.
    """
    unsampled = quadrats[quadrats["unsampled"]]
    centres = unsampled[["x", "y"]].to_numpy()
    squares = shapely.box(*(centres - _HALF_QUADRAT_M).T, *(centres + _HALF_QUADRAT_M).T)
    with tempfile.TemporaryDirectory() as folder:
        forest, shapes = _open(trial, name, quadrats, Path(folder), **keys), Path(folder) / "s.gpkg"
        polygons = gpd.GeoDataFrame(unsampled[["stand"]], geometry=squares, crs=forest.study.crs)
        polygons.to_file(shapes)
        rest = _open(trial, name, quadrats, Path(folder), **keys, stands={"path": str(shapes)})
        held = forest.inventory["holdout"].values
        stand = quadrats["stand"][forest.inventory["plot"].values[held]]
        baselines = forest.baselines_at_plots(~held, held)
        predictions = {column: mean_by(means, stand) for column, means in baselines.items()}
        stands = rest.stands(fit := forest.fit(~held)) if trial.model else None
        whole = None
        if stands is not None:
            predictions[MODEL] = stand_figures(stands)
            whole = _inside_whole_stands(forest, forest.stands(fit), quadrats["stand"])
    truth = mean_by(forest.tallied(held), stand)
    return Census(forest, stand, truth, predictions, stands, whole)


def _inside_whole_stands(forest: Forest, stands: xr.Dataset, stand: pd.Series) -> list[Row]:
    """The stands as a user has them, with the ground that their own plots measured."""
    inventory, rows = forest.inventory, []
    labels = xr.DataArray(
        stand[inventory["plot"].values].to_numpy(object), dims="plot", name="stand"
    )
    true = plot_totals(inventory).groupby(labels).mean().sel(quantity=list(measures.NAMES))
    pairs = {
        "totals": (stands["totals"], true.sel(total_group=["all"])),
        "groups": (stands["totals"], true.drop_sel(total_group="all")),
    }
    dbh_cm = inventory["stem_dbh_cm"].values
    group = inventory["group"].values[inventory["stem_group"].values]
    amounts = {}
    for name, product in forest.study.products.items():
        counted = np.isin(group, product.groups) & (dbh_cm >= product.min_dbh_cm)
        amounts[name] = stem_basal_area_m2(dbh_cm) * counted
    if amounts:
        true = plot_totals(inventory, amounts).sel(total_group="all", drop=True)
        true = true.groupby(labels).mean().rename(quantity="product")
        pairs["products"] = stands["products"].sel(amount=BASAL_AREA, drop=True), true
    for name, (found, true) in pairs.items():
        found = found.sel({dim: true[dim].values for dim in true.dims})
        ends = {end: found.sel(statistic=end, drop=True) for end in ("lower", "upper")}
        inside = float(measures.coverage(xr.Dataset(ends), xr.Dataset({"total": true})))
        rows.append(Row(f"Whole stands' {name} inside, %", {MODEL: inside}, Goal(90, 98)))
    return rows


def traunstein_quadrats(sample: int) -> pd.DataFrame:
    quadrats = pd.read_csv(REAL_DATA / "traunstein/plots.csv", index_col="plot_id")
    return quadrats.rename(columns={f"unsampled_{sample}": "unsampled"})


def traunstein(trial: Trial) -> Iterator[Row]:
    for sample in trial.samples:
        census = against_census(trial, "traunstein", traunstein_quadrats(sample))
        given = census.predictions, census.truth
        yield Row("Error index", measures.measured(measures.error_index, *given), of_baseline(0.95))
        yield from measures.total_rows(*given, _TRAUNSTEIN_GOALS)
        yield from census.whole_stands or ()


def _scbi_census(trial: Trial, further: int = 0, **keys: Any) -> Census:
    """The study's own sample of quadrats, or a `further` one of its size."""
    quadrats, sampled = (
        pd.read_csv(REAL_DATA / "scbi" / name, dtype={"quadrat": str}).set_index("quadrat")
        for name in ("quadrats.csv", "plots.csv")
    )
    quadrats["unsampled"] = ~quadrats.index.isin(sampled.index)
    if further:
        quadrats["unsampled"] = np.random.default_rng(further).permutation(quadrats["unsampled"])
    return against_census(trial, "scbi", quadrats, trees={"path": "census.csv"}, **keys)


def scbi(trial: Trial) -> Iterator[Row]:
    census = _scbi_census(trial)
    yield from measures.no_worse_rows(census.predictions, census.truth)
    yield from census.whole_stands or ()


def traunstein_species(trial: Trial) -> Iterator[Row]:
    keys = _by_species("traunstein/trees.csv", "conifer")
    for sample in trial.samples:
        yield from _by_group(
            against_census(trial, "traunstein", traunstein_quadrats(sample), **keys)
        )


def scbi_species(trial: Trial) -> Iterator[Row]:
    yield from _by_group(_scbi_census(trial, **_by_species("scbi/census.csv", "tulip_poplar")))


def scbi_species_further(trial: Trial) -> Iterator[Row]:
    """One sample has too few stands to tell 95% inside from 99%."""
    keys = _by_species("scbi/census.csv", "tulip_poplar")
    for further in range(1, 5):
        yield from _by_group(_scbi_census(trial, further, **keys))


def _by_species(trees: str, dropped: str) -> dict[str, Any]:
    """A group for each of the commonest, and sawlogs of three. The group of the rest stays."""
    species = pd.read_csv(REAL_DATA / trees)["species"].value_counts().index[:_SPECIES]
    return {
        "groups": {dropped: None} | {name: [name] for name in species},
        "products": {
            f"{name} logs": {"groups": [name], "min_dbh_cm": 30.48} for name in species[:3]
        },
    }


def _by_group(census: Census) -> Iterator[Row]:
    yield Row(
        "Error index", measures.measured(measures.error_index, census.predictions, census.truth)
    )
    yield from census.whole_stands or ()


STUDIES = {
    "traunstein": traunstein,
    "scbi": scbi,
    "traunstein-species": traunstein_species,
    "scbi-species": scbi_species,
    "scbi-species-further": scbi_species_further,
}
