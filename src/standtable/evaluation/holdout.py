"""A fit's predictions for plots that it never saw, scored in counts on the plot."""

from collections import defaultdict

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.evaluation.distribution import mixture_summary
from standtable.evaluation.long_form import by_plot, scored_table
from standtable.kernels.randomness import stream_key
from standtable.models.fit import Fit
from standtable.models.scaling import has_values, standardise
from standtable.prediction.predictive import Places, Predictive

_SUMMARIES = ("mean", "sd", "log_score", "below", "lower", "upper")


def score_plots(
    fit: Fit, plots: xr.Dataset, covariates: xr.Dataset | None, seed: int, *, hold: bool = True
) -> pd.DataFrame:
    """A row for each count of the inventory `plots`, but none for plots that lack a covariate."""
    names = fit.model.all_covariates
    values = xr.Dataset(coords={"plot": plots["plot"].values})
    if names:
        assert covariates is not None
        values = covariates[names].sel(plot=plots["plot"].values)
    present = has_values(values, names, "plot")
    plots, values = plots.isel(plot=present), values.isel(plot=present)
    x = standardise(fit.design, values, "plot", hold=hold)[0]

    summary: dict[str, NDArray] = defaultdict(lambda: np.empty(by_plot(plots, "count").shape))
    if len(x):
        predictive = Predictive(fit, seed)
        for start in range(0, len(x), predictive.block_size):
            block = slice(start, start + predictive.block_size)
            for name, part in _score_block(predictive, plots.isel(plot=block), x[block]).items():
                summary[name][block] = part
    return scored_table(plots, {name: summary[name] for name in _SUMMARIES}, seed)


def _score_block(predictive: Predictive, plots: xr.Dataset, x: NDArray) -> dict[str, NDArray]:
    model = predictive.fit.model
    keys = np.array([stream_key(0, "plot", str(plot)) for plot in plots["plot"].values], np.uint64)
    places = Places(np.column_stack([plots["easting_m"], plots["northing_m"]]), x, keys)
    counts, exposure_ha = by_plot(plots, "count"), by_plot(plots, "exposure_ha")
    effects = effect_variance = None
    if model.plot_effect:
        effect_variance = predictive.plot_effect_variance(plots["area_ha"].values)
        effects = predictive.plot_effects(places, effect_variance)
    clumped = model.likelihood == "negative_binomial"
    size_per_ha = predictive.size_per_ha() if clumped else None

    classes = []
    for size, intensity in enumerate(predictive.intensities(places)):
        area_ha = exposure_ha[:, :, size, None]
        means = intensity.draws * area_ha
        sizes = None if size_per_ha is None else size_per_ha * area_ha
        # Both kinds of overdispersion are multipliers of mean 1; this is their mean square.
        square = 1 if effect_variance is None else 1 + effect_variance
        square = square if sizes is None else square * (1 + 1 / sizes)
        mean = means.mean(axis=-1)
        variance = mean + means.var(axis=-1) + (means**2 * (square - 1)).mean(axis=-1)
        on_plot = means if effects is None else means * effects
        summary = mixture_summary(counts[:, :, size], on_plot, sizes)
        classes.append(summary | {"mean": mean, "sd": np.sqrt(variance)})
    return {name: np.stack([c[name] for c in classes], axis=-1) for name in _SUMMARIES}
