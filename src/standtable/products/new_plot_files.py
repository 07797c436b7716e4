"""The new plots as the crew takes them: a table, a GIS layer, and waypoints."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from standtable.files.atomic import replacing
from standtable.files.crs import is_local, transform
from standtable.files.output_tables import write_table
from standtable.inventory.estimates import ALL


def write_new_plots(folder: Path, chosen: xr.Dataset) -> None:
    """A local grid has no longitude or latitude, and so no waypoints."""
    crs, x, y = chosen.attrs["crs"], chosen["x"].values, chosen["y"].values
    nowhere = np.full((2, len(x)), np.nan)
    longitude, latitude = nowhere if is_local(crs) else transform(x, y, crs, "EPSG:4326")
    table = pd.DataFrame(
        {
            "rank": chosen["rank"].values,
            "x": x,
            "y": y,
            "longitude": longitude,
            "latitude": latitude,
            "stand": chosen["stand"].values,
            "expected_error_percent": chosen["expected_error_percent"].sel(plots=chosen["rank"]),
        }
    )
    write_table(folder / "plots.csv", table)
    write_table(folder / "curve.csv", chosen.drop_dims("rank").to_dataframe().reset_index())
    with replacing(folder / "plots.gpkg") as partial:
        points = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(x, y), crs=crs)
        # Older QGIS warns about later versions.
        points.to_file(partial, layer="new_plots", dataset_options={"VERSION": "1.2"})
    if not is_local(crs):
        # Receivers sort their waypoints by name, and some cut it short.
        columns = {
            "name": [f"N{rank:0{len(str(len(x)))}}" for rank in table["rank"]],
            "desc": ["" if stand in ("", ALL) else f"Stand {stand}" for stand in table["stand"]],
        }
        points = gpd.points_from_xy(longitude, latitude, crs="EPSG:4326")
        with replacing(folder / "plots.gpx") as partial:
            gpd.GeoDataFrame(columns, geometry=points).to_file(partial, "GPX", layer="waypoints")
