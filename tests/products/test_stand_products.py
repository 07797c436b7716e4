"""The stands' files, read back as their users would."""

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from awkward_stands import ACRE_HA, NAMES, awkward_forest
from standtable.products.stand_files import long_tables, write_geopackage, write_stand_tables
from standtable.products.workbook import write_workbook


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


def test_the_geopackage_and_the_workbook_hold_the_same_figures(tmp_path):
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

    write_workbook(tmp_path / "stands.xlsx", data, "us", "=title")
    book = openpyxl.load_workbook(tmp_path / "stands.xlsx")
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    rows = list(book["Stand tables"].values)
    top = [row[0] for row in rows].index("=1+1") + 1
    assert rows[top][:4] == ("DBH (in)", "fir", "oak", "All")
    assert rows[top + 3][0] == "11.81+"
    np.testing.assert_allclose([row[1:3] for row in rows[top + 1 : top + 4]], means.T * ACRE_HA)
