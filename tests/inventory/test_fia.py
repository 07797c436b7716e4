import numpy as np
import pytest

from standtable.inventory.plots import locate_plots
from standtable.inventory.tally import tally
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
    assert "displaced" in told(inventory)
