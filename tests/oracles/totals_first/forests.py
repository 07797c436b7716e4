"""Small made-up inventories, stem by stem, in which the trees grow with one covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from standtable.covariates.crowns.kinds import KIND_COUNT, kind_shares
from standtable.models.design import build_design
from standtable.study.model_keys import Model, Priors


def made_up_forest(
    random: np.random.Generator,
    plots: int = 14,
    groups: int = 2,
    classes: int = 5,
    years: tuple[int, ...] = (),
    prism: bool = False,
    treeless: int = 0,
    flight_noise_m: float = 0,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The inventory, with a volume for each stem, and the covariates `height`, `wet` and `unit`."""
    places, height = random.uniform(0, 60 * plots**0.5, (plots, 2)), random.uniform(8, 30, plots)
    area_ha, visits = random.choice([0.03, 0.05], plots), max(len(years), 1)
    bounds = np.append(10 + 50 / classes * np.arange(classes), np.inf)
    plot = np.repeat(np.arange(plots), random.poisson(area_ha * 400) + 1)
    plot = plot[plot >= treeless]
    dbh_cm = 10 + random.gamma(2, height[plot] / 2.5)
    group = random.binomial(groups - 1, 0.2 + 0.6 * places[plot, 0] / places.max())
    # Later visits find the same stems, a little thicker, less those that died.
    visit, stem = np.nonzero(np.arange(visits)[:, None] < random.geometric(0.08, len(plot)))
    row, group, dbh_cm = plot[stem] * visits + visit, group[stem], dbh_cm[stem] + 1.5 * visit
    size, of_plot = (
        np.searchsorted(bounds, dbh_cm, "right") - 1,
        np.repeat(np.arange(plots), visits),
    )
    count = np.zeros((plots * visits, groups, classes), int)
    np.add.at(count, (row, group, size), 1)
    by_class = ((bounds[:-1] + 25 / classes) / 25) ** 2 if prism else np.ones(classes)
    exposure = np.broadcast_to(area_ha[of_plot, None, None] * by_class, count.shape).copy()
    labels = [
        f"P{own}" + (f" ({year})" if year else "") for own in range(plots) for year in years or [0]
    ]
    cells = "plot", "group", "dbh_class"
    inventory = xr.Dataset(
        {
            "count": (cells, count),
            "exposure_ha": (cells, exposure),
            "area_ha": ("plot", area_ha[of_plot]),
            "easting_m": ("plot", places[of_plot, 0]),
            "northing_m": ("plot", places[of_plot, 1]),
            "stem_plot": ("stem", np.array(labels, object)[row]),
            "stem_group": ("stem", group),
            "stem_class": ("stem", size),
            "stem_species": ("stem", group.astype(str)),
            "stem_dbh_cm": ("stem", dbh_cm),
            "stem_count": ("stem", np.ones(len(row), int)),
            "stem_trees_per_ha": ("stem", 1 / exposure[row, group, size]),
            "stem_value": (("stem", "value"), (3.5e-5 * dbh_cm**2 * height[of_plot[row]])[:, None]),
        },
        coords={
            "plot": labels,
            "group": [f"g{own}" for own in range(groups)],
            "dbh_class": [f"c{own}" for own in range(classes)],
            "dbh_min_cm": ("dbh_class", bounds[:-1]),
            "dbh_max_cm": ("dbh_class", bounds[1:]),
            "value": ["volume_m3"],
        },
        attrs={"class_width_cm": 50 / classes, "crs": "EPSG:26919", "metres_per_unit": 1.0},
    )
    if years:
        inventory["plot_id"] = "plot", [f"P{own}" for own in of_plot]
        inventory["year"] = "plot", np.tile(np.array(years, float), plots)
    height[:treeless] = 0
    columns = {
        "height": height,
        "wet": random.random(plots),
        "unit": random.choice([*"abc"], plots),
    }
    covariates = {name: ("plot", own[of_plot], {"source": name}) for name, own in columns.items()}
    if flight_noise_m:
        covariates["height"][1][:] += random.normal(0, flight_noise_m, len(of_plot))
    return inventory, xr.Dataset(covariates, coords={"plot": labels})


def recounted(inventory: xr.Dataset) -> xr.Dataset:
    """After its stems were changed."""
    count = np.zeros(inventory["count"].shape, int)
    plot = inventory["plot"].to_index().get_indexer(inventory["stem_plot"].values)
    np.add.at(count, (plot, inventory["stem_group"], inventory["stem_class"]), 1)
    return inventory.assign(count=inventory["count"].copy(data=count))


def per_hectare(inventory: xr.Dataset) -> pd.DataFrame:
    """Each visit's basal area, stems and volume."""
    stem_m2, volume = (
        np.pi * (inventory["stem_dbh_cm"].values / 200) ** 2,
        inventory["stem_value"].values[:, 0],
    )
    stems = pd.DataFrame({"basal_area": stem_m2, "stems": 1.0, "volume": volume})
    stems = stems.mul(inventory["stem_trees_per_ha"].values, axis=0)
    return (
        stems.groupby(inventory["stem_plot"].values)
        .sum()
        .reindex(inventory["plot"].values, fill_value=0)
    )


def with_crowns(inventory: xr.Dataset, covariates: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The canopy shows each stem over 20 cm as a crown, of a size that is somewhat wrong."""
    random, stems = np.random.default_rng(0), inventory.isel(stem=inventory["stem_dbh_cm"] > 20)
    height_m = stems["stem_dbh_cm"].values * random.lognormal(-0.3, 0.15, stems.sizes["stem"])
    kinds, shares = kind_shares(
        {
            "height_m": height_m,
            "area_m2": height_m,
            "surroundings": np.full(len(height_m), 0.8),
            "sharpness_m": 0.4 + 0.7 * (stems["stem_group"].values == 0),
        }
    )
    crowns = np.zeros((inventory.sizes["plot"], KIND_COUNT))
    plot = inventory["plot"].to_index().get_indexer(stems["stem_plot"].values)
    np.add.at(crowns, (plot[:, None], kinds), shares * stems["stem_trees_per_ha"].values[:, None])
    return inventory, covariates.assign(
        crowns=(("plot", "crown_kind"), crowns, {"surface": "height"})
    )


def with_sawlogs(inventory: xr.Dataset, least_cm: float) -> xr.Dataset:
    """Its value is 0 on smaller stems, and so on some whole plots."""
    return inventory.assign(
        stem_value=inventory["stem_value"] * (inventory["stem_dbh_cm"] >= least_cm)
    )


def quarters(inventory: xr.Dataset) -> list[shapely.Polygon]:
    """Four square stands that cover the plots."""
    side_m = 30 * len(np.unique(inventory["easting_m"])) ** 0.5
    corners = side_m * np.indices((2, 2)).reshape(2, -1)
    return list(shapely.box(*corners, *corners + side_m))


def design_of(
    inventory: xr.Dataset,
    values: xr.Dataset | None,
    flight_year: float | None = None,
    stands_m: Sequence[shapely.Polygon] = (),
    priors: Priors | None = None,
    **options: Any,
) -> xr.Dataset:
    given = "m", Model(form="totals_first", **options), priors or Priors(), inventory, values
    every = np.ones(inventory.sizes["plot"], bool)
    return build_design(*given, every, flight_year=flight_year, stands_m=stands_m)


def full_design(
    random: np.random.Generator, priors: Priors | None = None, **forest: Any
) -> xr.Dataset:
    """With stands, crowns, and a value that some plots lack."""
    inventory, covariates = with_crowns(*made_up_forest(random, **forest))
    return design_of(with_sawlogs(inventory, 45), covariates, 2006, quarters(inventory), priors)


def pure_forest(**forest: Any) -> xr.Dataset:
    """A design whose four stands each have one of three groups."""
    inventory, _ = made_up_forest(np.random.default_rng(2), groups=3, classes=4, **forest)
    stand = design_of(inventory, None, stands_m=quarters(inventory))["plot_stand"]
    inventory["stem_group"][:] = stand.sel(plot=inventory["stem_plot"]).values % 3
    return design_of(recounted(inventory), None, stands_m=quarters(inventory), spatial=False)
