"""Models side by side, always on the plots that all of them have. Lower scores are better."""

from collections.abc import Iterable, Mapping
from itertools import permutations

import numpy as np
import pandas as pd

from standtable.evaluation.long_form import on_shared_visits
from standtable.inventory.estimates import standard_error

SCORES = ["log_score", "squared_error", "dawid_sebastiani"]
_DIFFERENCES = ["model", "against", "score", "difference", "standard_error", "se_plots", "se_folds"]


def dic_table(deviances: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """A form of model that has no DIC gets blanks, and takes no plot from the others."""
    defined = {name: table for name, table in deviances.items() if table["mean_deviance"].count()}
    shared, rows = on_shared_visits(defined or deviances), []
    for model in deviances:
        table = shared[shared["model"] == model]
        mean, plug_in = table[["mean_deviance", "plug_in_deviance"]].astype(float).sum(min_count=1)
        rows.append((model, mean, mean - plug_in, 2 * mean - plug_in, table["plot_id"].nunique()))
    return pd.DataFrame(rows, columns=["model", "mean_deviance", "p_d", "dic", "plots"])


def score_counts(predictions: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Every model's scores of every count (Czado, Gneiting and Held 2009), from holdout rows."""
    rows = on_shared_visits(predictions)
    error, sd = (rows["observed"] - rows["mean"]).astype(float), rows["sd"].astype(float)
    return rows.assign(
        # The same bound may have come through a CSV file, or not.
        dbh_min_cm=rows["dbh_min_cm"].astype(float).round(6),
        dbh_max_cm=rows["dbh_max_cm"].astype(float).round(6).fillna(np.inf),
        squared_error=error**2,
        dawid_sebastiani=(error / sd) ** 2 + 2 * np.log(sd),
        coverage=rows["pit"].between(0.025, 0.975).astype(float),
    )


def by_class(scores: pd.DataFrame) -> pd.DataFrame:
    columns = ["model", "group", "dbh_min_cm", *SCORES, "coverage", "dbh_max_cm", "plots"]
    return _means(scores, ["model", "group", "dbh_min_cm", "dbh_max_cm"])[columns]


def differences(scores: pd.DataFrame, folds: pd.Series | None = None) -> pd.DataFrame:
    """Each model's mean score less each other's, with its standard error.

    The counts and visits of a plot are not independent, so plots are the units. Nor are the plots
    of one fold, given in `folds`; but a few folds say little, so the larger error counts.
    """
    by_plot = scores.groupby(["model", "plot_id"], sort=False)[SCORES].mean()
    rows = []
    for model, against in permutations(scores["model"].unique(), 2):
        gaps = by_plot.loc[model] - by_plot.loc[against]
        for score in SCORES:
            se_plots = _standard_error(gaps[score], gaps.index)
            se_folds = np.nan if folds is None else _standard_error(gaps[score], folds[gaps.index])
            errors = np.fmax(se_plots, se_folds), se_plots, se_folds
            rows.append((model, against, score, gaps[score].mean(), *errors))
    return pd.DataFrame(rows, columns=_DIFFERENCES)


def by_model(scores: pd.DataFrame, gaps: pd.DataFrame) -> pd.DataFrame:
    """Mean scores, each with its `differences` from the best model's."""
    table = _means(scores, ["model"])
    for score in SCORES:
        best = table["model"][table[score].idxmin()] if len(table) else None
        behind = gaps[(gaps["score"] == score) & (gaps["against"] == best)].set_index("model")
        for name, column in (("difference", "difference"), ("se", "standard_error")):
            table[f"{score}_{name}"] = [
                0 if model == best else behind[column][model] for model in table["model"]
            ]
    return table


def _means(scores: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    grouped = scores.groupby(keys, sort=False)
    means = grouped[[*SCORES, "coverage"]].mean()
    return means.assign(plots=grouped["plot_id"].nunique()).reset_index()


def _standard_error(values: pd.Series, units: Iterable) -> float:
    """Of the mean of `values`, when only those of different `units` are independent."""
    terms = (values - values.mean()).to_numpy(float) / len(values)
    return float(standard_error(terms, np.asarray(units)))
