"""From each model's predictions to the tables under `scores`, with the baselines beside them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from standtable.evaluation import comparison
from standtable.evaluation.baselines import baseline_names, score_baselines
from standtable.evaluation.long_form import plot_keys
from standtable.evaluation.suspects import suspect_plots
from standtable.models.scaling import has_values


class ModelResults(NamedTuple):
    deviances: pd.DataFrame
    holdout: pd.DataFrame
    cross_validation: pd.DataFrame | None


def compare_models(
    results: Mapping[str, ModelResults],
    inventory: xr.Dataset,
    covariates: xr.Dataset | None,
    knn_covariates: list[str],
    seed: int,
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables by name, and a summary for the report."""
    plots, held, fold = (inventory[name].values for name in ("plot", "holdout", "fold"))
    usable = np.ones(len(plots), bool)
    if knn_covariates and covariates is not None:
        usable = has_values(covariates[knn_covariates].sel(plot=plots), knn_covariates, "plot")
    deviances = {name: result.deviances for name, result in results.items()}
    tables = {
        "dic": comparison.dic_table(deviances),
        "suspect_plots": suspect_plots(inventory, covariates),
    }
    ids = plot_keys(inventory)["plot_id"]
    with_dic = [set(t["plot_id"]) for t in deviances.values() if t["mean_deviance"].count()]
    warnings = _left_out("DIC", ids[~held], set.intersection(*with_dic)) if with_dic else []
    names = baseline_names(results)
    summary: dict[str, Any] = {"knn_covariates": knn_covariates, "folds": int(fold.max())}

    def with_baselines(kind: str, splits: list[NDArray[np.bool_]]) -> pd.DataFrame:
        predictions = {name: getattr(result, kind) for name, result in results.items()}
        baselines = [
            score_baselines(
                inventory.isel(plot=usable & ~split),
                inventory.isel(plot=usable & split),
                covariates,
                knn_covariates,
                seed,
            )
            for split in splits
            if (usable & split).any() and len(set(ids[usable & ~split])) > 1
        ]
        for name in baselines[0].tables if baselines else ():
            predictions[names[name]] = pd.concat([baseline.tables[name] for baseline in baselines])
        scores = comparison.score_counts(predictions)
        label = "The " + kind.replace("_", "-")
        warnings.extend(_left_out(label, ids[np.any(splits, axis=0)], set(scores["plot_id"])))
        summary[f"{kind}_plots"] = scores["plot_id"].nunique()
        summary[f"{kind}_knn_k"] = [baseline.k for baseline in baselines]
        return scores

    scores = with_baselines("holdout", [held])
    gaps = comparison.differences(scores)
    tables["holdout"] = comparison.by_class(scores)
    tables["holdout_overall"] = comparison.by_model(scores, gaps)
    tables["holdout_differences"] = gaps.drop(columns=["se_plots", "se_folds"])
    if fold.any():
        scores = with_baselines("cross_validation", [fold == k + 1 for k in range(fold.max())])
        gaps = comparison.differences(scores, pd.Series(fold, ids).groupby(level=0).first())
        tables["cross_validation"] = comparison.by_model(scores, gaps)
        tables["cross_validation_by_class"] = comparison.by_class(scores)
        tables["cross_validation_differences"] = gaps
    return tables, summary | {"warnings": warnings}


def _left_out(what: str, plots: NDArray, compared: set[str]) -> list[str]:
    plots = pd.unique(plots)
    absent = [str(plot) for plot in plots if plot not in compared]
    if not absent:
        return []
    return [
        f"{what} compares the models on {len(compared)} of {len(plots)} plots. The others lack a "
        f"covariate of some model: {', '.join(absent[:10])}{', …' if len(absent) > 10 else ''}."
    ]
