"""The sheet on which each stand prints on a page of its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from standtable.files.units import Units
from standtable.products.stand_figures import area_names, areas_of, scope
from standtable.products.workbook.blocks import Block, common_species, page_blocks
from standtable.products.workbook.sheets import ROW_POINTS, Sheet, points_across, width_for

_HEADER_ROWS, _TITLE_POINTS = 4, 24
_SMALLEST_SCALE, _AMPLE_SCALE = 0.6, 0.85
_NARROWEST, _WIDEST, _GAP_WIDTH, _NOTE_WIDTH = 7.5, 32, 2, 80


class _Layout(NamedTuple):
    """The same for every stand."""

    scale: float
    landscape: bool
    places: dict[int, tuple[int, int]]
    """Each shown block's first row and column."""
    rows: int
    widths: list[float]


def fill_pages(sheet: Sheet, data: xr.Dataset, levels: list[str], summary: Sheet) -> dict[str, int]:
    """Returns the row on which each area's page starts."""
    units, worksheet = sheet.book.units, sheet.worksheet
    whole = next(areas_of(data, levels))
    common = common_species(whole, units)
    layout = _legible_layout(page_blocks(whole, units, common), sheet.book.printable)
    for column, width in enumerate(layout.widths):
        worksheet.set_column(column, column, width)
    tops: dict[str, int] = {}
    for batch in areas_of(data, levels):
        blocks, note = page_blocks(batch, units, common), scope(batch, units)
        headers = batch["stand"].values, area_names(batch), _facts(batch, units)
        for stand, (label, name, facts) in enumerate(zip(*headers, strict=True)):
            tops[label] = top = sheet.row
            lines: dict[int, list[tuple]] = defaultdict(
                list, {0: [([name], "title", 0)], 1: [([facts], "plain", 0)]}
            )
            if batch["covered_ha"].values[stand] > 0:
                lines[2].append(([note], "note", 0))
                for number, (first, column) in layout.places.items():
                    for row, (cells, style) in enumerate(blocks[number].lines(stand), first):
                        lines[row].append((cells, style, column))
            for row in range(layout.rows):
                sheet.row = top + row
                # A fixed height, which no program then fits to the text.
                worksheet.set_row(sheet.row, ROW_POINTS if row else _TITLE_POINTS)
                for line in lines[row]:
                    sheet.put(*line)
            sheet.link("Back to the summary", summary)
            sheet.row += 1
    sheet.paginate(layout.landscape, layout.scale, list(tops.values())[1:])
    worksheet.print_area(0, 0, sheet.row - 1, len(layout.widths) - 1)
    return tops


def _facts(data: xr.Dataset, units: Units) -> list[str]:
    told = []
    names = ("area_ha", "covered_share", "extrapolated_share", "forest_ha")
    misses = data.get("misses_precision", data["area_ha"] < 0).values
    columns = (data[name].values for name in names)
    for area_ha, covered, outside, forest_ha, missed in zip(*columns, misses, strict=True):
        line = f"{area_ha * units.area.factor:,.1f} {units.area.label}, {covered:.0%} covered."
        if data.attrs["forest_land"] != "all":
            line += f" Forest land: {forest_ha * units.area.factor:,.1f} {units.area.label}."
        if missed:
            line += " Its error is larger than the study allows."
        if np.isnan(outside):
            line += " There are no data here."
        elif outside >= 0.005:
            line += f" {outside:.0%} lies outside the plots' range of covariates."
        told.append(line)
    return told


def _legible_layout(blocks: Sequence[Block], printable: tuple[float, float]) -> _Layout:
    """The last tables that the page can spare are left off until its print is large enough."""
    shown = dict(enumerate(blocks))
    spare = [number for number, block in shown.items() if block.spare]
    while (layout := _largest_layout(shown, printable)).scale < _SMALLEST_SCALE and spare:
        del shown[spare.pop()]
    return layout


def _largest_layout(blocks: Mapping[int, Block], printable: tuple[float, float]) -> _Layout:
    """The way to turn the paper, and to set tables side by side, that prints them largest.

    Of those that print large enough, the plainest comes first.
    """
    layouts, numbered = [], list(blocks.items())
    for cuts in (c for more in range(3) for c in combinations(range(1, len(blocks)), more)):
        stacks = [dict(numbered[start:end]) for start, end in pairwise([0, *cuts, len(blocks)])]
        places, rows, widths = _side_by_side(stacks)
        high = _TITLE_POINTS + (rows - 1) * ROW_POINTS
        for landscape, (across, down) in ((False, printable), (True, printable[::-1])):
            scale = min(across / points_across(widths), down / high, 1)
            layouts.append(_Layout(scale, landscape, places, rows, widths))
    return max(layouts, key=lambda layout: min(layout.scale, _AMPLE_SCALE))


def _side_by_side(
    stacks: Sequence[Mapping[int, Block]],
) -> tuple[dict[int, tuple[int, int]], int, list[float]]:
    places, rows = {}, 0
    widths: list[float] = []
    for stack in stacks:
        row, own = _HEADER_ROWS, [_NARROWEST] * max(len(block.heads) for block in stack.values())
        for number, block in stack.items():
            places[number] = row, len(widths)
            row += len(block.labels) + 3
            for column, text in [*enumerate(block.heads), *((0, label) for label in block.labels)]:
                own[column] = min(max(own[column], 0.9 * len(text) + 1), _WIDEST)
            # The first page is the whole area's, which has the largest sums.
            for column, figures in enumerate(block.figures[0].T, 1):
                own[column] = max(own[column], width_for(figures))
        rows, widths = max(rows, row + 1), [*widths, *own, _GAP_WIDTH]
    # The lines above the tables need this much room.
    widths[-1] += max(_NOTE_WIDTH - sum(widths), 0)
    return places, rows, widths
