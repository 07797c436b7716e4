"""The files of the region's benchmark, against the truth that it keeps."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import standtable
from benchmarks.region.inputs import Size, write_region


@pytest.mark.filterwarnings("ignore:.*plots without trees")
def test_the_plots_of_each_stand_find_its_truth(tmp_path):
    write_region(tmp_path, Size(plots=400, cells=1600, stands=3, pixel_m=5, seed=2))
    plots = standtable.tally(standtable.load_study(tmp_path / "study.yaml"))
    trees = (plots["count"] / plots["exposure_ha"]).sum(["group", "dbh_class"]).values
    places = gpd.points_from_xy(plots["easting_m"], plots["northing_m"])
    truth = pd.read_csv(tmp_path / "truth.csv", index_col=["group", "quantity", "stand"])["true"]
    stands = gpd.read_file(tmp_path / "stands.gpkg").set_index("stand").geometry
    for name, shape in [*stands.items(), ("all", stands.union_all())]:
        own = trees[places.within(shape)]
        error = own.std() / np.sqrt(len(own))
        assert own.mean() == pytest.approx(truth["all", "trees_per_ha", name], abs=3 * error)
