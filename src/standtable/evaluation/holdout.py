"""A fit's predictions for plots that it never saw: their counts, and their totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from standtable.evaluation.long_form import by_plot, scored_table
from standtable.evaluation.totals import TOTALS
from standtable.inventory.exposure import fold_exposure
from standtable.models.fit import Fit
from standtable.models.predictor import CountSummary
from standtable.prediction.places import plot_places
from standtable.prediction.predictor import blocks_of, predictor_of


class UnseenPlots(NamedTuple):
    counts: pd.DataFrame
    """A scored row for each count."""
    totals: xr.Dataset
    """Draws of `TOTALS` (plot, group, sample), as a tally would show them."""


def predict_plots(
    fit: Fit,
    plots: xr.Dataset,
    covariates: xr.Dataset | None,
    seed: int,
    *,
    hold: bool = True,
    fold: int | None = None,
) -> UnseenPlots:
    """For the inventory `plots`, but for those that lack a covariate.

    `fold` is the one that the fit left out. Its stems must not inform the plots' exposure.
    """
    plots, places = plot_places(fit, plots, covariates, hold=hold)
    exposed = plots.assign(exposure_ha=fold_exposure(plots, fold))
    predictor, shape = predictor_of(fit, seed), by_plot(plots, "count").shape
    summary = np.empty((len(CountSummary._fields), *shape))
    totals = {
        name: np.empty((*shape[:2], fit.draws.sizes["sample"]), np.float32) for name in TOTALS
    }
    for block in blocks_of(predictor, plots.sizes["plot"]):
        drawn = predictor.plots(places.take(block), exposed.isel(plot=block))
        summary[:, block] = drawn.counts
        for name, values in totals.items():
            values[block] = getattr(drawn, name)
    return UnseenPlots(
        scored_table(plots, CountSummary(*summary)._asdict(), seed),
        xr.Dataset(
            {name: (("plot", "group", "sample"), values) for name, values in totals.items()},
            coords={name: plots[name].values for name in ("plot", "group")},
        ),
    )
