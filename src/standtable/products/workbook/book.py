"""The workbook's sheets, in order."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import geopandas as gpd
import xarray as xr
import xlsxwriter

from standtable.files.atomic import replacing
from standtable.files.units import UNITS
from standtable.products.stand_figures import levels_within
from standtable.products.workbook.class_sheets import add_class_sheets
from standtable.products.workbook.list_sheets import add_list_sheets
from standtable.products.workbook.pages import fill_pages
from standtable.products.workbook.sheets import DEFAULT_FONT, Book
from standtable.products.workbook.summary import fill_summary

# Excel takes 1,026 page breaks on a sheet.
MOST_PAGES = 1000
MOST_TABLES = 3000
MOST_ROWS = 100_000


def write_workbook(
    path: Path,
    data: xr.Dataset,
    unit_system: str,
    title: str,
    warnings: Sequence[str] = (),
    shapes: gpd.GeoSeries | None = None,
) -> None:
    """With the areas' `shapes`, each page has a small map."""
    options = {"constant_memory": True, "default_format_properties": DEFAULT_FONT}
    with replacing(path) as partial, xlsxwriter.Workbook(partial, options) as workbook:
        # A fixed date keeps the file the same from run to run.
        workbook.set_properties({"title": title, "created": datetime(2000, 1, 1)})
        book = Book(workbook, title, UNITS[unit_system])
        summary, pages = book.add_sheet("Summary of stands"), book.add_sheet("Stand pages")
        tops = fill_pages(pages, data, shapes, levels_within(data, MOST_PAGES), summary)
        tabled = levels_within(data, MOST_TABLES)
        others = add_list_sheets(book, data, tabled) + add_class_sheets(book, data, tabled)
        notes = [
            f"There are too many stands to give each {what}: the most is {most:,}. "
            "The CSV files beside this one hold them all."
            for what, most in (
                ("a page", MOST_PAGES),
                ("a table here", MOST_TABLES),
                ("a row here", MOST_ROWS),
            )
            if data.sizes["stand"] > most
        ]
        listed = levels_within(data, MOST_ROWS)
        fill_summary(summary, data, listed, pages, tops, others, notes, warnings)
