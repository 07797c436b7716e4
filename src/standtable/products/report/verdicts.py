"""The page's judgements, in words: which model predicts best, and what to be wary of."""

import numpy as np
from scipy.spatial import KDTree

from standtable.evaluation.totals import TOTALS
from standtable.inventory.estimates import ALL
from standtable.products.report.results import Results
from standtable.study.wording import counted, listed

_CLEAR_ERRORS = 2
_LEAST_COVERAGE = 0.9
_TRY_TOTALS_FIRST = "Try form: totals_first."


def best_model(results: Results) -> str:
    if not results.trials:
        dic = results.table("scores/dic.csv").set_index("model")["dic"]
        lowest = f" {dic.idxmin()} has the lowest DIC." if dic.count() > 1 else ""
        return (
            f"No plot was held out, so the predictions are untested.{lowest} Set holdout.folds to "
            "test them."
        )
    trial, wording = next(iter(results.trials.items()))
    ranked, plots = results.ranking(trial), results.score_summary[f"{trial}_plots"]
    text = (
        f"{ranked.index[0]} predicts best in {wording}, on {counted(plots, 'plot')}, weighing "
        "trees, basal area and the counts by class alike."
    )
    rest = ranked.iloc[1:]
    if len(close := rest.index[~(rest["excess"] > _CLEAR_ERRORS * rest["se"])]):
        text += f" Its lead over {listed(close)} is within two standard errors."
    elif len(rest):
        text += " It leads every other by more than two standard errors."
    by_counts = results.count_scores(trial).set_index("model")["log_score"].idxmin()
    if by_counts != ranked.index[0]:
        text += f" On the counts alone, {by_counts} has the best log score."
    return text


def doubts(results: Results, unconverged: list[str], suspect_plots: int) -> list[str]:
    """The warnings that only the stages' results together can give."""
    found = []
    if unconverged:
        found.append(
            f"The chains of {listed(unconverged, 4)} passed only because this study loosens the "
            "gate under mcmc. Their intervals may be wrong."
        )
    for trial, wording in results.trials.items():
        found += _lost(results, trial, wording) + _too_narrow(results, trial, wording)
    holdout = results.study.holdout
    if results.inventory.attrs.get("clustered") and holdout.column and not holdout.folds:
        found += _split_clusters(results)
    if suspect_plots:
        found.append(
            f"The tally contradicts the LiDAR on {counted(suspect_plots, 'plot')}. See "
            "scores/suspect_plots.csv."
        )
    return found


def _lost(results: Results, trial: str, wording: str) -> list[str]:
    ranked, models = results.ranking(trial), results.study.candidates
    best, (excess, se) = ranked.index[0], ranked.loc[results.mapped]
    if not excess > 0:
        return []
    if not excess > _CLEAR_ERRORS * se:
        advice = "That may be chance."
    elif best in models:
        advice = f"Consider maps.model: {best}."
    else:
        is_paper = models[results.mapped].form == "dynamic"
        advice = _TRY_TOTALS_FIRST if is_paper else "Try other covariates."
    error = f", with a standard error of {se:.1%}" if np.isfinite(se) else ""
    return [
        f"The mapped model, {results.mapped}, lost {wording} to {best}: its errors are "
        f"{excess:.1%} larger{error}. {advice}"
    ]


def _too_narrow(results: Results, trial: str, wording: str) -> list[str]:
    shares = {}
    counts = results.count_scores(trial).set_index("model")["coverage"][results.mapped]
    if counts < _LEAST_COVERAGE:
        shares["counts"] = counts
    totals = results.table("scores/totals.csv").set_index(["model", "trial", "group", "quantity"])
    # A share of a few plots is noisy, and a plot has only one of each total.
    slack = _CLEAR_ERRORS * np.sqrt(0.95 * 0.05 / results.score_summary[f"{trial}_plots"])
    for quantity, name in zip(TOTALS, ("plots' trees", "plots' basal areas"), strict=True):
        share = totals["coverage"][results.mapped, trial, ALL, quantity]
        if share < min(_LEAST_COVERAGE, 0.95 - slack):
            shares[name] = share
    if not shares:
        return []
    advice = "Check the plots' positions, and trust the stands' intervals less."
    if results.study.candidates[results.mapped].form == "dynamic":
        advice = "Try form: totals_first, likelihood: negative_binomial, or plot_effect: true."
    held = ", and ".join(f"{share:.0%} of the {name}" for name, share in shares.items())
    return [f"In {wording} the mapped model's 95% intervals hold only {held}. {advice}"]


def _split_clusters(results: Results) -> list[str]:
    """A holdout that the user chose flatters as a random one does, if it cuts through clusters."""
    inventory = results.inventory
    points = np.column_stack([inventory["easting_m"], inventory["northing_m"]])
    held = inventory["holdout"].values
    if not held.any():
        return []
    spacing = np.median(KDTree(points).query(points, k=2)[0][:, 1])
    to_fitted = np.median(KDTree(points[~held]).query(points[held])[0])
    if to_fitted > 2 * spacing:
        return []
    unit = results.units.length
    return [
        f"The plots lie in clusters, and a typical holdout plot is {to_fitted * unit.factor:,.0f} "
        f"{unit.label} from a fitted one. That flatters the scores, above all a spatial model's. "
        "Use holdout.folds with holdout.fold_column or holdout.block_m."
    ]
