"""A simulated forest's field sheets and management units, as the files that a user would keep."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from standtable.files.atomic import replacing, write_text
from standtable.files.output_tables import write_table
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.simulation.forest import Forest
from standtable.simulation.layout import CRS, NOTICE, PLOTS_FILE, TREES_FILE, UNITS_FILE

_FORM_FACTOR = 0.45


def write_cruise(folder: Path, forest: Forest, seed: int) -> None:
    site = forest.site
    names = np.array([f"P{number + 1:03}" for number in range(len(site.plots))])
    plots = {"plot_id": names, "x": site.plots[:, 0], "y": site.plots[:, 1]}
    write_table(folder / PLOTS_FILE, pd.DataFrame(plots | {"holdout": site.holdout.astype(int)}))

    distance, plot = KDTree(site.plots).query(
        forest.trees[["x", "y"]], distance_upper_bound=np.sqrt(site.plot_area_ha * 1e4 / np.pi)
    )
    tallied = np.isfinite(distance)
    trees = forest.trees[tallied].assign(plot_id=names[plot[tallied]])
    volume = _FORM_FACTOR * stem_basal_area_m2(trees.dbh_cm) * trees.height_m
    trees = trees.assign(volume_m3=volume.round(3)).sort_values(["plot_id", "x"])
    write_table(folder / TREES_FILE, trees[["plot_id", "species", "dbh_cm", "volume_m3"]])

    with replacing(folder / UNITS_FILE) as partial:
        gpd.GeoDataFrame(forest.units, crs=CRS).to_file(partial, layer="simulated_units")
    write_text(
        folder / NOTICE,
        f"Everything in this folder is simulated by standtable, from the seed {seed}.\n"
        "No tree, plot, management unit or LiDAR return here is real.\n",
    )
