"""The region as a user's files, and the truth about its stands."""

import math
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
import yaml
from numpy.typing import NDArray
from scipy.spatial import KDTree

from benchmarks.region.forest import SMALLEST_CM, SPECIES, Trees, grow, paint_crowns

CELL_M = 25
LOGS = "logs_m2_ha"  # Each species has a product of its own name.
_CRS, _CORNER = "EPSG:26919", np.array([500_000, 5_000_000])
_PLOT_HA = 0.04
_PLOT_RADIUS_M = math.sqrt(_PLOT_HA * 10_000 / math.pi)
_FIRST_CLASS_CM = 12.7  # A study's default
_LOGS_CM = 30


class Size(NamedTuple):
    plots: int
    cells: int
    stands: int
    pixel_m: float
    seed: int

    @property
    def across(self) -> int:
        return round(math.sqrt(self.cells))


def write_region(folder: Path, size: Size) -> None:
    """`study.yaml` comes last. Beside `stands.gpkg` are a tenth as many stands over a tenth of
    the region, `corner.gpkg`."""
    folder.mkdir(parents=True, exist_ok=True)
    random, side_m = np.random.default_rng(size.seed), size.across * CELL_M
    plots, few = _place_plots(size.plots, side_m, random), max(size.stands // 10, 2)
    seeds, stands = _draw_stands(size.stands, side_m, random)
    stands.to_file(folder / "stands.gpkg")
    corner_m = round(size.across / math.sqrt(10)) * CELL_M
    _draw_stands(few, corner_m, random)[1].to_file(folder / "corner.gpkg")

    canopy = np.zeros((math.ceil(side_m / size.pixel_m),) * 2, np.float32)
    tallies, truth = [], np.zeros((3, size.stands * len(SPECIES)))
    at_plots, in_stands = KDTree(plots), KDTree(seeds)
    for trees in grow(side_m, random):
        paint_crowns(canopy, size.pixel_m, trees)
        trees = Trees(*(own[trees.dbh_cm >= SMALLEST_CM] for own in trees))
        tallies.append(_tally(trees, at_plots))
        place = in_stands.query(trees.place_m)[1] * len(SPECIES) + trees.species
        counted, stem_m2 = trees.dbh_cm >= _FIRST_CLASS_CM, np.pi * (trees.dbh_cm / 200) ** 2
        amounts = 1, stem_m2, stem_m2 * (trees.dbh_cm >= _LOGS_CM)
        for total, amount in zip(truth, amounts, strict=True):
            total += np.bincount(place, counted * amount, len(total))

    _write_canopy(folder / "canopy.tif", canopy, size.pixel_m)
    _write_truth(folder / "truth.csv", stands, truth.reshape(3, size.stands, -1))
    pd.concat(tallies).sort_values("plot_id").to_csv(folder / "trees.csv", index=False)
    listed = pd.DataFrame((plots + _CORNER).round(2), columns=["x", "y"])
    listed.to_csv(folder / "plots.csv", index_label="plot_id")
    study = {
        "name": "A simulated region",
        "crs": _CRS,
        "plots": {"path": "plots.csv", "area_ha": _PLOT_HA},
        "trees": {"path": "trees.csv", "dbh": "dbh_cm"},
        "groups": {name: [name] for name in SPECIES},
        "products": {name: {"groups": [name], "min_dbh_cm": _LOGS_CM} for name in SPECIES},
        "rasters": {"canopy": {"path": "canopy.tif", "canopy_height": True}},
        "stands": {"path": "stands.gpkg", "id": "stand", "group_by": ["district", "owner"]},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(study, sort_keys=False))


def _place_plots(count: int, side_m: float, random: np.random.Generator) -> NDArray[np.float64]:
    """One at random in each square of a lattice, as national inventories have them."""
    across = math.ceil(math.sqrt(count))
    squares = np.column_stack(np.divmod(np.sort(random.permutation(across**2)[:count]), across))
    step = side_m / across
    return squares * step + random.uniform(_PLOT_RADIUS_M, step - _PLOT_RADIUS_M, (count, 2))


def _draw_stands(
    count: int, side_m: float, random: np.random.Generator
) -> tuple[NDArray[np.float64], gpd.GeoDataFrame]:
    """Each stand is the ground nearest to its seed. Districts are compact, and owners scattered."""
    seeds, whole = random.uniform(0, side_m, (count, 2)), shapely.box(0, 0, side_m, side_m)
    cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=whole, ordered=True)
    shapes = gpd.GeoSeries(shapely.intersection(shapely.get_parts(cells), whole), crs=_CRS)
    columns = {
        "stand": [f"S{number}" for number in range(1, count + 1)],
        "district": (seeds * 4 // side_m).astype(int) @ (1, 4) + 1,
        "owner": random.choice(["state", "company", "family"], count),
    }
    return seeds, gpd.GeoDataFrame(columns, geometry=shapes.translate(*_CORNER))


def _tally(trees: Trees, plots: KDTree) -> pd.DataFrame:
    distance, plot = plots.query(trees.place_m, distance_upper_bound=_PLOT_RADIUS_M)
    on_plot = np.isfinite(distance)
    species = np.array(list(SPECIES))[trees.species[on_plot]]
    return pd.DataFrame(
        {"plot_id": plot[on_plot], "species": species, "dbh_cm": trees.dbh_cm[on_plot]}
    )


def _write_canopy(path: Path, canopy: NDArray[np.float32], pixel_m: float) -> None:
    north = _CORNER[1] + len(canopy) * pixel_m
    shape = {"width": len(canopy), "height": len(canopy), "count": 1, "dtype": "float32"}
    place = {"crs": _CRS, "transform": rasterio.Affine(pixel_m, 0, _CORNER[0], 0, -pixel_m, north)}
    with rasterio.open(path, "w", tiled=True, compress="lzw", **shape, **place) as image:
        image.write(canopy.round(1, out=canopy)[::-1], 1)
        image.units = ("m",)


def _write_truth(path: Path, stands: gpd.GeoDataFrame, amounts: NDArray[np.float64]) -> None:
    """With the names of `stands/totals.csv`. `amounts` is (quantity, stand, species)."""
    members = {name: [row] for row, name in enumerate(stands["stand"])}
    for column in ("district", "owner"):
        members |= {f"{column}={name}": own for name, own in stands.groupby(column).indices.items()}
    members["all"] = list(range(len(stands)))
    hectares = stands.area.to_numpy() / 10_000
    amounts = np.concatenate([amounts, amounts.sum(axis=2, keepdims=True)], axis=2)
    per_ha = [amounts[:, rows].sum(axis=1) / hectares[rows].sum() for rows in members.values()]
    names = list(members), ["trees_per_ha", "basal_area_m2_ha", LOGS], [*SPECIES, "all"]
    index = pd.MultiIndex.from_product(names, names=["stand", "quantity", "group"])
    pd.Series(np.ravel(per_ha), index, name="true").to_csv(path)
