"""The first sheet: a row for each area, with a link to its page."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from standtable.files.units import Units
from standtable.prediction.stands.areas import ALL, STAND
from standtable.prediction.stands.precision import error_percent
from standtable.products.stand_blocks import main_species
from standtable.products.stand_figures import (
    MONEY,
    area_names,
    areas_of,
    confidence,
    dated,
    in_all,
    scope,
    totals_of,
)
from standtable.products.workbook.sheets import Sheet, width_for

_COLUMNS_A_PAGE = 20


def fill_summary(
    sheet: Sheet,
    data: xr.Dataset,
    levels: Sequence[str],
    pages: Sheet,
    tops: Mapping[str, int],
    others: Sequence[Sheet],
    notes: Sequence[str],
    warnings: Sequence[str],
) -> None:
    """`tops` is the first row of each area's page."""
    book, worksheet = sheet.book, sheet.worksheet
    worksheet.set_column(0, 0, np.clip(max(map(len, area_names(data))) + 2, 20, 45))
    sheet.add([book.title], "title")
    for note in [f"{scope(data, book.units)} {dated(data)}", *notes]:
        sheet.add([note], "note")
    for warning in warnings:
        sheet.add_paragraph(f"Warning: {warning}", "warning")
    for place, other in enumerate([pages, *others]):
        sheet.link(other.worksheet.name, other, column=max(2 * place - 1, 0))
    sheet.row += 2
    top = sheet.row
    for batch in areas_of(data, levels, 1000):
        columns = _columns(batch, book.units)
        texts = _verdicts(batch) | {"Main species": main_species(batch, book.units)}
        if sheet.row == top:
            for place, (_, figures) in enumerate(columns, 1):
                worksheet.set_column(place, place, max(width_for(figures), 9.5))
            last, longest = len(columns) + len(texts), max(map(len, texts["Main species"]))
            worksheet.set_column(last, last, np.clip(longest + 2, 14, 50))
            worksheet.set_row(top, 58)
            sheet.add(["Stand", *(heading for heading, _ in columns), *texts], "head")
        rows = np.column_stack([figures for _, figures in columns]).tolist()
        labels = batch["stand"].values, area_names(batch), batch["level"].values
        for stand, name, level, row, *said in zip(*labels, rows, *texts.values(), strict=True):
            sheet.put([name, *row, *said], "plain" if level == STAND else "strong")
            if stand in tops:
                sheet.link(name, pages, tops[stand])
            sheet.row += 1
    worksheet.freeze_panes(top + 1, 1)
    worksheet.autofilter(top, 0, sheet.row - 1, len(columns) + len(texts))
    worksheet.repeat_rows(top)
    worksheet.set_landscape()
    worksheet.repeat_columns(0)
    worksheet.fit_to_pages(math.ceil(len(columns) / _COLUMNS_A_PAGE), 0)


def _verdicts(data: xr.Dataset) -> dict[str, list[str]]:
    if "misses_precision" not in data:
        return {}
    said = np.where(data["misses_precision"], "no", np.where(data["covered_ha"] > 0, "yes", ""))
    return {"Precise enough": said.tolist()}


def _columns(data: xr.Dataset, units: Units) -> list[tuple[str, xr.DataArray]]:
    columns = [
        (f"Area ({units.area.label})", data["area_ha"] * units.area.factor),
        ("Covered (%)", 100 * data["covered_share"]),
    ]
    if data.attrs["forest_land"] != "all":
        columns.append((f"Forest land ({units.area.label})", data["forest_ha"] * units.area.factor))
    judged = data.attrs.get("precision_quantity", data["amount"].values[:3][-1])
    for total in totals_of(data, units):
        figures = total.figures.sel(total_group=ALL)
        columns.append((total.heading, figures.sel(statistic="mean")))
        if total.summed:
            columns += [
                (f"{confidence(data)} {end}", figures.sel(statistic=end))
                for end in ("lower", "upper")
            ]
        if total.name == judged:
            columns.append(("Error (±%)", error_percent(data).sel(amount=judged)))
        if total.name in [*data["value"].values, MONEY]:
            summed = in_all(data, figures, units).sel(statistic="mean")
            columns.append((f"{total.summed} in all", summed))
    for name in data["threshold"].values:
        columns.append((f"Chance of {name} (%)", 100 * data["probability"].sel(threshold=name)))
    return columns
