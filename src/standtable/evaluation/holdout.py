"""A fit's predictions for plots that it never saw: their counts, and their totals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from standtable.evaluation.long_form import by_plot, scored_table
from standtable.inventory.exposure import fold_exposure
from standtable.models.fit import Fit
from standtable.models.predictor import CountSummary, Places, PlotDraws
from standtable.prediction.places import plot_places
from standtable.prediction.predictor import blocks_of, predictor_of


def score_plots(
    fit: Fit,
    plots: xr.Dataset,
    covariates: xr.Dataset | None,
    seed: int,
    *,
    hold: bool = True,
    fold: int | None = None,
) -> pd.DataFrame:
    """A row for each count of the inventory `plots`, but none for plots that lack a covariate.

    `fold` is the one that the fit left out. Its stems must not inform the plots' exposure.
    """
    plots, places = plot_places(fit, plots, covariates, hold=hold)
    summary = np.empty((len(CountSummary._fields), *by_plot(plots, "count").shape))
    for block, drawn in _draw(fit, plots, places, seed, fold):
        summary[:, block] = drawn.counts
    return scored_table(plots, CountSummary(*summary)._asdict(), seed)


def draw_totals(
    fit: Fit,
    plots: xr.Dataset,
    covariates: xr.Dataset | None,
    seed: int,
    *,
    hold: bool = True,
    fold: int | None = None,
) -> xr.Dataset:
    """`trees_per_ha` and `basal_area_m2_ha` (plot, group, sample), as a tally would show them.

    The arguments are those of `score_plots`.
    """
    plots, places = plot_places(fit, plots, covariates, hold=hold)
    shape = plots.sizes["plot"], plots.sizes["group"], fit.draws.sizes["sample"]
    totals = {name: np.empty(shape, np.float32) for name in ("trees_per_ha", "basal_area_m2_ha")}
    for block, drawn in _draw(fit, plots, places, seed, fold):
        for name, values in totals.items():
            values[block] = getattr(drawn, name)
    return xr.Dataset(
        {name: (("plot", "group", "sample"), values) for name, values in totals.items()},
        coords={name: plots[name].values for name in ("plot", "group")},
    )


def _draw(
    fit: Fit, plots: xr.Dataset, places: Places, seed: int, fold: int | None
) -> Iterator[tuple[slice, PlotDraws]]:
    plots = plots.assign(exposure_ha=fold_exposure(plots, fold))
    predictor = predictor_of(fit, seed)
    for block in blocks_of(predictor, plots.sizes["plot"]):
        yield block, predictor.plots(places.take(block), plots.isel(plot=block))
