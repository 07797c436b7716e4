"""A fit's predictions for plots that it never saw: their counts, and their totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.evaluation.long_form import by_plot, scored_table
from standtable.evaluation.totals import scored_amounts
from standtable.inventory.exposure import fold_exposure
from standtable.inventory.stem_sizes import class_basal_area_m2
from standtable.inventory.stem_values import mean_stem_values, value_names
from standtable.models.fit import Fit
from standtable.models.predictor import CountSummary, PlotDraws, blocks_of
from standtable.prediction.places import plot_places
from standtable.prediction.predictor import predictor_of
from standtable.study.errors import Findings


class UnseenPlots(NamedTuple):
    counts: pd.DataFrame
    """A scored row for each count."""
    totals: xr.Dataset
    """Draws of `scored_amounts` (plot, group, sample), as a tally would show them."""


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
    names = scored_amounts(fit.design)
    totals = np.empty((len(names), *shape[:2], fit.draws.sizes["sample"]), np.float32)
    for block in blocks_of(predictor, plots.sizes["plot"]):
        drawn = predictor.plots(places.take(block), own := exposed.isel(plot=block))
        summary[:, block] = drawn.counts
        totals[:, block] = [
            drawn.trees_per_ha,
            drawn.basal_area_m2_ha,
            *_values(fit.design, drawn, by_plot(own, "exposure_ha")),
        ]
    return UnseenPlots(
        scored_table(plots, CountSummary(*summary)._asdict(), seed),
        xr.Dataset(
            {
                name: (("plot", "group", "sample"), values)
                for name, values in zip(names, totals, strict=True)
            },
            coords={name: plots[name].values for name in ("plot", "group")},
        ),
    )


def _values(design: xr.Dataset, drawn: PlotDraws, exposure_ha: NDArray) -> list[NDArray]:
    """Each value's draws. Where the form has none of its own, they follow the basal area, at the
    ratio that the class means give the plot's expected stand table."""
    count = len(value_names(design))
    if not count:
        return []
    if (values := drawn.values) is not None:
        return [values[:, :, column] for column in range(count)]
    stems = drawn.counts.mean / exposure_ha
    expected = np.einsum("pgj,gjv->vpg", stems, mean_stem_values(design, Findings())[..., :count])
    basal_area = np.einsum("pgj,gj->pg", stems, class_basal_area_m2(design))
    per_m2 = expected / np.where(basal_area > 0, basal_area, 1)
    return list(per_m2[..., None] * drawn.basal_area_m2_ha)
