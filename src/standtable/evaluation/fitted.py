"""A fit on its own plots: the deviances behind DIC, and the fitted stand tables."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standtable.evaluation.distribution import log_probability
from standtable.evaluation.long_form import by_plot, long_table
from standtable.models.fit import Fit
from standtable.prediction.intensity import intensity_cap

_VALUES_A_BLOCK = 1_000_000


def assess_fit(fit: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each plot's `mean_deviance` and `plug_in_deviance`; and observed beside fitted trees/ha.

    The deviance is −2 log P(tallied counts), given the fields and plot effects. It is plugged in at
    the posterior mean of log λ, and of the log of the negative binomial's size.
    """
    design = fit.design
    counts, exposure_ha = by_plot(design, "count"), by_plot(design, "exposure_ha")
    deviances, fitted = np.empty((2, len(counts))), np.empty((4, *counts.shape))
    cap = intensity_cap(design)
    step = max(1, _VALUES_A_BLOCK // (counts[0].size * fit.draws.sizes["sample"]))
    for start in range(0, len(counts), step):
        block = slice(start, start + step)
        logs, area_ha = _log_intensity(fit, block), exposure_ha[block]
        sizes = typical_sizes = None
        if fit.model.likelihood == "negative_binomial":
            dispersion = fit.draws["dispersion"].transpose("sample", "group").values.astype(float)
            sizes = dispersion[:, None, :, None] * area_ha / design.attrs["reference_area_ha"]
            typical_sizes = np.exp(np.log(sizes).mean(axis=0))
        intensity = np.exp(logs)
        drawn = log_probability(counts[block], intensity * area_ha, sizes).mean(axis=0)
        plugged = log_probability(counts[block], np.exp(logs.mean(axis=0)) * area_ha, typical_sizes)
        deviances[:, block] = -2 * np.sum([drawn, plugged], axis=(2, 3))
        ordered = np.sort(np.moveaxis(np.minimum(intensity, cap), 0, -1).copy())
        ranks = (len(logs) * np.array([20, 1, 39]) + 39) // 40 - 1
        fitted[0, block] = ordered.mean(axis=-1)
        fitted[1:, block] = np.moveaxis(ordered[..., ranks], -1, 0)

    names = (f"{name}_trees_per_ha" for name in ("observed", "mean", "median", "lower", "upper"))
    table = long_table(design, dict(zip(names, [counts / exposure_ha, *fitted], strict=True)))
    by_plots = {"mean_deviance": deviances[0], "plug_in_deviance": deviances[1]}
    return pd.DataFrame({"plot_id": design["plot"].values, **by_plots}), table


def _log_intensity(fit: Fit, plots: slice) -> NDArray[np.float64]:
    """(sample, plot, group, dbh_class)."""

    def drawn(name: str, *dims: str) -> NDArray:
        return fit.draws[name].transpose("sample", *dims).values

    x = fit.design["x"].transpose("plot", "covariate").values[plots]
    logs = drawn("beta", "dbh_class", "group", "covariate") @ x.T
    if fit.model.spatial:
        sites = fit.design["plot_site"].values[plots]
        fields = drawn("fields", "dbh_class", "field", "site")[..., sites]
        logs += np.cumsum(drawn("loadings", "dbh_class", "group", "field") @ fields, axis=1)
    if fit.model.plot_effect:
        logs += drawn("plot_effect", "group", "plot")[:, None, :, plots]
    return logs.transpose(0, 3, 2, 1)
