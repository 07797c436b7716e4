"""Sales and cuts, against the censuses of Traunstein and SCBI.

Traunstein has no heights, so a stem's volume there is a formula in its diameter alone.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray
from shapely import affinity

from benchmarks.accuracy.measures import BASAL_AREA, MODEL, Goal, Row
from benchmarks.accuracy.trials import Forest, Trial
from benchmarks.common import REAL_DATA
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.models.fit import Fit
from standtable.study.stand_keys import Stands

_POLYGONS, _FURTHER_SETS, _LEAVE_M2_HA = 30, 4, 20
_SPECIES, _QUADRAT_HA, _BLOCKS = 14, 0.04, ((5, 4), (5, 8), (10, 8))
COVERED = Goal(low=88)
_VOLUME = "0.45 * pi * (dbh / 200)^2 * (1.3 + (dbh / (1.5 + 0.15 * dbh))^2)"
_PRODUCTS = {
    "spruce logs": {"species": ["Fichte"], "min_dbh_cm": 33, "price": {"volume_m3": 90}},
    "fir logs": {"species": ["Tanne"], "min_dbh_cm": 33, "price": {"volume_m3": 75}},
    "beech logs": {"species": ["Buche"], "min_dbh_cm": 40, "price": {"volume_m3": 70}},
    "pulp": {"max_dbh_cm": 33, "price": {"volume_m3": 30}},
}
_TAKE = [{"species": ["Fichte"], "min_dbh_cm": 45, "share": 0.6}, {"max_dbh_cm": 25, "share": 0.3}]


def _sale_polygons(forest: shapely.Geometry, seed: int) -> gpd.GeoSeries:
    """Rectangles of 0.5 to 3 ha, at any angle, that lie within the census."""
    random, found = np.random.default_rng(seed), []
    for area_m2 in np.geomspace(5_000, 30_000, _POLYGONS):
        shape = None
        while not (shape and forest.contains(shape)):
            half = np.sqrt(area_m2 * random.uniform(1, 3) ** np.array([1, -1])) / 2
            centre = random.uniform(*np.reshape(forest.bounds, (2, 2)))
            shape = affinity.rotate(
                shapely.box(*centre - half, *centre + half), random.uniform(0, 180)
            )
        found.append(shape)
    return gpd.GeoSeries(found)


def _held(stems: pd.DataFrame, rule: dict) -> pd.Series:
    sized = stems["dbh_cm"].between(
        rule.get("min_dbh_cm", 0), rule.get("max_dbh_cm", np.inf), "left"
    )
    return sized & stems["species"].isin(rule.get("species", stems["species"]))


def _census_stems(least_cm: float) -> pd.DataFrame:
    stems = pd.read_csv(REAL_DATA / "traunstein/stems.csv").query(f"dbh_cm >= {least_cm}")
    dbh_cm, area_m2 = stems["dbh_cm"], stem_basal_area_m2(stems["dbh_cm"])
    volume = 0.45 * area_m2 * (1.3 + (dbh_cm / (1.5 + 0.15 * dbh_cm)) ** 2)
    prices = sum(_held(stems, own) * own["price"]["volume_m3"] for own in _PRODUCTS.values())
    taken = np.select([_held(stems, rule) for rule in _TAKE], [rule["share"] for rule in _TAKE])
    return stems.assign(
        area_m2=area_m2, volume=volume, value=prices * volume, taken=taken
    ).sort_values("dbh_cm")


def judged(name: str, ours: xr.DataArray, truth: NDArray, goal: Goal | None) -> Iterator[Row]:
    mean, lower, upper = ours.isel(stand=slice(-1)).values.T[[0, 2, 3]]
    yield Row(
        f"{name}: inside, %", {MODEL: 100 * np.mean((lower <= truth) & (truth <= upper))}, goal
    )
    yield Row(
        f"{name}: RMSE, %", {MODEL: 100 * np.sqrt(np.mean((mean - truth) ** 2)) / truth.mean()}
    )
    yield Row(f"{name}: half the interval, %", {MODEL: 50 * np.mean(upper - lower) / truth.mean()})


def _appraised(forest: Forest, fit: Fit, shapes: gpd.GeoSeries) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as scratch:
        path, table = (
            Path(scratch) / "sales.gpkg",
            shapes.set_crs(forest.study.crs).to_frame("geometry"),
        )
        table.assign(sale=shapes.index).to_file(path)
        study = forest.study.model_copy(update={"stands": Stands(path=path, id="sale")})
        return replace(forest, study=study).stands(fit).sel(total_group="all")


def _sales(forest: Forest, fit: Fit, stems: pd.DataFrame, shapes: gpd.GeoSeries) -> Iterator[Row]:
    data = _appraised(forest, fit, shapes)
    inside = shapely.contains_xy(shapes.to_numpy()[:, None], stems["x"], stems["y"])
    per_ha = inside / shapes.area.to_numpy()[:, None] * 10_000
    yield from judged("Value", data["value_per_ha"], per_ha @ stems["value"], COVERED)
    for name, product in _PRODUCTS.items():
        ours = data["products"].sel(product=name, amount="volume_m3")
        truth = per_ha @ (stems["volume"] * _held(stems, product))
        yield from judged(name.capitalize(), ours, truth, COVERED)
    for part, share in (("removed", stems["taken"]), ("left", 1 - stems["taken"])):
        ours = data["cuts"].sel(cut="thinning", part=part, cut_quantity="volume_m3")
        yield from judged(f"Thinning, {part}", ours, per_ha @ (stems["volume"] * share), COVERED)


def traunstein_sale(trial: Trial) -> Iterator[Row]:
    folder = REAL_DATA / "traunstein"
    stands = gpd.read_file(folder / "stands.gpkg").sort_values("stand")
    cuts = {"thinning": {"take": _TAKE}, "from below": {"leave_m2_ha": _LEAVE_M2_HA}}
    keys = {
        "equations": {"volume_m3": {"formula": _VOLUME}},
        "products": _PRODUCTS,
        "cuts": {name: cut | {"path": str(folder / "stands.gpkg")} for name, cut in cuts.items()},
    }
    for sample in trial.samples:
        forest = trial.open(
            folder / "config.yaml", holdout={"column": f"unsampled_{sample}"}, **keys
        )
        fit = forest.fit(~forest.inventory["holdout"].values)
        stems = _census_stems(forest.study.classes.bounds_cm[0])
        yield from _sales(forest, fit, stems, _sale_polygons(stands.union_all(), sample))
        # Thirty polygons that overlap are few independent cases.
        for seed in 100 + 10 * sample + np.arange(_FURTHER_SETS):
            for row in _sales(forest, fit, stems, _sale_polygons(stands.union_all(), seed)):
                yield row._replace(measure=f"Further polygons: {row.measure}")

        # A basal area is left in each stand, so this cut is judged on the stands themselves.
        ours = forest.stands(fit)["cuts"].sel(cut="from below", part="removed", total_group="all")
        inside = shapely.contains_xy(stands.geometry.to_numpy()[:, None], stems["x"], stems["y"])
        per_ha = inside / stands.area.to_numpy()[:, None] * 10_000
        larger = np.cumsum((per_ha * stems["area_m2"].to_numpy())[:, ::-1], axis=1)[:, ::-1]
        truth = (per_ha * (larger > _LEAVE_M2_HA)) @ stems["value"]
        ours = ours.sel(cut_quantity="value", stand=[*stands["stand"], "all"])
        yield from judged(f"Value cut from below to {_LEAVE_M2_HA} m²/ha", ours, truth, COVERED)


def scbi_sale(trial: Trial) -> Iterator[Row]:
    """The basal area of the commonest species within one group, in blocks of three sizes."""
    folder = REAL_DATA / "scbi"
    quadrats = pd.read_csv(folder / "quadrats.csv", index_col="quadrat")
    stems = pd.read_csv(folder / "census.csv").query("species != 'litu' and dbh_mm >= 127")
    species = stems["species"].value_counts().index[:_SPECIES]
    forest = trial.open(
        folder / "config.yaml",
        products={name: {"species": [name]} for name in species},
        holdout={"column": None, "fraction": None, "folds": 2},
    )
    fit = forest.fit(np.ones(forest.inventory.sizes["plot"], bool))
    stems["m2"] = stem_basal_area_m2(stems["dbh_mm"] / 10)
    per_ha = stems.pivot_table("m2", "quadrat", "species", "sum")[species] / _QUADRAT_HA
    per_ha = per_ha.reindex(quadrats.index).fillna(0)
    column, row = np.array(np.divmod(quadrats.index, 100)) - 1
    for across, up in _BLOCKS:
        block = np.unique([column // across, row // up], axis=1, return_inverse=True)[1]
        centres = shapely.multipoints(
            quadrats[["x", "y"]].to_numpy()[np.argsort(block)], indices=np.sort(block)
        )
        shapes = gpd.GeoSeries(centres).convex_hull.buffer(10, join_style="mitre")
        ours = _appraised(forest, fit, shapes)["products"].sel(amount=BASAL_AREA)
        for name, truth in per_ha.groupby(block).mean().items():
            label = f"Blocks of {across * up * _QUADRAT_HA:g} ha"
            yield next(judged(label, ours.sel(product=name), truth.to_numpy(), COVERED))


STUDIES = {"traunstein-sale": traunstein_sale, "scbi-sale": scbi_sale}
