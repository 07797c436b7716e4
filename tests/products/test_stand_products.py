"""The stands' files and the growth models' files, read back as their users would."""

import re
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from shapely import box

from stand_fits import make_cells, make_fit, make_stands, summarise
from standtable.products.cohorts import exported_stands
from standtable.products.ed2 import write_ed2
from standtable.products.fvs import write_fvs
from standtable.products.stand_files import long_tables, write_geopackage, write_stand_tables
from standtable.products.workbook import write_workbook
from standtable.study.errors import InputError
from standtable.study.stand_keys import Ed2, Fvs

NAMES = ["=1+1", "../O'Neil's Brûlé, the long north slope", "_1_1", "lake", "away"]
ACRE_HA = 0.40468564224


@pytest.fixture(scope="module")
def forest():
    fit = make_fit(samples=50, trees_per_ha=2000, loading=0.05)
    fit.draws["beta"][:, 1, 1, 0] = np.log(0.01)
    fit.draws["beta"][:, 0, 0, 0] = np.log(6000)
    fit.design.coords["value"] = ["volume"]
    fit.design["stem_value"] = ("stem", "value"), np.full((fit.design.sizes["stem"], 1), 2.0)
    shapes = {name: box(50 * n, 0, 50 * n + 50, 100) for n, name in enumerate(NAMES)}
    cells = make_cells(8, heights=np.array([15] * 6 + [0] * 2))
    stands = make_stands(shapes, owner=list("xxyyy"))
    return fit, summarise(fit, cells, stands, draws=3, thresholds={"dense": {"above": 1}})


def test_the_csv_files_have_the_promised_columns_and_agree(forest, tmp_path):
    write_stand_tables(tmp_path, forest[1].data, "us")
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


def test_the_geopackage_and_the_workbook_hold_the_same_figures(forest, tmp_path):
    data, shapes = forest[1].data, forest[1].polygons.geometry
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


def drawn_and_mean(data, stand):
    own = data.sel(stand=stand)
    drawn = [
        own[f"drawn_{q}"].values.sum(axis=(1, 2)) for q in ("trees_per_ha", "basal_area_m2_ha")
    ]
    return [own["totals"].values[0, -1, :2], *np.transpose(drawn)]


def test_fvs_reads_back_each_stands_trees_and_basal_area(forest, tmp_path):
    fit, tables = forest
    stands = exported_stands(tables.data, tables.polygons.geometry)
    assert [stand.name for stand in stands] == ["_1_1_2", "_._O_Neil_s_Brule__t", "_1_1", "lake"]
    fvs = Fvs(variant="ne", species={"fir_a": "BF", "fir": "RS", "oak": "RO"})
    write_fvs(tmp_path / "FVS_Data.db", tables.data, fit.design, stands, fvs, 2020)
    with closing(sqlite3.connect(tmp_path / "FVS_Data.db")) as database:
        heads = pd.read_sql("SELECT * FROM FVS_StandInit", database)
        trees = pd.read_sql("SELECT * FROM FVS_TreeInit", database)
    design = ["Variant", "Inv_Year", "Basal_Area_Factor", "Inv_Plot_Size", "Num_Plots"]
    assert heads[design].values.tolist() == [["NE", 2020, -1, 1, 1]] * 16
    assert heads["Stand_ID"].str.len().max() <= 26
    assert trees["Tree_Count"].min() > 0 and trees["Tree_Count"].max() <= 1000
    for stand, names in zip(stands, heads["Stand_CN"].to_numpy().reshape(4, 4), strict=True):
        for name, expected in zip(names, drawn_and_mean(tables.data, stand.stand), strict=True):
            own = trees[trees["Stand_CN"] == name]
            square_feet = (own["Tree_Count"] * 0.005454154 * own["DBH"] ** 2).sum()
            found = own["Tree_Count"].sum() / ACRE_HA, square_feet / 4.356
            np.testing.assert_allclose(found, expected, rtol=1e-6)
    own = trees[trees["Stand_CN"] == "_1_1"]
    smallest = own[own["DBH"] < 20 / 2.54].groupby("Species")["Tree_Count"].sum()
    assert smallest["RS"] == pytest.approx(3 * smallest["BF"])
    assert own["DBH"].max() > 80 / 2.54


def test_ed2_reads_back_each_stands_trees_and_basal_area(forest, tmp_path):
    fit, tables = forest
    stands = exported_stands(tables.data, tables.polygons.geometry)
    ed2 = Ed2(pfts={"fir": 8, "oak": 10})
    write_ed2(tmp_path / "ed2", tables.data, fit.design, stands, ed2, 2020)
    assert [path.name for path in tmp_path.iterdir()] == ["ed2"]
    for stand in stands[:3]:
        prefixes = ["mean", "draw1", "draw2", "draw3"]
        for prefix, expected in zip(
            prefixes, drawn_and_mean(tables.data, stand.stand), strict=True
        ):
            (path,) = (tmp_path / "ed2" / stand.name).glob(f"{prefix}.*.css")
            assert re.fullmatch(prefix + r"\.lat44\.25\d\dlon-68\.99\d\d\.css", path.name)
            cohorts, patches = (pd.read_csv(path.with_suffix(s), sep=" ") for s in (".css", ".pss"))
            assert (
                " ".join(patches) == "time patch trk age area water fsc stsc stsl ssc lai msn fsn"
            )
            assert " ".join(cohorts) == "time patch cohort dbh hite pft n bdead balive lai"
            assert patches.notna().all(axis=None) and set(cohorts["patch"]) == set(patches["patch"])
            assert set(cohorts["pft"]) == {8, 10}
            per_ha = cohorts["n"] * 10_000
            found = per_ha.sum(), (per_ha * np.pi * (cohorts["dbh"] / 200) ** 2).sum()
            np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_species_without_a_code_is_refused(forest, tmp_path):
    fit, tables = forest
    with pytest.raises(InputError, match=r"exports.ed2.pfts: .* species oak_a, oak_b\. Add"):
        write_ed2(tmp_path / "ed2", tables.data, fit.design, [], Ed2(pfts={"fir": 8}), 2020)
