"""The paper's form on its own plots: λ, and the deviances behind DIC."""

import numpy as np
from numpy.typing import NDArray

from standtable.models.counts import log_probability
from standtable.models.dynamic.cap import intensity_cap
from standtable.models.fit import Fit
from standtable.models.predictor import FittedDraws


class FittedPlots:
    """The deviance is −2 log P(tallied counts), given the fields and plot effects. It is plugged in
    at the posterior mean of log λ, and of the log of the negative binomial's size."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._cap = fit, intensity_cap(fit.design)

    def __call__(self, plots: slice) -> FittedDraws:
        fit, design = self._fit, self._fit.design
        counts, area_ha = (
            design[name].transpose("plot", "group", "dbh_class").values[plots]
            for name in ("count", "exposure_ha")
        )
        logs = _log_intensity(fit, plots)
        sizes = typical_sizes = None
        if fit.model.likelihood == "negative_binomial":
            dispersion = fit.draws["dispersion"].transpose("sample", "group").values.astype(float)
            sizes = dispersion[:, None, :, None] * area_ha / design.attrs["reference_area_ha"]
            typical_sizes = np.exp(np.log(sizes).mean(axis=0))
        intensity = np.exp(logs)
        drawn = log_probability(counts, intensity * area_ha, sizes).mean(axis=0)
        plugged = log_probability(counts, np.exp(logs.mean(axis=0)) * area_ha, typical_sizes)
        deviances = -2 * np.sum([drawn, plugged], axis=(2, 3))
        return FittedDraws(np.moveaxis(np.minimum(intensity, self._cap), 0, -1), deviances)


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
