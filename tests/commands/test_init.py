import io

import pandas as pd
import pytest

from standtable.commands.init import init_study
from standtable.inventory.tally import tally
from standtable.study.errors import InputError
from standtable.study.loading import load_study
from tiny_inventory import PLOTS, TREES

SETTLED = {"crs": "EPSG:26919", "plots": {"radius_m": 10}, "classes": {"min_cm": 10}}


def linked(folder, source):
    for path in source.iterdir():
        if path.suffix != ".yaml":
            (folder / path.name).symlink_to(path)
    return init_study(folder)


def test_an_empty_folder_gets_a_template_that_guesses_no_plot_size(tmp_path):
    path = init_study(tmp_path / "forêt: nord")
    with pytest.raises(InputError, match="give the plots' size"):
        load_study(path)
    study = load_study(path, overrides=SETTLED)
    assert study.name == "forêt: nord"
    assert study.maps.refit
    assert study.mapped_model == "recommended"


def test_a_study_file_is_never_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(InputError, match="already there"):
        init_study(tmp_path)
    assert (tmp_path / "config.yaml").read_text() == "mine"


def test_untidy_tables_and_clouds_are_recognised(tmp_path):
    plots = PLOTS.replace("plot_id,x,y", "Plot No,Easting,Northing").replace(",", ";")
    (tmp_path / "a #1.csv").write_text("Cruise 2019\n" + plots)
    trees = TREES.replace("plot_id,species,dbh", "PLOT,Spp,DBH (cm)") + "1,PIAB,30,dead\n"
    (tmp_path / "b.txt").write_text(trees, encoding="utf-16")
    (tmp_path / "broken.xlsx").write_text("not a workbook")
    (tmp_path / "ALS [2019]").mkdir()
    (tmp_path / "ALS [2019]/a.LAZ").touch()
    study = load_study(init_study(tmp_path), overrides=SETTLED)
    assert tally(study)["count"].sum() == 7
    assert [
        path.name for path in tmp_path.glob(str(study.lidar.paths[0].relative_to(tmp_path)))
    ] == ["a.LAZ"]
    assert list(study.models) == ["nonspatial_lidar", "spatial", "spatial_lidar", "recommended"]
    assert study.models["recommended"].squared == ["P95"]


def test_the_sheets_of_one_workbook_are_recognised(tmp_path):
    with pd.ExcelWriter(tmp_path / "cruise.xlsx") as book:
        for name, text in [("Stems", TREES), ("Points", PLOTS)]:
            table = pd.read_csv(io.StringIO(text), keep_default_na=False)
            table.to_excel(book, sheet_name=name, index=False)
    study = load_study(init_study(tmp_path), overrides=SETTLED)
    assert (study.plots.sheet, study.trees.sheet) == ("Points", "Stems")
    assert tally(study)["count"].sum() == 7


def test_scbi(tmp_path, real_data):
    study = load_study(linked(tmp_path, real_data / "scbi"), overrides=SETTLED)
    assert (study.plots.path.name, study.trees.path.name) == ("plots.csv", "trees.csv")
    assert (study.trees.dbh_unit, study.stands.id) == ("mm", "stand")
    assert study.models["recommended"].covariates == ["elevation", "wetness"]


def test_fia_needs_no_editing(tmp_path, real_data):
    study = load_study(linked(tmp_path, real_data / "fia-rhode-island"))
    assert tally(study)["count"].sum(["plot", "dbh_class"]).values.tolist() == [457, 2815 - 457]
    assert study.maps.cell_m == 1000
