"""Species and heights against stems that were not seen: `python -m benchmarks.species_and_heights`.

Species: the unsampled stems of each Traunstein stand are shared out, given their group and class.
Heights: NEON's last visits are cross-validated, with a random quarter of the heights measured.
"""

import argparse

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.accuracy.trials import Forest, Trial
from benchmarks.common import REAL_DATA
from standtable.inventory.estimates import plot_totals, sample_plots
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.inventory.tally import tally
from standtable.prediction.places import plot_places
from standtable.prediction.predictor import predictor_of
from standtable.prediction.stands.species import Species
from standtable.study.loading import load_study

_CELL = ["stem_group", "stem_class"]


def species_errors(forest: str, sample: int) -> pd.Series:
    """The share of the stems that go to the wrong species of their stand, in percent."""
    keys = {"holdout": {"column": f"unsampled_{sample}"}}
    inventory = tally(load_study(REAL_DATA / forest / "config.yaml", overrides=keys))
    shapes = gpd.read_file(REAL_DATA / forest / "stands.gpkg").geometry.to_numpy()
    points = np.column_stack([inventory["easting_m"], inventory["northing_m"]])
    stand = shapely.contains_xy(shapes[:, None], *points.T).argmax(axis=0)
    fitted = ~inventory["holdout"].values
    species = Species(inventory.isel(plot=fitted), points[fitted], stand[fitted])
    stems = inventory[[*_CELL, "stem_species", "stem_count"]].to_pandas()
    plot = inventory.get_index("plot").get_indexer(inventory["stem_plot"].values)
    wrong = {"Own and nearby plots": 0.0, "The same shares everywhere": 0.0}
    for number, shape in enumerate(shapes):
        own, cells = stems[(stand[plot] == number) & ~fitted[plot]], inventory["count"].shape[1:]
        table = np.zeros(cells)
        np.add.at(table, tuple(own[_CELL].to_numpy().T), own["stem_count"])
        local = species.shares(shape, np.flatnonzero(stand[fitted] == number))
        for name, shares in zip(wrong, (local, species.forest_shares), strict=True):
            given = pd.Series((shares * table[species.groups]).sum(axis=1), species.names)
            true = own.groupby("stem_species")["stem_count"].sum()
            wrong[name] += given.sub(true, fill_value=0).abs().sum() / 2
    return 100 * pd.Series(wrong) / stems["stem_count"][~fitted[plot]].sum()


def height_errors(folds: int) -> pd.DataFrame:
    trial = Trial({"form": "totals_first"}, {}, 1, [], [])
    keys = {"trees": {"height": "height_m"}}
    forest = trial.open(REAL_DATA / "neon-lakes/config.yaml", **keys)
    inventory = forest.inventory
    height_m = inventory["stem_height_m"].values.copy()
    stem_m2 = stem_basal_area_m2(inventory["stem_dbh_cm"].values) * np.isfinite(height_m)
    sums = plot_totals(inventory, {"g": stem_m2, "gh": stem_m2 * np.nan_to_num(height_m)})[:, -1]
    true = (sums[:, 1] / sums[:, 0]).values
    inventory["stem_height_m"][np.random.default_rng(1).random(len(height_m)) > 0.25] = np.nan
    measured = np.isfinite(inventory["stem_height_m"].values) * stem_m2
    sums = plot_totals(inventory, {"g": measured, "gh": measured * np.nan_to_num(height_m)})[:, -1]
    seen = (sums[:, 1] / sums[:, 0]).values
    x = forest.covariates[forest.names].sel(plot=inventory["plot"]).to_dataarray().values.T
    latest, fold, parts = sample_plots(inventory), inventory["fold"].values, []
    for number in np.unique(fold)[:folds]:
        fitted, held = latest & (fold != number), latest & (fold == number) & np.isfinite(true)
        known = fitted & np.isfinite(seen)
        ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(0.01, 1000, 30)))
        part = _lorey_heights(forest, fitted, held).assign(true=true[held], mean=seen[known].mean())
        parts.append(part.assign(ridge=ridge.fit(x[known], seen[known]).predict(x[held])))
    found = pd.concat(parts)
    gaps = found[["totals_first", "ridge", "mean"]].sub(found["true"], axis=0)
    inside = {"totals_first": 100 * found["true"].between(found["lower"], found["upper"]).mean()}
    figures = {"RMSE, m": (gaps**2).mean() ** 0.5, "Bias, m": gaps.mean(), "Inside, %": inside}
    return pd.DataFrame(figures).assign(Plots=len(found))


def _lorey_heights(forest: Forest, fitted: np.ndarray, held: np.ndarray) -> pd.DataFrame:
    fit = forest.fit(fitted)
    plots, places = plot_places(fit, forest.inventory.isel(plot=held), forest.covariates, hold=True)
    draws = np.empty((plots.sizes["plot"], fit.draws.sizes["sample"]))
    alike = plots[["year", "area_ha"]].to_pandas().groupby(["year", "area_ha"]).indices
    for (year, area_ha), rows in alike.items():
        (part,) = predictor_of(fit, 1, year).cells(places.take(rows), area_ha)
        basal_area = part.basal_area_m2.sum(axis=(1, 2))
        draws[rows] = part.values[:, :, -1].sum(axis=1) / np.where(basal_area, basal_area, np.nan)
    lower, median, upper = np.nanquantile(draws, [0.025, 0.5, 0.975], axis=1)
    return pd.DataFrame({"totals_first": median, "lower": lower, "upper": upper})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folds", type=int, default=5, help="of the heights; 0 leaves them out")
    folds = parser.parse_args().folds
    errors = {sample: species_errors("traunstein", sample) for sample in range(1, 6)}
    print("Stems given the wrong species, %, by sample:", pd.DataFrame(errors).round(1), sep="\n")
    if folds:
        print("Lorey's height of unseen plots:", height_errors(folds).round(2), sep="\n")


if __name__ == "__main__":
    main()
