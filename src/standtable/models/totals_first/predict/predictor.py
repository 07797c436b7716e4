"""The form's predictions: the fields, then each patch's table, and last the stems on an area."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy import float32, uint64
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr, ndtri, softmax

from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.kernels.randomness import stream_key
from standtable.kernels.variates import branches
from standtable.models.counts import binomial_summary, mixture_summary
from standtable.models.fit import Fit
from standtable.models.predictor import (
    Block,
    CellDraws,
    CountSummary,
    FittedDraws,
    PieceDraws,
    Places,
    PlotDraws,
)
from standtable.models.totals_first.model import link
from standtable.models.totals_first.model.composition import loadings_of
from standtable.models.totals_first.model.design import plot_area_ha
from standtable.models.totals_first.predict.absence import with_absences
from standtable.models.totals_first.predict.adjustments import Adjuster
from standtable.models.totals_first.predict.counts import (
    draw_stems,
    fill_uniform,
    in_proportion,
    mean_amounts,
    on_area,
    with_means,
)
from standtable.models.totals_first.predict.fields import Fields
from standtable.models.totals_first.predict.ground import Ground, ground_of, tallied_per_ha
from standtable.models.totals_first.predict.patches import NuggetDraws, cut_patches, whole_places
from standtable.models.totals_first.predict.tables import Forest, Parts, add_patches

_FIELDS_IN_BATCH = 1600  # Joint draws are made for about this many fields times samples at once.
_FEW_STEMS = 200


class TotalsFirstPredictor:
    def __init__(self, fit: Fit, seed: int, year: float | None, since: float | None) -> None:
        self._fit, self._seed, design = fit, seed, fit.design
        self._fields = Fields(fit, seed, year)
        self._since = since if self._fields.layout.has_time else None
        self._nuggets = NuggetDraws(fit, self._fields, self._since)
        self._adjuster = Adjuster(fit, self._fields.layout, seed, self._fields.year)
        self._forest, self._patch_ha = _forest(fit), float(design.attrs["patch_ha"])
        self._kinds, self._samples = self._forest.stem_m2.shape, self._fields.samples
        self._class_values = np.moveaxis(design["class_value"].values, -1, 0).astype(float32)
        self._total_values = design["total_value"].values.tolist()
        self._in_years = {self._fields.year: self}

    @property
    def block_size(self) -> int:
        return max(2, 1_200_000 // self._forest.alpha.size)

    def cells(self, places: Places, area_ha: float) -> Iterator[CellDraws]:
        tables, totals = self._singly(places, np.full(len(places.x), area_ha), 2)
        scatter = np.full(len(tables), math.sqrt(self._patch_ha / area_ha), float32)
        trees, amounts = (mean_amounts(own) / float32(area_ha) for own in (tables, totals))
        basal_area = in_proportion(
            trees[..., None], self._forest.stem_m2.ravel(), amounts[:, :1].copy()
        )
        trees, basal_area = (own.reshape(-1, *self._kinds) for own in (trees, basal_area))
        stems, areas, values = self._drawn(tables, totals, scatter, places.keys)
        by_group = None if values is None else values.sum(axis=2)
        yield CellDraws(slice(0, self._kinds[1]), trees, basal_area, stems, areas, by_group)

    def means(self, places: Places) -> tuple[NDArray, NDArray]:
        """Per hectare: the table (place, group, class), and the totals (place, total)."""
        table, totals = map(mean_amounts, self._singly(places, np.ones(len(places.x)), 2))
        return table.reshape(-1, *self._kinds), totals

    def pieces(self, blocks: Iterable[Block], tied: bool, threads: int) -> Iterator[PieceDraws]:
        fields = self._fields
        for block in blocks:
            ground = ground_of(block, fields.layout, fields.year)
            tables, totals, scatter = self._jointly(block, ground, tied, threads)
            keys = branches(block.pieces.astype(uint64), np.zeros(1, uint64))[:, 0]
            for row in range(len(keys)):
                own = slice(row, row + 1)
                expected = self._expected(tables[own], totals[own])
                *drawn, values = self._drawn(
                    tables[own], totals[own], scatter[own], keys[own], is_piece=True
                )
                arrays = [part.reshape(*self._kinds, -1) for part in (*expected, *drawn)]
                arrays += [] if values is None else [values[0]]
                parts: list[Any] = [np.moveaxis(part, -1, 0).astype(float) for part in arrays]
                yield self._with_measured(PieceDraws(*parts), ground.measured_ha[[row]])

    def _with_measured(self, drawn: PieceDraws, hectares: sparse.csr_array) -> PieceDraws:
        """Add the stems that plots tallied on the piece: `hectares` is (1, plot)."""
        if not hectares.data.any():
            return drawn
        found = np.tensordot(hectares.data, self._tallied_per_ha[hectares.indices], 1)
        stems, basal_area, values = found[..., 0], found[..., 1], found[..., 2:]
        return PieceDraws(
            drawn.expected_stems + stems,
            drawn.expected_basal_area_m2 + basal_area,
            drawn.stems + stems,
            drawn.basal_area_m2 + basal_area,
            None if drawn.values is None else drawn.values + values,
        )

    @cached_property
    def _tallied_per_ha(self) -> NDArray[np.float64]:
        return tallied_per_ha(self._fields.layout)

    def plots(self, places: Places, plots: xr.Dataset) -> PlotDraws:
        counts, exposure = (
            plots[name].transpose("plot", "group", "dbh_class").values
            for name in ("count", "exposure_ha")
        )
        area_ha = plot_area_ha(self._fit.design, exposure)
        tables = np.empty((len(counts), 1, *self._forest.alpha.shape), float32)
        totals = np.empty((len(counts), 1, self._fields.totals, self._samples), float32)
        years = plots["year"].values if "year" in plots else np.full(len(counts), self._fields.year)
        for year in np.unique(years):
            if year not in self._in_years:
                self._in_years[year] = TotalsFirstPredictor(self._fit, self._seed, year, None)
            own = years == year
            drawn = self._in_years[year]._singly(places.take(own), area_ha[own], 1)
            tables[own], totals[own] = drawn
        means = tables.reshape(*counts.shape, -1) * (exposure / area_ha[:, None, None])[..., None]
        stems, basal_area, values = self._drawn(
            tables, totals, np.ones(len(counts), float32), places.keys
        )
        trees, areas = (part.sum(axis=2) / area_ha[:, None, None] for part in (stems, basal_area))
        stocks = None if values is None else values.sum(axis=2) / area_ha[:, None, None, None]
        return PlotDraws(_tally_summary(counts, means), trees, areas, stocks)

    def fitted(self, plots: slice) -> FittedDraws:
        """A plot's own stems are known, and are shared out by its composition."""
        design, draws, layout = self._fit.design, self._fit.draws, self._fields.layout
        logits = _log_shares(draws).reshape(self._samples, 1, -1).astype(float)
        if design.sizes["row"]:
            f = layout.sum_at_plots(draws["mix_coefficients"].values, plots)
            f -= draws["mix_centre"].values[:, None]
            crowns = np.tile(layout.canopy.class_offsets[plots], self._kinds[0])
            logits = logits + crowns + f @ self._forest.loadings.T
        trees = design["root_total"].values[plots, 1] ** 2
        table = softmax(logits, axis=-1) * trees[:, None]
        return FittedDraws(np.moveaxis(table, 0, -1).reshape(len(trees), *self._kinds, -1))

    def _singly(self, places: Places, area_ha: NDArray, sides: int) -> tuple[NDArray, NDArray]:
        """Sums as `add_patches` makes them. With one side, a patch has the plot's own area."""
        nuggets = self._nuggets.draw(places.keys, slice(0, self._samples))
        if sides == 1:
            nuggets *= np.sqrt(self._patch_ha / area_ha, dtype=float32)[:, None, None]
        f = self._fields.singly(places)
        return self._sums(places, f, nuggets, whole_places(area_ha), len(f), sides, slice(None))

    def _sums(
        self,
        places: Places,
        f: NDArray,
        nuggets: NDArray,
        parts: Parts,
        targets: int,
        sides: int,
        batch: slice,
    ) -> tuple[NDArray, NDArray]:
        forest = self._forest._replace(
            slopes=np.ascontiguousarray(self._forest.slopes[..., batch]),
            alpha=np.ascontiguousarray(self._forest.alpha[:, batch]),
        )
        tables = np.zeros((targets, sides, *forest.alpha.shape), float32)
        totals = np.zeros((targets, sides, *forest.slopes.shape[1:]), float32)
        add_patches(forest, f, nuggets, self._adjuster.at(places, batch), parts, tables, totals)
        return tables, totals

    def _jointly(
        self, block: Block, ground: Ground, tied: bool, threads: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        fields, cells, count = self._fields, block.cells, len(block.pieces)
        parts, keys, scatter = cut_patches(block, ground, self._patch_ha)
        tables = np.zeros((count, 2, *self._forest.alpha.shape), float32)
        totals = np.zeros((count, 2, fields.totals, self._samples), float32)
        if not len(cells.x):
            return tables, totals, scatter
        stages = fields.stages(block.number, cells.location_m, tied)
        regression = fields.regression(ground.places)
        size = 32 * min(max(round(_FIELDS_IN_BATCH / fields.count / 32), 1), 8)

        def add_batch(start: int) -> None:
            batch = slice(start, min(start + size, self._samples))
            f = fields.jointly(ground.places, regression, stages, batch, ground.cell)
            sums = self._sums(
                ground.places, f, self._nuggets.draw(keys, batch), parts, count, 2, batch
            )
            tables[..., batch], totals[..., batch] = sums

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(add_batch, range(0, self._samples, size)))
        return tables, totals, scatter

    def _expected(self, tables: NDArray, totals: NDArray) -> tuple[NDArray, NDArray]:
        """Stems and basal area (place, kind, sample), without the patches' scatter."""
        none = np.zeros(len(tables), float32)
        stems, basal_area = on_area(tables, none), np.ascontiguousarray(on_area(totals, none)[:, 0])
        return stems, in_proportion(stems, self._forest.stem_m2.ravel(), basal_area)

    def _drawn(
        self,
        tables: NDArray,
        totals: NDArray,
        scatter: NDArray,
        keys: NDArray[uint64],
        *,
        is_piece: bool = False,
    ) -> tuple[NDArray, NDArray, NDArray | None]:
        """Stems, basal area (place, group, class, sample), and values (..., value, sample)."""
        stem_m2, sources = self._forest.stem_m2, self._total_values
        flat, amounts = on_area(tables, scatter), on_area(totals, scatter)
        if is_clipped := scatter.max() > 1:  # Clipping at 0 has added to the means.
            amounts *= (mean_amounts(totals) / (amounts.mean(axis=-1) + 1e-30))[..., None]
        amounts, expected = amounts.swapaxes(0, 1).copy(), None
        if is_piece and amounts[1].mean() < _FEW_STEMS:
            expected = tuple(on_area(own, np.zeros(1, float32)) for own in (tables, totals))

        def shared(factors: NDArray, total: int) -> NDArray:
            if expected is None:
                return in_proportion(flat, factors.ravel(), amounts[total])
            means = in_proportion(expected[0], factors.ravel(), expected[1][:, total].copy())
            return with_means(flat, factors.ravel(), amounts[total], means[0].mean(axis=1))

        if is_clipped:
            flat = shared(np.ones_like(stem_m2), 1)
        stems = flat.reshape(len(flat), *self._kinds, -1)
        if is_piece:
            stems[0] = with_absences(stems[0])
        draw_stems(stems, self._chances(keys))
        values = [
            shared(own, sources.index(number)).reshape(stems.shape)
            if number in sources
            else stems * own[..., None]
            for number, own in enumerate(self._class_values)
        ]
        basal_area = shared(stem_m2, 0).reshape(stems.shape)
        return stems, basal_area, np.stack(values, axis=3) if values else None

    def _chances(self, keys: NDArray[uint64]) -> NDArray[float32]:
        """For `draw_stems`. With `since`, those of that year, renewed as fast as the stems are."""
        groups, classes = self._kinds

        def uniform(purpose: str) -> NDArray[float32]:
            start = np.array([stream_key(self._seed, "totals first", purpose)], uint64)
            labels = branches(start, np.arange(groups * (1 + classes), dtype=uint64))[0]
            chances = np.empty((len(keys), len(labels), self._samples), float32)
            fill_uniform(branches(keys, labels), chances)
            return chances.reshape(len(keys), groups, 1 + classes, -1)

        if self._since is None:
            return uniform("stems")
        rates = [
            self._fit.design.attrs[f"{own}_turnover"] for own in ["group"] + ["class"] * classes
        ]
        kept = np.exp(-np.array(rates, float32) * abs(self._fields.year - self._since))[:, None]
        z = kept * ndtri(uniform("stems")) + np.sqrt(1 - kept**2) * ndtri(uniform("new stems"))
        return np.clip(ndtr(z), 2.0**-24, 1 - 2.0**-24).astype(float32)


def _log_shares(draws: xr.Dataset) -> NDArray:
    """α (sample, group, class). One group in one class has no composition."""
    if "log_share" not in draws:
        return np.zeros((draws.sizes["sample"], 1, 1))
    return draws["log_share"].values


def _forest(fit: Fit) -> Forest:
    design, draws = fit.design, fit.draws
    stem_m2, samples = design["class_basal_area_m2"].values, draws.sizes["sample"]
    alpha = _log_shares(draws) + draws["balance"].values.reshape(len(stem_m2), -1)
    log_size = np.log(np.average(stem_m2, 0, design["pooled_share"].values))
    dbh_cm, top_cm = design["stem_dbh_cm"].values, design["dbh_max_cm"].values[-1]
    least_cm = design["dbh_min_cm"].values[0] or dbh_cm.min()
    ends_m2 = stem_basal_area_m2(
        [least_cm, top_cm if np.isfinite(top_cm) else dbh_cm.max(), top_cm]
    )
    parts = (
        design["root_mean"].values,
        design["root_sd"].values,
        np.moveaxis(link.slopes_of(draws), 0, -1),
        alpha.reshape(samples, -1).T,
        loadings_of(design).T,
        stem_m2,
        log_size - log_size.mean(),
        ends_m2,
    )
    return Forest(*(np.array(part, float32, order="C") for part in parts))


def _tally_summary(counts: NDArray, means: NDArray) -> CountSummary:
    """The tally's size is known in each draw, so a count is binomial."""
    stems = means.sum(axis=(1, 2), keepdims=True)
    # Rounding up as often as the fraction says keeps the mean.
    trials = np.floor(stems + np.arange(means.shape[-1]) * (math.sqrt(5) - 1) / 2 % 1)
    summary = binomial_summary(counts, trials, means / np.maximum(stems, 1e-30))
    # A count beyond every draw's tally is scored as if one more draw were Poisson.
    if (beyond := np.isinf(summary.log_score)).any():
        poisson = mixture_summary(counts[beyond], means[beyond] + 1e-6, None)["log_score"]
        summary.log_score[beyond] = poisson + math.log(means.shape[-1])
    return summary._replace(sd=np.maximum(summary.sd, 1e-3))
