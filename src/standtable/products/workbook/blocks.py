"""The tables on a stand's page."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.files.units import Units
from standtable.prediction.quantities import CHANCE_OF_INCREASE
from standtable.prediction.stands.areas import ALL
from standtable.prediction.stands.precision import error_percent
from standtable.products.stand_figures import (
    INTERVAL,
    ClassTable,
    Total,
    class_tables,
    in_all,
    totals_of,
)

_INTERVAL_HEADS = ["95% lower", "95% upper"]
_MOST_SPECIES, _BASAL_AREA = 10, "basal_area_m2_ha"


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
    counts: int = 0
    """How many of the first columns are whole numbers."""

    def lines(self, stand: int) -> Iterator[tuple[Sequence[str | float], str]]:
        """Each row's cells and style."""
        yield [self.caption], "caption"
        yield self.heads, "head"
        total = len(self.labels) if self.total_row is None else self.total_row
        for row, figures in enumerate(self.figures[stand].tolist()):
            style = "plain" if row < total else "total" if row == total else "note"
            whole = map(int, figures[: self.counts])
            yield [self.labels[row], *whole, *figures[self.counts :]], style


def page_blocks(data: xr.Dataset, units: Units, common: Sequence[str]) -> list[Block]:
    """Of the species, those in `common` are named."""
    trees, basal_area, *stock = tables = class_tables(data, units)
    lists = {block.caption: block for block in list_blocks(data, units, tables)}
    lists["Species"] = _with_others(lists["Species"], common)
    stock_tables = [_by_class("Stock table", table, data, units) for table in [*stock, basal_area]]
    blocks = [_totals(data, units), _by_class("Stand table", trees, data, units)]
    blocks += [*stock_tables[:1], *lists.values()]
    if data.sizes["threshold"]:
        chances = 100 * data["probability"].values[..., None]
        names = data["threshold"].values.tolist()
        blocks.append(Block("Thresholds", ["", "Chance (%)"], names, chances))
    spare = [*stock_tables[1:], *([_heights(data, units)] if "height_m" in data else [])]
    return blocks + [block._replace(spare=True) for block in spare]


def list_blocks(data: xr.Dataset, units: Units, tables: Sequence[ClassTable]) -> list[Block]:
    """The tables that also have a sheet of their own, named as their caption."""
    amounts = [table.total for table in tables]
    blocks = [_products(data, units, amounts)] if data.sizes["product"] else []
    blocks += [_change(data, amounts)] if "change_totals" in data else []
    return [*blocks, _precision(data, amounts), _species(data, tables)]


def common_species(whole: xr.Dataset, units: Units) -> list[str]:
    """Those with the most basal area, the most first."""
    block = _species(whole, [t for t in class_tables(whole, units) if t.total.name == _BASAL_AREA])
    return [block.labels[row] for row in np.argsort(-block.figures[0, :, 0])[:_MOST_SPECIES]]


def _totals(data: xr.Dataset, units: Units) -> Block:
    totals = totals_of(data, units)
    rows = [(total.heading, total.figures) for total in totals]
    rows += [(f"{t.summed} in all", in_all(data, t.figures, units)) for t in totals if t.summed]
    figures = np.stack([row.sel(total_group=ALL).values for _, row in rows], axis=1)
    return Block("Totals", ["", "Mean", *_INTERVAL_HEADS], [label for label, _ in rows], figures)


def _products(data: xr.Dataset, units: Units, amounts: Sequence[Total]) -> Block:
    """The interval and the sum are of the first value, or without one of the basal area."""
    columns = {
        total.heading: data["products"].sel(amount=total.name) * total.factor
        for total in amounts[:3]
    }
    sold, heads = [*columns.values()][-1], [*columns, *_INTERVAL_HEADS]
    figures = [column.sel(statistic="mean") for column in columns.values()]
    figures += [sold.sel(statistic=end) for end in ("lower", "upper")]
    figures.append(in_all(data, sold, units).sel(statistic="mean"))
    heads = ["Product", *heads, f"{amounts[:3][-1].summed} in all"]
    return Block("Products", heads, data["product"].values.tolist(), np.stack(figures, axis=-1))


def _change(data: xr.Dataset, amounts: Sequence[Total]) -> Block:
    change, rows = data["change_totals"].sel(total_group=ALL), []
    for total in amounts:
        own = change.sel(amount=total.name)
        ends = [own.sel(change_statistic=name) * total.factor for name in INTERVAL]
        rows.append(np.column_stack([*ends, 100 * own.sel(change_statistic=CHANCE_OF_INCREASE)]))
    heads = ["", "Mean", *_INTERVAL_HEADS, "Chance of gain (%)"]
    return Block("Change", heads, [total.heading for total in amounts], np.stack(rows, axis=1))


def _precision(data: xr.Dataset, amounts: Sequence[Total]) -> Block:
    factors = np.array([total.factor for total in amounts])
    plots = np.broadcast_to(data["plots_in_stand"].values[:, None], data["plot_mean"].shape)
    ours = np.stack([t.figures.sel(statistic="mean", total_group=ALL) for t in amounts], axis=1)
    plain = [data[name].values * factors for name in ("plot_mean", "plot_se")]
    figures = np.stack([plots, *plain, ours, error_percent(data).values], axis=-1)
    heads = ["", "Plots", "Their mean", "Its s.e.", "Mapped", "Error (±%)"]
    return Block("Precision", heads, [total.heading for total in amounts], figures, counts=1)


def _species(data: xr.Dataset, tables: Sequence[ClassTable]) -> Block:
    shares, groups = data["species_share"].values, data["member_group"].values
    figures = np.stack([(t.means.values[:, groups] * shares).sum(axis=2) for t in tables], axis=-1)
    heads = ["Species", *(table.total.heading for table in tables)]
    return Block("Species", heads, data["member_species"].values.tolist(), figures)


def _with_others(species: Block, common: Sequence[str]) -> Block:
    rows = [species.labels.index(name) for name in common]
    figures, labels = species.figures[:, rows], list(common)
    if len(rows) < len(species.labels):
        others = np.delete(species.figures, rows, axis=1).sum(axis=1, keepdims=True)
        figures, labels = np.concatenate([figures, others], axis=1), [*labels, "Others"]
    return species._replace(labels=labels, figures=figures, spare=True)


def _heights(data: xr.Dataset, units: Units) -> Block:
    means = data["height_m"].sel(statistic="mean").transpose("stand", "dbh_class", "group")
    heads = [f"DBH ({units.diameter.label})", *data["group"].values.tolist()]
    caption = f"Mean height ({units.length.label})"
    return Block(caption, heads, units.class_labels(data), means.values * units.length.factor)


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
