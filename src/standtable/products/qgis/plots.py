"""The plots as points, with what was tallied on them."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import xarray as xr

from standtable.evaluation.long_form import plot_keys
from standtable.files.atomic import replacing
from standtable.files.crs import transform
from standtable.files.units import UNITS
from standtable.inventory.estimates import plot_totals
from standtable.prediction.stands.areas import ALL
from standtable.products.stand_files import US_QUANTITIES

FITTED, HELD_OUT = "fitted", "held out"


def write_plots(path: Path, inventory: xr.Dataset, units: str, crs: str) -> None:
    columns = plot_keys(inventory) | {"use": np.where(inventory["holdout"], HELD_OUT, FITTED)}
    totals = plot_totals(inventory).sel(total_group=ALL)
    for name in totals["quantity"].values:
        columns[name] = totals.sel(quantity=name).values
        if units == "us":
            columns[US_QUANTITIES[name]] = columns[name] * UNITS[units].of(name).factor
    x, y = (inventory[v] / inventory.attrs["metres_per_unit"] for v in ("easting_m", "northing_m"))
    points = gpd.points_from_xy(*transform(x.values, y.values, inventory.attrs["crs"], crs))
    frame = gpd.GeoDataFrame(columns, geometry=points, crs=crs)
    with replacing(path) as partial:
        # Older QGIS warns about later versions.
        frame.to_file(partial, layer="plots", dataset_options={"VERSION": "1.2"})
