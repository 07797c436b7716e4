"""The tables on a stand's page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.files.units import Units
from standtable.prediction.stands.areas import ALL
from standtable.products.stand_figures import ClassTable, class_tables, totals_of

_INTERVAL_HEADS = ["95% lower", "95% upper"]


class Block(NamedTuple):
    """One table of several stands."""

    caption: str
    heads: list[str]
    labels: list[str]
    figures: NDArray[np.float64]
    """(stand, label, head), without the first head, which stands over the labels."""
    total_row: int | None = None
    spare: bool = False
    """Whether a crowded page can do without it."""

    def lines(self, stand: int) -> Iterator[tuple[Sequence[str | float], str]]:
        """Each row's cells and style."""
        yield [self.caption], "caption"
        yield self.heads, "head"
        total = len(self.labels) if self.total_row is None else self.total_row
        for row, figures in enumerate(self.figures[stand].tolist()):
            style = "plain" if row < total else "total" if row == total else "note"
            yield [self.labels[row], *figures], style


def page_blocks(data: xr.Dataset, units: Units) -> list[Block]:
    trees, *stock = class_tables(data, units)
    blocks = [_totals(data, units), _by_class("Stand table", trees, data, units)]
    blocks += [_by_class("Stock table", table, data, units) for table in stock]
    # Past basal area and the first value.
    blocks[4:] = [block._replace(spare=True) for block in blocks[4:]]
    if data.sizes["threshold"]:
        chances = 100 * data["probability"].values[..., None]
        names = data["threshold"].values.tolist()
        blocks.append(Block("Thresholds", ["", "Chance (%)"], names, chances))
    return blocks


def _totals(data: xr.Dataset, units: Units) -> Block:
    totals, covered = totals_of(data, units), data["covered_ha"] * units.area.factor
    rows = [(total.heading, total.figures) for total in totals]
    rows += [
        (f"{total.summed} in all", total.figures * covered) for total in totals if total.summed
    ]
    figures = np.stack([row.sel(total_group=ALL).values for _, row in rows], axis=1)
    return Block("Totals", ["", "Mean", *_INTERVAL_HEADS], [label for label, _ in rows], figures)


def _by_class(kind: str, table: ClassTable, data: xr.Dataset, units: Units) -> Block:
    means, totals = table.means.transpose("stand", "dbh_class", ...).values, table.total.figures
    heads = [f"DBH ({units.diameter.label})", *data["group"].values.tolist(), "All"]
    classes = np.concatenate([means, means.sum(axis=2, keepdims=True)], axis=2)
    figures = np.concatenate([classes, totals.values], axis=1)
    if kind == "Stand table":
        ends = data["class_trees_per_ha"].sel(statistic=["lower", "upper"]) * units.trees.factor
        beside = np.full((*figures.shape[:2], 2), np.nan)
        beside[:, : means.shape[1]] = ends.transpose("stand", "dbh_class", ...).values
        heads, figures = heads + _INTERVAL_HEADS, np.concatenate([figures, beside], axis=2)
    labels = [*units.class_labels(data), "Total", *_INTERVAL_HEADS]
    return Block(f"{kind}: {table.total.heading}", heads, labels, figures, means.shape[1])
