import io
import sqlite3
from contextlib import closing
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from standtable.inventory.fia import LATER_SOFTWOODS
from standtable.inventory.fia_land import direct_totals
from standtable.inventory.fia_tables import tree_values
from standtable.inventory.plots import locate_plots
from standtable.inventory.tally import inventory_files, tally
from standtable.study.errors import InputError
from standtable.study.loading import load_study
from tiny_inventory import told

ACRE_HA = 0.40468564224
# Plot 1 has two visits; plot 2 has been cleared; plot 3 has macroplots from 24 in.
TABLES = {
    "PLOT": """\
CN,INVYR,STATECD,UNITCD,COUNTYCD,PLOT,PLOT_STATUS_CD,LAT,LON,MACRO_BREAKPOINT_DIA
900000000000000012,2015,44,1,3,1,1,41.7,-71.5,
900000000000000011,2010,44,1,3,1,1,41.7,-71.5,
900000000000000021,2010,44,1,3,2,1,41.8,-71.5,
900000000000000022,2015,44,1,3,2,2,41.8,-71.5,
900000000000000031,2015,44,1,3,3,1,41.9,-71.5,24
""",
    "COND": """\
PLT_CN,COND_STATUS_CD,CONDPROP_UNADJ
900000000000000012,1,0.25
900000000000000012,1,0.25
900000000000000012,2,0.5
900000000000000011,1,1
900000000000000021,1,1
900000000000000031,1,1
""",
    "TREE": """\
PLT_CN,STATUSCD,SPCD,DIA,TPA_UNADJ
900000000000000012,1,129,5.0,6.018046
900000000000000012,1,316,2.0,74.965282
900000000000000012,2,316,9.0,6.018046
900000000000000011,1,316,7.0,6.018046
900000000000000021,1,316,7.0,6.018046
900000000000000031,1,202,30.0,0.999188
""",
}


def fia_study(folder, tables_in, prefix="", **overrides):
    paths = (f"  {n.lower()}: '{tables_in / f'{prefix}{n}.csv'}'\n" for n in TABLES)
    (folder / "study.yaml").write_text("fia:\n" + "".join(paths), encoding="utf-8")
    return load_study(folder / "study.yaml", overrides=overrides)


@pytest.fixture
def folder(tmp_path):
    for name, text in TABLES.items():
        (tmp_path / f"{name}.csv").write_text(text)
    return tmp_path


def test_latest_forested_visits_on_their_forested_share(folder):
    inventory = tally(fia_study(folder, folder, classes={"min_in": 1, "count": 24}))
    assert inventory["plot"].values.tolist() == ["44_1_3_1", "44_1_3_3"]
    per_acre = (inventory["count"] / inventory["exposure_ha"]).sum("dbh_class") * ACRE_HA
    np.testing.assert_allclose(per_acre, [[2 * 6.018046, 2 * 74.965282], [0.999188, 0]])


def test_keep_chooses_earlier_visits(folder):
    inventory = tally(fia_study(folder, folder, fia={"keep": {"INVYR": {"max": 2010}}}))
    assert inventory["stem_plot"].values.tolist() == ["44_1_3_1", "44_1_3_2"]
    assert inventory["stem_dbh_cm"].values.tolist() == [17.78, 17.78]


def test_another_plot_design_is_refused(folder):
    (folder / "TREE.csv").write_text(TABLES["TREE"].replace("5.0,6.018046", "5.0,27.5"))
    with pytest.raises(InputError, match=r"TREE\.csv, row 2: TPA_UNADJ is '27\.5'"):
        tally(fia_study(folder, folder))


def test_plots_are_located_without_the_tree_table(folder):
    (folder / "TREE.csv").unlink()
    assert locate_plots(fia_study(folder, folder)).sizes["plot"] == 2


def test_rhode_island(tmp_path, real_data):
    inventory = tally(fia_study(tmp_path, real_data / "fia-rhode-island", "RI_"))
    assert inventory.sizes["plot"] == 127
    assert inventory["count"].sum() == 2815
    assert inventory["count"].sel(group="softwood").sum() == 457
    acres = inventory["exposure_ha"].values[:, 0, 0].sum() / ACRE_HA
    assert round(2815 / acres, 1) == 171.0
    assert "displaced" in told(inventory, "facts")


def changed(folder, name, change):
    table = pd.read_csv(folder / f"{name}.csv", dtype={"CN": str, "PLT_CN": str})
    change(table).to_csv(folder / f"{name}.csv", index=False)


def per_acre(inventory):
    stems = inventory["stem_trees_per_ha"].values * ACRE_HA
    return dict(zip((inventory["stem_dbh_cm"].values / 2.54).round(1), stems, strict=True))


def test_only_stems_on_the_kept_forest_count(folder):
    conditions = {"CONDID": [1, 2, 3, 1, 1, 1], "OWNGRPCD": [40, 10, 40, 40, 40, 40]}
    changed(folder, "COND", lambda table: table.assign(**conditions))
    on_each = {"CONDID": [1, 2, 3, 1, 1, 1], "STATUSCD": 1}
    changed(folder, "TREE", lambda table: table.assign(**on_each))
    classes = {"min_in": 1}
    everyones = per_acre(tally(fia_study(folder, folder, classes=classes)))
    assert everyones == pytest.approx({5: 2 * 6.018046, 2: 2 * 74.965282, 30: 0.999188})
    private = per_acre(
        tally(fia_study(folder, folder, classes=classes, fia={"keep": {"OWNGRPCD": 40}}))
    )
    assert private == pytest.approx({5: 4 * 6.018046, 30: 0.999188})


def test_the_forest_share_is_of_all_the_land_that_was_sampled(folder):
    shares = [0.5, 0, 1]
    found = tally(fia_study(folder, folder)).attrs
    assert found["forest_share"] == pytest.approx(np.mean(shares))
    assert found["forest_share_se"] == pytest.approx(np.std(shares, ddof=1) / np.sqrt(3))
    changed(folder, "COND", lambda table: table.replace({"COND_STATUS_CD": {2: 5}}))
    assert tally(fia_study(folder, folder)).attrs["forest_share"] == pytest.approx(1.5 / 2.5)
    changed(folder, "COND", lambda table: table.replace({"COND_STATUS_CD": {5: 4}}))
    assert tally(fia_study(folder, folder)).attrs["forest_share"] == pytest.approx(1.5 / 2.5)


def test_a_visit_off_the_schedule_is_never_the_latest(folder):
    years = {"INVYR": [9999, 2010, 2010, 2015, 2015], "MEASYEAR": [2018, 2010, 2010, 2015, 2015]}
    changed(folder, "PLOT", lambda table: table.assign(**years))
    for visits, count in (("latest", 2), ("all", 3)):
        inventory = tally(fia_study(folder, folder, fia={"visits": visits}))
        assert inventory["stem_dbh_cm"].values.tolist() == [17.78] * (count - 1) + [76.2]
        assert "1 visit with INVYR 9999" in told(inventory, "facts")


def test_volume_and_biomass_come_by_default_and_a_blank_is_none(folder):
    assert "value" not in tally(fia_study(folder, folder)).dims
    values = {"VOLBFNET": [None] * 5 + [900], "DRYBIO_AG": 7, "CARBON_AG": None}
    changed(folder, "TREE", lambda table: table.assign(**values))
    study = fia_study(folder, folder)
    inventory = tally(study)
    assert inventory["value"].values.tolist() == tree_values(study.fia) == ["VOLBFNET", "DRYBIO_AG"]
    assert inventory["stem_value"].values.tolist() == [[0, 7], [900, 7]]
    assert "value" not in tally(fia_study(folder, folder, fia={"values": []})).dims
    with pytest.raises(InputError, match="CARBON_AG is blank"):
        tally(fia_study(folder, folder, fia={"values": "CARBON_AG"}))


def test_diameters_at_the_root_collar_are_named(folder):
    assert "root collar" not in told(tally(fia_study(folder, folder)), "facts")
    changed(folder, "TREE", lambda table: table.replace({"SPCD": {129: 65}}))
    assert "1 stem of woodland species, with 14.3%" in told(
        tally(fia_study(folder, folder)), "facts"
    )
    changed(folder, "TREE", lambda table: table.assign(DIAHTCD=[1] * 5 + [2]))
    assert "root collar: SPCD 202 (1)" in told(tally(fia_study(folder, folder)), "facts")
    kept = tally(fia_study(folder, folder, keep={"DIAHTCD": 1}))
    assert kept["stem_species"].values.tolist() == ["65"]


POP = {
    "POP_STRATUM": """\
EVALID,ESTN_UNIT,STRATUMCD,EXPNS,ADJ_FACTOR_MICR,ADJ_FACTOR_SUBP,ADJ_FACTOR_MACR
449801,1,1,4000,1,1,0
441501,1,1,1000,1.5,1.25,0
441501,2,1,3000,1,1,1.1
441503,1,1,9000,1,1,0
""",
    "POP_PLOT_STRATUM_ASSGN": """\
PLT_CN,EVALID,ESTN_UNIT,STRATUMCD
900000000000000011,449801,1,1
900000000000000021,449801,1,1
900000000000000012,441501,1,1
900000000000000022,441501,1,1
900000000000000031,441501,2,1
900000000000000012,441503,1,1
""",
}


@pytest.fixture
def evaluated(folder):
    for name, text in POP.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def acres_and_trees(inventory):
    every, trees = np.arange(inventory.sizes["land_plot"]), np.ones(inventory.sizes["stem"])
    totals = direct_totals(inventory, [every], np.array([ACRE_HA]), {"trees": trees})
    return totals[0, 0] / [ACRE_HA, 1]


def test_the_latest_evaluation_expands_each_frame_by_its_stratum(evaluated):
    study = fia_study(evaluated, evaluated, classes={"min_in": 1})
    inventory = tally(study)
    assert inventory.attrs["evalid"] == "441501"
    trees = 1000 * (1.25 * 6.018046 + 1.5 * 74.965282) + 3000 * 1.1 * 0.999188
    assert acres_and_trees(inventory) == pytest.approx([1000 * 1.25 * 0.5 + 3000, trees])
    np.testing.assert_allclose(inventory["design_weight"] / ACRE_HA, [625, 3000])
    assert {f"{name}.csv" for name in POP} <= {path.name for path in inventory_files(study)}


@pytest.mark.parametrize("keys", [{"evalid": 449801}, {"keep": {"INVYR": {"max": 2012}}}])
def test_an_earlier_evaluation_is_named_or_follows_from_the_years(evaluated, keys):
    inventory = tally(fia_study(evaluated, evaluated, fia=keys))
    assert acres_and_trees(inventory) == pytest.approx([8000, 8000 * 6.018046])


def test_an_evaluation_that_cannot_be_had_is_told(evaluated):
    with pytest.raises(InputError, match=r"no evaluation 441601\..* 449801, 441503"):
        tally(fia_study(evaluated, evaluated, fia={"evalid": 441601}))
    with pytest.raises(InputError, match="441501 needs 3 visits"):
        tally(fia_study(evaluated, evaluated, fia={"evalid": 441501, "keep": {"INVYR": 2010}}))
    (evaluated / "POP_STRATUM.csv").unlink()
    assert "there is no POP_STRATUM" in told(tally(fia_study(evaluated, evaluated)))
    with pytest.raises(InputError, match=r"fia\.evalid: there is no POP_STRATUM"):
        tally(fia_study(evaluated, evaluated, fia={"evalid": 441501}))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("POP_PLOT_STRATUM_ASSGN", lambda table: table.assign(PLT_CN="1.45277E+13")),
        ("PLOT", lambda table: table[:0]),
    ],
)
def test_an_evaluation_that_shares_no_key_with_the_plots_is_refused(evaluated, name, spoil):
    changed(evaluated, name, spoil)
    with pytest.raises(InputError, match=r"ASSGN\.csv: no PLT_CN .* is a CN of PLOT\.csv"):
        tally(fia_study(evaluated, evaluated))


def test_rhode_islands_evaluation_gives_fias_own_totals(real_data):
    folder = real_data / "fia-rhode-island-2019"
    inventory = tally(load_study(folder / "config.yaml"))
    amounts = dict(zip(inventory["value"].values, inventory["stem_value"].values.T, strict=True))
    found = direct_totals(inventory, [np.arange(229)], np.ones(1), amounts)[:, 0] / [ACRE_HA, 1, 1]
    theirs = pd.read_csv(folder / "estimates.csv").set_index(["county", "quantity"]).loc["all"]
    np.testing.assert_allclose(found.T, theirs.loc[["forest_acres", *amounts]], rtol=1e-4)


@pytest.mark.parametrize(("marked", "tolerance"), [(True, 0.01), (False, 0.06)])
def test_intensified_plots_do_not_shift_the_totals(tmp_path, marked, tolerance):
    """The east is a national forest, and denser; it is then given two more plots for each."""
    random = np.random.default_rng(3)
    grid = np.indices((20, 20)).reshape(2, -1)
    east = grid[0] >= 14
    forested, stems = random.random(400) < np.where(east, 0.9, 0.2), np.where(east, 3, 1)

    def totals(plot):
        longitude, latitude = (grid[:, plot] + random.random((2, len(plot)))) * [[0.07], [0.05]]
        key, status = np.arange(len(plot)), 2 - forested[plot]
        fixed = {"INVYR": 2015, "STATECD": 56, "UNITCD": 1, "COUNTYCD": 1}
        place = {"LON": longitude - 108, "LAT": latitude + 43, "PLOT_STATUS_CD": status}
        marks = {"INTENSITY": 1 + (key >= 400)} if marked else {}
        owner, on = np.where(east[plot], 10, 40), np.repeat(key, (forested * stems)[plot])
        tables = {
            "PLOT": {"CN": key, "PLOT": key} | fixed | place | marks,
            "COND": {
                "PLT_CN": key,
                "COND_STATUS_CD": status,
                "CONDPROP_UNADJ": 1,
                "OWNGRPCD": owner,
            },
            "TREE": {"PLT_CN": on, "STATUSCD": 1, "SPCD": 19, "DIA": 9, "TPA_UNADJ": 6.018046},
        }
        for name, columns in tables.items():
            pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
        return acres_and_trees(tally(fia_study(tmp_path, tmp_path)))

    even = [forested.mean(), (forested * stems).mean() * 6.018046]
    assert totals(np.arange(400)) == pytest.approx(even)
    tripled = np.concatenate([np.arange(400), *[np.flatnonzero(east)] * 2])
    assert totals(tripled) == pytest.approx(even, rel=tolerance)


def test_all_visits_with_their_values_and_heights(folder):
    changed(folder, "TREE", lambda table: table.assign(HT=50, VOLCFNET=table["DIA"]))
    inventory = tally(fia_study(folder, folder, fia={"visits": "all", "values": ["VOLCFNET"]}))
    labels = ["44_1_3_1 (2010)", "44_1_3_1 (2015)", "44_1_3_2 (2010)", "44_1_3_3 (2015)"]
    assert inventory["stem_plot"].values.tolist() == labels
    assert inventory["stem_value"].values.tolist() == [[7], [5], [7], [30]]
    np.testing.assert_allclose(inventory["stem_height_m"], 15.24)


def test_the_years_are_shown_and_an_old_visit_is_named(folder):
    assert "far older" not in told(tally(fia_study(folder, folder)))
    changed(folder, "PLOT", lambda table: table.assign(INVYR=[2015, 2010, 2010, 2015, 1999]))
    inventory = tally(fia_study(folder, folder))
    assert "in 1999 (1), 2015 (1)" in told(inventory, "facts")
    assert "row 6: the latest visit to 1 plot is far older" in told(inventory)


@pytest.mark.parametrize("code", [1, 115, 240, 313, 328, 501, 506])
def test_standard_designs_are_kept_and_others_left_out(folder, code):
    changed(folder, "PLOT", lambda table: table.assign(DESIGNCD=[100, 100, 1, 1, code]))
    inventory = tally(fia_study(folder, folder))
    assert inventory["plot"].values.tolist() == ["44_1_3_3"]
    assert "left out 2 visits on other designs" in told(inventory)


def test_the_stems_show_the_larger_frames(folder):
    designs = {"DESIGNCD": [1, 1, 1, 1, 504], "MACRO_BREAKPOINT_DIA": None}
    changed(folder, "PLOT", lambda table: table.assign(**designs))
    more = "900000000000000031,1,202,50.0,0.404694\n900000000000000012,1,202,51.0,6.018046\n"
    (folder / "TREE.csv").write_text(TABLES["TREE"] + more)
    expected = {5: 2 * 6.018046, 51: 2 * 6.018046, 30: 0.999188, 50: 0.404694}
    assert per_acre(tally(fia_study(folder, folder))) == pytest.approx(expected)


def test_a_conifer_numbered_above_299_is_a_softwood(folder):
    changed(folder, "TREE", lambda table: table.replace({"SPCD": {129: 6786, 202: 6790}}))
    inventory = tally(fia_study(folder, folder))
    assert inventory["count"].sum("dbh_class").values.tolist() == [[1, 0], [0, 1]]


def test_every_softwood_of_fias_species_list_is_known():
    from nsvb.tables import REF_SPECIES

    softwoods = {n for n, row in REF_SPECIES.items() if n > 299 and row["SFTWD_HRDWD"] == "S"}
    assert softwoods <= set(LATER_SOFTWOODS)


@pytest.mark.parametrize("name", ["RI.db", "RI_CSV.zip", "SQLite_RI.zip"])
@pytest.mark.parametrize("keys", [["path"], ["plot", "cond", "tree"]])
def test_fias_downloads(evaluated, name, keys):
    folder = evaluated
    tables = TABLES | POP | {"OZONE_PLOT": TABLES["PLOT"], "SITETREE": TABLES["TREE"]}
    with (
        closing(sqlite3.connect(folder / "RI.db")) as database,
        ZipFile(folder / "RI_CSV.zip", "w") as texts,
    ):
        for table, text in tables.items():
            pd.read_csv(io.StringIO(text)).to_sql(table, database, index=False)
            texts.writestr(f"RI_{table}.csv", text)
    with ZipFile(folder / "SQLite_RI.zip", "w") as packed:
        packed.write(folder / "RI.db", "SQLite_FIADB_RI.db")
    fia = dict.fromkeys(["plot", "cond", "tree"]) | dict.fromkeys(keys, name)
    assert tally(fia_study(folder, folder, fia=fia)).equals(tally(fia_study(folder, folder)))
