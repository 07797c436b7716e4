"""Forests of sixteen stands, simulated stem by stem, whose plots miss or misrepresent some."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import yaml
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

KINDS = (
    "young",
    "tall",
    "pure",
    "stratified",
    "mixed",
    "harvest",
    "blank",
    "mask",
    "open",
    "dense",
)
_CRS, _ORIGIN_M = "EPSG:26919", np.array([500_000, 5_000_000])
_SIDE_M, _ACROSS, _PLOT_M = 160, 4, 20
_STANDS, _STAND_HA, _WIDTH_M = _ACROSS**2, _SIDE_M**2 / 10_000, _SIDE_M * _ACROSS
_NAMES = np.array([f"S{number + 1:02}" for number in range(_STANDS)])
_CORNERS_M = _SIDE_M * np.array([(n % _ACROSS, n // _ACROSS) for n in range(_STANDS)])
_LEAST_CM, _SAWLOG_CM, _FLIGHT, _LATER = 10, 35, 2015, 2022


def write_forest(kind: str, seed: int, folder: Path) -> None:
    """`config.yaml` and its inputs, `truth.csv`, and for a harvest `truth_change.csv`.

    Odd seeds have a canopy of 1 m pixels, which shows crowns, and even ones of 2 m.
    """
    random = np.random.default_rng([KINDS.index(kind), seed])
    diameters_cm, conifer = random.uniform(17, 46, _STANDS), random.uniform(0.1, 0.9, _STANDS)
    plots, odd = np.full(_STANDS, 3), random.permutation(_STANDS)
    if kind == "young":
        diameters_cm[odd[:4]], plots[:], plots[odd[:4]] = random.uniform(3, 6, 4), 4, 0
    elif kind == "tall":
        diameters_cm = random.uniform(18, 25, _STANDS)
        diameters_cm[odd[:2]], plots[odd[:2]] = random.uniform(48, 62, 2), 0
    elif kind in ("pure", "stratified"):
        conifer = (odd % 2).astype(float)
        plots = plots if kind == "pure" else np.where(conifer, 5, 1)
    elif kind in ("open", "dense"):
        plots[:], plots[odd[:4]] = 4, 0
    stems, keys = _stems(random, diameters_cm, conifer), _keys(kind)
    if kind in ("open", "dense"):
        unsampled, sampled = (0.2, 1) if kind == "open" else (1, 0.5)
        left = np.where(stems["stand"].isin(odd[:4]), unsampled, sampled)
        stems = stems[random.random(len(stems)) < left]
    areas_ha = np.full(_STANDS, _STAND_HA)
    if kind == "mask":
        stems, areas_ha = _open_land(random, stems, folder)
    else:
        _write_canopy(random, stems, 1 if seed % 2 else 2, folder / "chm.tif")
    visits = {_FLIGHT: stems}
    if kind == "harvest":
        visits[_LATER] = _grown(random, stems[~stems["stand"].isin(odd[:2])])
    _write_plots(random, visits, plots + (kind == "mask"), kind == "blank", folder)
    truths = [_truth(own, areas_ha) for own in visits.values()]
    truths[-1].to_csv(folder / "truth.csv")
    if kind == "harvest":
        (truths[1] - truths[0]).to_csv(folder / "truth_change.csv")
    outlines = shapely.box(*(_ORIGIN_M + _CORNERS_M).T, *(_ORIGIN_M + _CORNERS_M + _SIDE_M).T)
    stands = gpd.GeoDataFrame({"stand": _NAMES}, geometry=outlines, crs=_CRS)
    stands.to_file(folder / "stands.geojson")
    (folder / "config.yaml").write_text(yaml.safe_dump(keys, sort_keys=False))


def _keys(kind: str) -> dict[str, Any]:
    keys: dict[str, Any] = {
        "crs": _CRS,
        "plots": {"path": "plots.csv", "area_ha": _PLOT_M**2 / 10_000},
        "trees": {"path": "trees.csv", "values": ["saw" if kind == "blank" else "vol"]},
        "groups": {"conifer": ["spruce"], "broadleaf": "rest"},
        "classes": {"bounds_cm": [_LEAST_CM, 15, 20, 27, _SAWLOG_CM, 45]},
        "stands": {"path": "stands.geojson", "id": "stand"},
    }
    if kind == "mask":
        return keys | {"maps": {"mask": "forest.geojson", "cell_m": _PLOT_M}}
    keys["rasters"] = {"canopy": {"path": "chm.tif", "canopy_height": True}}
    if kind == "pure":
        keys["trees"]["values"].append("saw")
    if kind == "harvest":
        keys["plots"]["year"], keys["rasters"]["canopy"]["year"] = "year", _FLIGHT
        keys |= {"change": {"from": _FLIGHT, "to": _LATER}, "maps": {"year": _LATER}}
    return keys


def _stems(random: Generator, diameters_cm: NDArray, conifer: NDArray) -> pd.DataFrame:
    """Basal area rises with the mean diameter, and is patchy within a stand."""
    basal_area = 7.5 * diameters_cm**0.45 * random.lognormal(0, 0.1, _STANDS)
    per_ha = np.minimum(basal_area / (np.pi / 40_000 * diameters_cm**2), 2500)
    stand = np.repeat(np.arange(_STANDS), random.poisson(1.5 * per_ha * _STAND_HA))
    at_m = _CORNERS_M[stand] + random.uniform(0, _SIDE_M, (len(stand), 2))
    density = 1 + 0.12 * _smooth_field(random, 25)[tuple(at_m.astype(int).T)]
    stems = pd.DataFrame({"stand": stand, "x": at_m[:, 0], "y": at_m[:, 1]})
    stems["species"] = np.where(random.random(len(stand)) < conifer[stand], "spruce", "beech")
    stems["dbh"] = diameters_cm[stand] * random.lognormal(-0.07, 0.26, len(stand))
    stems["site"] = random.lognormal(0, 0.04, _STANDS)[stand] * random.lognormal(
        0, 0.05, len(stand)
    )
    return _measured(stems[random.random(len(stand)) < density / 1.5])


def _smooth_field(random: Generator, range_m: float) -> NDArray:
    field = gaussian_filter(random.standard_normal((_WIDTH_M, _WIDTH_M)), range_m, mode="wrap")
    return (field - field.mean()) / field.std()


def _measured(stems: pd.DataFrame) -> pd.DataFrame:
    dbh = stems["dbh"].round(1)
    height_m = 1.3 + stems["site"] * (dbh / (1.4 + 0.15 * dbh)) ** 2
    volume = 0.45 * np.pi / 40_000 * dbh**2 * height_m
    return stems.assign(dbh=dbh, h=height_m, vol=volume, saw=0.8 * volume * (dbh >= _SAWLOG_CM))


def _grown(random: Generator, stems: pd.DataFrame) -> pd.DataFrame:
    years, stems = _LATER - _FLIGHT, stems[random.random(len(stems)) > 0.04]
    return _measured(stems.assign(dbh=stems["dbh"] + years * random.gamma(6, 0.04, len(stems))))


def _open_land(
    random: Generator, stems: pd.DataFrame, folder: Path
) -> tuple[pd.DataFrame, NDArray]:
    """A third of the land, in whole squares of a plot's size."""
    field = _smooth_field(random, 15)[::_PLOT_M, ::_PLOT_M]
    wooded = field > np.quantile(field, 1 / 3)
    corners_m = _ORIGIN_M + _PLOT_M * np.argwhere(wooded)
    forest = shapely.union_all(shapely.box(*corners_m.T, *(corners_m + _PLOT_M).T))
    gpd.GeoSeries([forest], crs=_CRS).to_file(folder / "forest.geojson")
    by_stand = wooded.reshape(_ACROSS, -1, _ACROSS, _SIDE_M // _PLOT_M).mean(axis=(1, 3)).T.ravel()
    return stems[
        wooded[tuple((stems[["x", "y"]] // _PLOT_M).astype(int).T.values)]
    ], by_stand * _STAND_HA


def _write_canopy(random: Generator, stems: pd.DataFrame, pixel_m: int, path: Path) -> None:
    """Each crown is a paraboloid."""
    size, heights_m = _WIDTH_M // pixel_m, stems["h"].to_numpy()
    canopy, radii_m = np.zeros((size, size), np.float32), 0.7 + 0.08 * stems["dbh"].to_numpy()
    at = stems[["x", "y"]].to_numpy() / pixel_m + random.normal(0, 0.5 / pixel_m, (len(stems), 2))
    reach = int(radii_m.max() / pixel_m) + 1
    for step in np.ndindex(2 * reach + 1, 2 * reach + 1):
        pixel = np.clip(at.astype(int) + step - reach, 0, size - 1)
        out = ((pixel + 0.5 - at) ** 2).sum(axis=1) * (pixel_m / radii_m) ** 2
        under = out < 1
        np.maximum.at(canopy, tuple(pixel[under].T), (heights_m * (1 - 0.35 * out))[under])
    corner = rasterio.Affine(pixel_m, 0, _ORIGIN_M[0], 0, -pixel_m, _ORIGIN_M[1] + _WIDTH_M)
    with rasterio.open(path, "w", "GTiff", size, size, 1, _CRS, corner, "float32") as raster:
        raster.write(canopy.T[::-1], 1)


def _write_plots(
    random: Generator, visits: dict[int, pd.DataFrame], counts: NDArray, blank: bool, folder: Path
) -> None:
    squares = _SIDE_M // _PLOT_M
    chosen = [
        corner // _PLOT_M + divmod(square, squares)
        for corner, count in zip(_CORNERS_M, counts, strict=True)
        for square in random.choice(squares**2, count, replace=False)
    ]
    plots = pd.DataFrame(chosen, columns=["column", "row"]).rename_axis("plot_id").reset_index()
    plots[["x", "y"]] = _ORIGIN_M + (plots[["column", "row"]].to_numpy() + 0.5) * _PLOT_M
    stems = pd.concat(own.assign(year=year) for year, own in visits.items())
    stems = stems.assign(column=stems.pop("x") // _PLOT_M, row=stems.pop("y") // _PLOT_M)
    trees = stems[stems["dbh"] >= _LEAST_CM].merge(plots)
    trees["saw"] = trees["saw"].where(trees["saw"] > 0) if blank else trees["saw"]
    year = ["year"] if len(visits) > 1 else []
    plots = plots.merge(pd.Series(list(visits), name="year"), how="cross")
    plots[["plot_id", "x", "y", *year]].to_csv(folder / "plots.csv", index=False)
    columns = ["plot_id", "species", "dbh", "vol", "saw", *year]
    trees[columns].round(3).to_csv(folder / "trees.csv", index=False)


def _truth(stems: pd.DataFrame, areas_ha: NDArray) -> pd.DataFrame:
    """Per hectare of forest."""
    stems = stems[stems["dbh"] >= _LEAST_CM]
    basal_area = np.pi / 40_000 * stems["dbh"] ** 2
    amounts = stems[["stand", "vol", "saw"]].assign(
        trees_per_ha=1,
        basal_area_m2_ha=basal_area,
        conifer_basal_area=basal_area * (stems["species"] == "spruce"),
    )
    sums = amounts.groupby("stand").sum().reindex(range(_STANDS), fill_value=0).set_axis(_NAMES)
    sums.loc["all"] = sums.sum()
    return sums.div([*areas_ha, areas_ha.sum()], axis=0).rename_axis("stand")
