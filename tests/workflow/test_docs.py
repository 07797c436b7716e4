"""The docs' commands and examples, run as they are written."""

import os
import re
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

from standtable.simulation.small import write_small_study
from workflow_running import ROOT, call, environment


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
def test_the_tutorial_ends_with_the_same_trees_in_tables_products_and_fvs(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, text in blocks("docs/tutorial.md"):
        if language == "yaml":
            assert "TODO" in (tmp_path / "forest/config.yaml").read_text()
            (tmp_path / "forest/config.yaml").write_text(text)
        else:
            call("sh", "-ec", text, cwd=tmp_path, env=environment(PATH=path))
    out = tmp_path / "forest/results"
    named = (ROOT / "docs/tutorial.md").read_text().partition("## 4.")[2]
    for name in re.findall(r"^\| `(.+?)`", named, re.MULTILINE):
        assert (out / name).is_file()
    with closing(sqlite3.connect(out / "exports/FVS_Data.db")) as database:
        (per_acre,) = database.execute("SELECT SUM(Tree_Count) FROM FVS_TreeInit").fetchone()
    tables = pd.read_csv(out / "stands/tables.csv").query("stand != 'all'")
    assert per_acre / 0.40468564224 == pytest.approx(tables["mean"].sum(), rel=1e-3)
    pulp = pd.read_csv(out / "stands/products.csv").query("product == 'pulp' and level == 'stand'")
    small = tables.query("dbh_min_cm < 27").groupby("stand", sort=False)["mean"].sum()
    assert list(pulp.query("quantity == 'trees_per_ha'")["mean"]) == pytest.approx(list(small))
    errors = pd.read_csv(out / "stands/precision.csv").query("quantity == 'volume_m3'")
    assert list(errors["misses_precision"]) == list(errors["error_percent"] > 15)
    assert errors["plots"].iloc[-1] == len(pd.read_csv(tmp_path / "forest/plots.csv"))


def test_the_python_page_runs(tmp_path, monkeypatch):
    write_small_study(tmp_path)
    monkeypatch.chdir(tmp_path)
    names = {}
    for _, text in blocks("docs/python.md"):
        exec(text, names)
    assert names["fit"]["constant_data"].sizes["plot"] == 30
    assert names["median"].dims == ("group", "dbh_class", "y", "x")
    assert len(gpd.read_file("stands.gpkg")) == 5


def test_links_between_the_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
