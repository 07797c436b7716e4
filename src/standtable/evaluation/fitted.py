"""A fit on its own plots: the deviances behind DIC, and the fitted stand tables."""

import numpy as np
import pandas as pd

from standtable.evaluation.long_form import by_plot, long_table, plot_keys
from standtable.models.fit import Fit
from standtable.models.predictor import blocks_of
from standtable.prediction.predictor import predictor_of

_BOUNDS = {"median": 0.5, "lower": 0.025, "upper": 0.975}


def assess_fit(fit: Fit, seed: int = 1) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each plot's `mean_deviance` and `plug_in_deviance`; and observed beside fitted trees/ha.

    The deviances are NaN for a form that has no DIC.
    """
    design, predictor = fit.design, predictor_of(fit, seed)
    observed = by_plot(design, "count") / by_plot(design, "exposure_ha")
    deviances = np.full((2, len(observed)), np.nan)
    fitted = {name: np.empty(observed.shape) for name in ("mean", *_BOUNDS)}
    for block in blocks_of(predictor, len(observed)):
        drawn = predictor.fitted(block)
        if drawn.deviances is not None:
            deviances[:, block] = drawn.deviances
        ordered = np.sort(np.ascontiguousarray(drawn.trees_per_ha))
        fitted["mean"][block] = ordered.mean(axis=-1)
        for name, share in _BOUNDS.items():
            rank = np.quantile(np.arange(ordered.shape[-1]), share, method="inverted_cdf")
            fitted[name][block] = ordered[..., int(rank)]

    columns = {
        f"{name}_trees_per_ha": own for name, own in {"observed": observed, **fitted}.items()
    }
    by_plots = {"mean_deviance": deviances[0], "plug_in_deviance": deviances[1]}
    return pd.DataFrame(plot_keys(design) | by_plots), long_table(design, columns)
