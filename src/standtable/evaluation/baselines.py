"""What foresters use today: the forest's mean, and nearest-neighbour imputation.

Both give only a mean, which the squared error judges as it is. For the other scores each gets the
negative binomial about that mean which best predicts the fitted plots, left out one at a time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from standtable.evaluation.distribution import log_probability, mixture_summary
from standtable.evaluation.long_form import by_plot, scored_table
from standtable.models.scaling import learn_scaling, standardise

_MOST_NEIGHBOURS = 50
_MOST_TUNING_PLOTS = 2000
_SIZES = 2.0 ** np.arange(-4, 9)
# A mean of 0 would make any stem impossible, so the distribution leans this far to the forest's.
_LEANINGS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5)


class Baselines(NamedTuple):
    tables: dict[str, pd.DataFrame]
    """Rows like those of a model's `holdout.csv`, for `forest_mean` and `knn`."""
    k: int


def score_baselines(
    fitted: xr.Dataset, held: xr.Dataset, covariates: xr.Dataset | None, names: list[str], seed: int
) -> Baselines:
    """Predict the inventory `held` from `fitted`. Without covariates, `knn` goes by the map."""
    stocking = by_plot(fitted, "count") / by_plot(fitted, "exposure_ha")
    tuning = np.unique(np.linspace(0, len(stocking) - 1, _MOST_TUNING_PLOTS).round().astype(int))
    tuned_on = fitted.isel(plot=tuning)
    others_mean = (stocking.sum(axis=0) - stocking[tuning]) / (len(stocking) - 1)

    known, new = _features(fitted, held, covariates, names)
    tree = KDTree(known)
    near = _nearest_others(tree, tuning)
    counts, exposure_ha = by_plot(tuned_on, "count"), by_plot(tuned_on, "exposure_ha")
    total, errors = np.zeros(counts.shape), []
    for rank in range(near.shape[1]):
        total += stocking[near[:, rank]]
        errors.append(np.mean((counts - exposure_ha * total / (rank + 1)) ** 2))
    k = int(np.argmin(errors)) + 1

    def imputed(neighbours: NDArray) -> NDArray:
        return np.asarray(sum(stocking[column] for column in neighbours.T)) / k

    forest = np.broadcast_to(stocking.mean(axis=0), by_plot(held, "count").shape)
    predictions = {
        "forest_mean": (others_mean, forest),
        "knn": (imputed(near[:, :k]), imputed(tree.query(new, k)[1].reshape(-1, k))),
    }
    half_a_stem = 0.5 / by_plot(fitted, "exposure_ha").sum(axis=0)
    tables = {}
    for name, (left_out, predicted) in predictions.items():
        leaning, sizes = _best_spread(counts, exposure_ha, left_out, others_mean + half_a_stem)
        area_ha = by_plot(held, "exposure_ha")
        means = area_ha * ((1 - leaning) * predicted + leaning * (forest + half_a_stem))
        summary = mixture_summary(by_plot(held, "count"), means[..., None], sizes[..., None])
        summary |= {"mean": area_ha * predicted, "sd": np.sqrt(means + means**2 / sizes)}
        tables[name] = scored_table(held, summary, seed)
    return Baselines(tables, k)


def _features(
    fitted: xr.Dataset, held: xr.Dataset, covariates: xr.Dataset | None, names: list[str]
) -> list[NDArray[np.float64]]:
    if not names or covariates is None:
        return [np.column_stack([p["easting_m"], p["northing_m"]]) for p in (fitted, held)]
    known, new = (covariates[names].sel(plot=plots["plot"].values) for plots in (fitted, held))
    scaling = learn_scaling(known, names, "knn")
    return [standardise(scaling, values, "plot", hold=False)[0] for values in (known, new)]


def _nearest_others(tree: KDTree, plots: NDArray) -> NDArray[np.int64]:
    """Nearest first. A plot need not be its own first neighbour: others may tie with it."""
    count = min(_MOST_NEIGHBOURS, tree.n - 1)
    near = tree.query(tree.data[plots], count + 1)[1]
    itself_last = np.argsort(near == plots[:, None], axis=1, kind="stable")
    return np.take_along_axis(near, itself_last, axis=1)[:, :count]


def _best_spread(
    counts: NDArray, exposure_ha: NDArray, predicted: NDArray, forest: NDArray
) -> tuple[float, NDArray[np.float64]]:
    """The leaning, and each group's size (group, 1), of the highest likelihood."""
    fits = np.empty((len(_LEANINGS), len(_SIZES), counts.shape[1]))
    for row, leaning in enumerate(_LEANINGS):
        means = exposure_ha * ((1 - leaning) * predicted + leaning * forest)
        for column, size in enumerate(_SIZES):
            fits[row, column] = log_probability(counts, means, size).sum(axis=(0, 2))
    best = int(fits.max(axis=1).sum(axis=1).argmax())
    return _LEANINGS[best], _SIZES[fits[best].argmax(axis=0)][:, None]
