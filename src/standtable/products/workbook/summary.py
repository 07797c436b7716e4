"""The first sheet: a row for each area, with a link to its page."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from standtable.files.units import Units
from standtable.prediction.stands.areas import ALL, STAND
from standtable.products.stand_figures import LEVELS, area_names, areas_of, scope, totals_of
from standtable.products.workbook.sheets import Sheet, width_for


def fill_summary(
    sheet: Sheet,
    data: xr.Dataset,
    pages: Sheet,
    tops: Mapping[str, int],
    others: Sequence[Sheet],
    notes: Sequence[str],
) -> None:
    """`tops` is the first row of each area's page."""
    book, worksheet = sheet.book, sheet.worksheet
    worksheet.set_column(0, 0, np.clip(max(map(len, area_names(data))) + 2, 20, 45))
    sheet.add([book.title], "title")
    for note in [scope(data, book.units), *notes]:
        sheet.add([note], "note")
    for place, other in enumerate([pages, *others]):
        sheet.link(other.worksheet.name, other, column=max(2 * place - 1, 0))
    sheet.row += 2
    top = sheet.row
    for batch in areas_of(data, LEVELS, 1000):
        columns = _columns(batch, book.units)
        if sheet.row == top:
            for place, (_, figures) in enumerate(columns, 1):
                worksheet.set_column(place, place, max(width_for(figures), 9.5))
            worksheet.set_row(top, 58)
            sheet.add(["Stand", *(heading for heading, _ in columns)], "head")
        rows = np.column_stack([figures for _, figures in columns]).tolist()
        labels = batch["stand"].values, area_names(batch), batch["level"].values
        for stand, name, level, row in zip(*labels, rows, strict=True):
            sheet.put([name, *row], "plain" if level == STAND else "strong")
            if stand in tops:
                sheet.link(name, pages, tops[stand])
            sheet.row += 1
    worksheet.freeze_panes(top + 1, 1)
    worksheet.autofilter(top, 0, sheet.row - 1, len(columns))
    worksheet.repeat_rows(top)
    worksheet.set_landscape()
    worksheet.fit_to_pages(1, 0)


def _columns(data: xr.Dataset, units: Units) -> list[tuple[str, xr.DataArray]]:
    covered = data["covered_ha"] * units.area.factor
    columns = [
        (f"Area ({units.area.label})", data["area_ha"] * units.area.factor),
        ("Covered (%)", 100 * data["covered_share"]),
    ]
    for total in totals_of(data, units):
        figures = total.figures.sel(total_group=ALL)
        columns.append((total.heading, figures.sel(statistic="mean")))
        if total.summed:
            columns += [(f"95% {end}", figures.sel(statistic=end)) for end in ("lower", "upper")]
        if total.name in data["value"].values:
            columns.append((f"{total.summed} in all", figures.sel(statistic="mean") * covered))
    for name in data["threshold"].values:
        columns.append((f"Chance of {name} (%)", 100 * data["probability"].sel(threshold=name)))
    return columns
