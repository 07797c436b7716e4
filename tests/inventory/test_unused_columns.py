"""A column that changes what the rows mean is named, and a harmless one is not."""

import numpy as np
import pyproj
import pytest

from tiny_inventory import COUNTS, PLOTS, TREES, counts, tallied, told


def with_column(text, name, cells):
    header, *rows = text.splitlines()
    cells = np.resize(cells, len(rows))
    return "\n".join([f"{header},{name}", *map(",".join, zip(rows, cells, strict=True))])


def doubts(tmp_path, *texts, **keys):
    warnings = told(tallied(tmp_path, *texts, **keys)).splitlines()
    return "\n".join(line for line in warnings if "without trees" not in line)


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("MeasYear", ["2015", "2019"], "several years on 3 plots"),
        ("Survey date", ["2015-06-01", "2019-06-01"], "several years on 3 plots"),
        ("date", ["2015-12-30", "2016-01-02"], ""),
        ("planting_year", ["1950", "1980"], ""),
        ("plantStatus", ["Live", "Standing dead"], "Standing dead (3). Choose with trees.keep"),
        ("STATUSCD", ["1", "2"], "trees.keep"),
        ("STATUSCD", ["1"], ""),
        ("dead", ["", "x"], "trees.keep"),
        ("dead", ["no"], ""),
        ("n_trees", ["1", "4"], "trees.count"),
        ("count", ["1", ""], ""),
        ("individualID", ["a", "b"], "row 4: the individualID of an earlier row"),
        ("tag", ["a", "b", "c"], ""),
        ("tag", ["NA"], ""),
    ],
)
def test_columns_of_the_tree_list(tmp_path, name, cells, message):
    found = doubts(tmp_path, PLOTS, with_column(TREES, name, cells))
    assert message in found if message else not found


@pytest.mark.parametrize(
    ("name", "cells", "message"),
    [
        ("year", ["2009", "2019"], "plots.year"),
        ("year", ["2018", "2019"], ""),
        ("plot_status", ["measured", "no access"], "plots.keep"),
        ("utmZone", ["19N", "20N"], "several zones"),
        ("utmZone", ["19T", "19U"], ""),
    ],
)
def test_columns_of_the_plot_list(tmp_path, name, cells, message):
    found = doubts(tmp_path, with_column(PLOTS, name, cells), TREES)
    assert message in found if message else not found


def test_a_column_in_use_is_not_doubted(tmp_path):
    trees = with_column(TREES.replace("20,live", "20,dead"), "tally", ["2"])
    assert not doubts(tmp_path, PLOTS, trees, trees={"keep": {"Status": "live"}, "count": "tally"})


def test_a_plot_pasted_in_twice_shows_without_any_id(tmp_path):
    rows = "".join(f"3,PIAB,{dbh},live\n" for dbh in range(11, 17))
    assert not doubts(tmp_path, PLOTS, TREES + rows)
    assert "counted: 3. Are the stems listed twice?" in doubts(tmp_path, PLOTS, TREES + 2 * rows)


@pytest.mark.parametrize("latitude", [5, 39, 65])
def test_two_zones_show_without_any_column(tmp_path, latitude):
    rows = ["plot_id,x,y"]
    for number, longitude in [(1, -72.04), (2, -72.02), (3, -71.98), (10, -71.96)]:
        zone = pyproj.Proj(proj="utm", zone=18 if longitude < -72 else 19, datum="NAD83")
        rows.append("{},{:.0f},{:.0f}".format(number, *zone(longitude, latitude)))
    assert "Are the plots in two zones?" in doubts(tmp_path, "\n".join(rows), TREES)


@pytest.mark.parametrize("name", ["gbh_cm", "Circumference (cm)", "girth"])
def test_girths(tmp_path, name):
    rows = (row.split(",") for row in TREES.split()[1:])
    trees = f"plot_id,species,{name}\n" + "".join(
        f"{p},{s},{float(d) * np.pi}\n" for p, s, d, _ in rows
    )
    assert "trees.dbh_unit: girth_cm" in doubts(tmp_path, PLOTS, trees, trees={"dbh": name})
    inventory = tallied(tmp_path, PLOTS, trees, trees={"dbh": name, "dbh_unit": "girth_cm"})
    assert counts(inventory) == COUNTS
    assert "girth" not in told(inventory)


def test_a_forked_tree_is_no_repeat(tmp_path):
    trees = "plot_id,species,dbh,tag\n" + "".join(f"1,PIAB,{20 + n},{n}\n" for n in range(12))
    assert not doubts(tmp_path, PLOTS, trees + "1,PIAB,14,0\n2,NA,14,0\n")
    assert "row 14: the tag of an" in doubts(tmp_path, PLOTS, trees + "1,PIAB,20,0\n")
