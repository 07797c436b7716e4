"""The workbook, read back as Excel and other programs find it."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from awkward_stands import ACRE_HA, LONG_NAMES, NAMES, awkward_forest, measured_forest
from standtable.files.netcdf import open_dataset, write_dataset
from standtable.prediction.quantities import CHANGE_STATISTICS
from standtable.prediction.stands.precision import mark_misses
from standtable.products.stand_files import long_tables
from standtable.products.workbook import book as workbook
from standtable.products.workbook import write_workbook
from standtable.study.threshold_keys import Precision


def written(folder, data, units="us"):
    write_dataset(folder / "stands.nc", data)
    with open_dataset(folder / "stands.nc") as opened:
        write_workbook(folder / "stands.xlsx", opened, units, "=title")
    return openpyxl.load_workbook(folder / "stands.xlsx")


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    return written(tmp_path_factory.mktemp("book"), awkward_forest()[1].data)


def links(sheet):
    return {cell.value: cell.hyperlink.location for row in sheet for cell in row if cell.hyperlink}


def table_on_page(book, stand, caption, rows, columns):
    """The cells under a caption, on the page that the summary's link leads to."""
    sheet = book["Stand pages"]
    top = sheet[links(book.worksheets[0])[stand].split("!")[1]].row
    found = next(c for row in sheet.iter_rows(min_row=top) for c in row if c.value == caption)
    corners = found.row + 1, found.row + 2 + rows, found.column, found.column + columns
    heads, *body = sheet.iter_rows(*corners, values_only=True)
    body = body[:-1] if body[0][0] else body[1:]  # Long heads take two rows.
    return pd.DataFrame([row[1:] for row in body], [row[0] for row in body], heads[1:], float)


def test_the_summary_comes_first_and_reads_as_words(book):
    assert [sheet.title for sheet in book] == [
        "Summary of stands", "Stand pages", "Species", "Precision", "Stand tables", "Basal area",
        "Stock of volume",
    ]  # fmt: skip
    assert all(cell.data_type != "f" for sheet in book for row in sheet for cell in row)
    rows = {row[0]: row[1:] for row in book.worksheets[0].values}
    own = dict(zip(rows["Stand"], rows["=1+1"], strict=True))
    trees = awkward_forest()[1].data["trees_per_ha"].sel(stand="=1+1", statistic="mean").sum()
    assert own["Area (acre)"] == pytest.approx(0.5 / ACRE_HA)
    assert own["Trees/acre"] == pytest.approx(trees * ACRE_HA)
    assert own["volume in all"] == pytest.approx(trees * 2 * 0.5)
    assert own["Chance of dense (%)"] == 100


def test_each_link_leads_to_the_top_of_a_page(book):
    pages, names = book["Stand pages"], ["Whole mapped area", "owner=x", "owner=y", *NAMES]
    tops = [pages[links(book.worksheets[0])[name].split("!")[1]] for name in names]
    assert [cell.value for cell in tops] == names
    assert [cell.row - 1 for cell in tops[1:]] == [brk.id for brk in pages.row_breaks.brk]


def test_a_page_has_the_stand_and_stock_tables_with_their_totals(book):
    own = awkward_forest()[1].data.sel(stand="_1_1")
    means = own["trees_per_ha"].sel(statistic="mean").values.T * ACRE_HA
    trees = table_on_page(book, "_1_1", "Stand table: Trees/acre", 6, 5)
    stock = table_on_page(book, "_1_1", "Stock table: volume per acre", 6, 3)
    np.testing.assert_allclose(trees[["fir", "oak"]][:3], means)
    np.testing.assert_allclose(trees.loc["Total"][:3], [*means.sum(axis=0), means.sum()])
    np.testing.assert_allclose(stock, 2 * trees[["fir", "oak", "All"]])
    assert (trees["95% lower"] < trees["All"])[:3].all()
    assert (trees["95% upper"] > trees["All"])[:3].all()


def test_the_sheets_that_programs_read_keep_their_layout(book):
    data = awkward_forest()[1].data
    means = data["trees_per_ha"].sel(stand="=1+1", statistic="mean").values
    rows = list(book["Stand tables"].values)
    assert rows[2][:2] == ("all", "6.2 acre, 80% covered")
    top = [row[0] for row in rows].index("=1+1") + 1
    assert rows[top][:6] == ("DBH (in)", "fir", "oak", "All", "fir 2.5%", "fir 97.5%")
    assert [row[0] for row in rows[top + 3 : top + 6]] == ["11.81+", "Total", "Total, 2.5%"]
    np.testing.assert_allclose([row[1:3] for row in rows[top + 1 : top + 4]], means.T * ACRE_HA)


def test_products_precision_species_and_heights_are_those_of_the_csv_files(tmp_path):
    data = mark_misses(measured_forest()[1].data, Precision(error_percent=1))
    tables, dims = long_tables(data), ("stand", "change_statistic", "amount", "total_group")
    change = np.broadcast_to(np.reshape([-2, -1, -5, 3, 0.25], (5, 1, 1)), (3, 5, 4, 3))
    data = data.assign(change_totals=(dims, change))
    book = written(tmp_path, data.assign_coords(change_statistic=CHANGE_STATISTICS), "metric")
    tables = {name: table[table["stand"] == "Süd 1"] for name, table in tables.items()}
    assert book.sheetnames[-2:] == [
        "Stock of m3 ha  net  of every m",
        "Stock of m3 ha  net  of ev 2",
    ]

    def listed(sheet):
        rows = book[sheet].values
        return np.array([row[2:] for row in rows if row[0] == "Süd 1"], float)

    logs = tables["products"].set_index("quantity")
    sold = logs.loc[LONG_NAMES[0]]
    expected = [*logs["mean"][:3], sold["lower"], sold["upper"], 3 * sold["mean"]]
    np.testing.assert_allclose(listed("Products"), [expected])
    np.testing.assert_allclose(table_on_page(book, "Süd 1", "Products", 1, 6), [expected])
    np.testing.assert_allclose(listed("Change"), [[-2, -5, 3, 25]] * 4)
    columns = [
        "plots",
        "plot_mean",
        "plot_se",
        "mean",
        "error_percent",
        "assisted_mean",
        "assisted_se",
    ]
    np.testing.assert_allclose(listed("Precision"), tables["precision"][columns])
    species = tables["species"].groupby("species")[["trees_per_ha", "basal_area_m2_ha"]].sum()
    np.testing.assert_allclose(listed("Species")[:, :2], species)
    rows = {row[0]: row[1:] for row in book.worksheets[0].values}
    own = dict(zip(rows["Stand"], rows["Süd 1"], strict=True))
    lorey = tables["totals"].query("group == 'all' and quantity == 'lorey_height_m'")["mean"]
    assert own["Lorey's height (m)"] == pytest.approx(lorey.item())
    assert own["Precise enough"] == "no"


def test_too_many_stands_are_listed_but_get_no_pages(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_PAGES", 7)
    monkeypatch.setattr(workbook, "MOST_TABLES", 7)
    book = written(tmp_path, awkward_forest()[1].data.isel(value=[], amount=[0, 1]))
    listed = [row[0] for row in book.worksheets[0].values]
    assert listed[-5:] == NAMES and "too many stands to give each a page" in listed[2]
    assert "owner=x" in links(book.worksheets[0]) and "lake" not in links(book.worksheets[0])
    tabled = [row[0] for row in book["Basal area"].values]
    assert "owner=x" in tabled and "lake" not in tabled


def test_more_stands_than_a_sheet_can_list_leave_the_roll_ups(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_ROWS", 7)
    book = written(tmp_path, awkward_forest()[1].data.isel(value=[], amount=[0, 1]))
    listed = [row[0] for row in book.worksheets[0].values]
    assert "owner=x" in listed and "lake" not in listed
    assert "too many stands to give each a row" in listed[2]
