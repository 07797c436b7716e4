"""The stands' files, read back as their users would."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from awkward_stands import ACRE_HA, NAMES, awkward_forest
from standtable.files.netcdf import open_dataset, write_dataset
from standtable.files.output_tables import read_output_table
from standtable.products.stand_files import long_tables, write_geopackage, write_stand_tables


def test_the_csv_files_have_the_promised_columns_and_agree(tmp_path):
    write_stand_tables(tmp_path, awkward_forest()[1].data, "us")
    tables, totals, stock = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("tables", "totals", "stock_totals")
    )
    interval = ["mean", "median", "lower", "upper"]
    promised = ["stand", "area_ha", "covered_share", "group", "dbh_min_cm", "dbh_max_cm"]
    assert list(tables)[:10] == promised + interval
    assert list(totals)[:7] == ["stand", "group", "quantity", *interval]
    rows = tables[tables["stand"] == "'=1+1"]
    assert list(rows["dbh_max_cm"].isna()) == [False, False, True] * 2
    own = totals[(totals["stand"] == "'=1+1") & (totals["group"] == "all")].set_index("quantity")
    trees, basal_area = own.loc["trees_per_ha"], own.loc["basal_area_m2_ha"]
    assert trees["mean"] == pytest.approx(rows["mean"].sum())
    assert basal_area["mean"] == pytest.approx(rows["mean_basal_area_m2_ha"].sum())
    assert trees["total_upper"] == pytest.approx(trees["upper"] * 0.5)
    assert rows["mean_per_acre"].sum() == pytest.approx(trees["mean"] * ACRE_HA)
    assert basal_area["lower_us"] == pytest.approx(basal_area["lower"] * 4.356)
    assert basal_area["total_mean_us"] == pytest.approx(basal_area["mean"] * 0.5 * 10.763910417)
    assert own.loc["qmd_cm", "mean_us"] == pytest.approx(own.loc["qmd_cm", "mean"] / 2.54)
    assert np.isnan(own.loc["qmd_cm", "total_mean"])
    assert stock["total_mean"][2] == pytest.approx(trees["mean"] * 2 * 0.5)
    assert tables[tables["stand"] == "away"][interval].isna().all(axis=None)
    assert (tables[tables["stand"] == "lake"][interval] == 0).all(axis=None)


def test_the_geopackage_holds_the_same_figures(tmp_path):
    data, shapes = awkward_forest()[1].data, awkward_forest()[1].polygons.geometry
    means = long_tables(data)["tables"].query("stand == '=1+1'")["mean"].to_numpy().reshape(2, 3)
    write_geopackage(tmp_path / "stands.gpkg", data, shapes, "metric")
    assert list(gpd.list_layers(tmp_path / "stands.gpkg")["name"]) == [
        "stands",
        "roll_ups",
        "mapped_area",
    ]
    stands = gpd.read_file(tmp_path / "stands.gpkg", layer="stands")
    assert list(stands["stand"]) == NAMES and stands.crs.to_epsg() == 26919
    assert stands["trees_per_ha_mean_oak"][0] == pytest.approx(means[1].sum())
    np.testing.assert_array_equal(stands["probability_dense"], [1, 1, 1, 0, np.nan])


def test_many_stands_are_written_in_batches_to_the_same_rows(tmp_path):
    data = awkward_forest()[1].data.isel(stand=np.arange(450) % 4)
    data = data.assign_coords(stand=[f"={number}" for number in range(450)])
    write_dataset(tmp_path / "stands.nc", data)
    with open_dataset(tmp_path / "stands.nc") as opened:
        write_stand_tables(tmp_path, opened, "metric")
    found = read_output_table(tmp_path / "totals.csv", ("stand",))
    expected = long_tables(data)["totals"]
    assert list(found["stand"]) == list(expected["stand"])
    np.testing.assert_allclose(found["upper"], expected["upper"], rtol=1e-9)
