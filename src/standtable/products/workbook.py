"""The Excel workbook: the classic stand table of each area, classes down and groups across."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import xlsxwriter
from numpy.typing import NDArray

from standtable.files.atomic import replacing
from standtable.files.units import UNITS, Units
from standtable.products.stand_files import wide_table

_EXCEL_ROWS = 1_048_576


class _Sheet:
    """Rows written one after another. Text is always text, never a formula or a link."""

    def __init__(self, book: Any, name: str) -> None:
        self.book, self.name, self.pages = book, name, 0
        self.bold = book.add_format({"bold": True})
        self.head = book.add_format(
            {"bold": True, "bottom": 1, "text_wrap": True, "align": "right"}
        )
        self.number = book.add_format({"num_format": "#,##0.0"})
        self.small = book.add_format({"num_format": "0.00"})
        self._turn_page()

    def _turn_page(self) -> None:
        self.pages += 1
        self.sheet = self.book.add_worksheet(self.name + f" {self.pages}" * (self.pages > 1))
        self.sheet.set_column(0, 0, 22)
        self.sheet.set_column(1, 500, 14)
        self.row = 0

    def make_room(self, rows: int) -> None:
        if self.row + rows > _EXCEL_ROWS:
            self._turn_page()

    def add(self, cells: Sequence[Any] = (), style: Any = None) -> None:
        for column, cell in enumerate(cells):
            if isinstance(cell, str):
                self.sheet.write_string(self.row, column, cell, style)
            elif np.isfinite(cell):
                shown = self.small if 0 < abs(cell) < 1 else self.number
                self.sheet.write_number(self.row, column, cell, shown)
        self.row += 1


def write_workbook(path: Path, data: xr.Dataset, unit_system: str, title: str) -> None:
    units = UNITS[unit_system]
    with (
        replacing(path) as partial,
        xlsxwriter.Workbook(partial, {"constant_memory": True}) as book,
    ):
        # A fixed date keeps the file the same from run to run.
        book.set_properties({"title": title, "created": datetime(2000, 1, 1)})
        trees = data["trees_per_ha"].values * units.trees.factor
        totals = data["totals"].values[..., 0] * units.trees.factor
        sheet = _Sheet(book, "Stand tables")
        sheet.add([f"{title}: mean {units.trees.label} of the covered area"], sheet.bold)
        _add_blocks(sheet, data, units, trees[:, 0], totals, trees)

        sheet = _Sheet(book, "Basal area")
        sheet.add([f"{title}: mean basal area, {units.basal_area.label}"], sheet.bold)
        means, totals = data["basal_area_m2_ha"].values, data["totals"].values[..., 1]
        factor = units.basal_area.factor
        _add_blocks(sheet, data, units, means * factor, totals * factor)

        for number, value in enumerate(data["value"].values):
            sheet = _Sheet(book, f"Stock {number + 1}")
            sheet.add([f"{title}: mean {value} per {units.area.label}"], sheet.bold)
            means = trees[:, 0] * data["stem_value"].values[..., number]
            totals = data["stock_per_ha"].values[..., number] * units.trees.factor
            _add_blocks(sheet, data, units, means, totals)

        sheet, summary = _Sheet(book, "Summary"), wide_table(data, unit_system)
        sheet.add(list(summary), sheet.head)
        for row in summary.itertuples(index=False):
            sheet.add(row)
        sheet.sheet.freeze_panes(1, 1)
        sheet.sheet.autofilter(0, 0, len(summary), summary.shape[1] - 1)


def _add_blocks(
    sheet: _Sheet,
    data: xr.Dataset,
    units: Units,
    means: NDArray,
    totals: NDArray,
    intervals: NDArray | None = None,
) -> None:
    """`means` is (stand, group, class); `totals` and `intervals` are (stand, statistic, ...)."""
    groups, classes = [str(group) for group in data["group"].values], units.class_labels(data)
    heads = [f"DBH ({units.diameter.label})", *groups, "All"]
    if intervals is not None:
        heads += [f"{group} {end}" for group in groups for end in ("2.5%", "97.5%")]
    names, shares = data["stand"].values, data["covered_share"].values
    sizes = data["area_ha"].values * units.area.factor
    # The whole mapped area is the last, and is read first.
    for stand in np.roll(np.arange(len(names)), 1):
        sheet.make_room(len(classes) + 7)
        sheet.add()
        size = f"{sizes[stand]:,.1f} {units.area.label}, {shares[stand]:.0%} covered"
        sheet.add([str(names[stand]), size], sheet.bold)
        if np.isnan(totals[stand]).all():
            sheet.add(["No data"])
            continue
        sheet.add(heads, sheet.head)
        for column, label in enumerate(classes):
            row = means[stand, :, column]
            ends = () if intervals is None else intervals[stand, 2:4, :, column].T.ravel()
            sheet.add([label, *row, row.sum(), *ends])
        for label, statistic in (("Total", 0), ("Total, 2.5%", 2), ("Total, 97.5%", 3)):
            sheet.add([label, *totals[stand, statistic]], sheet.bold)
