"""The page's judgements, in words: which model predicts best, and what to be wary of."""

import numpy as np
from scipy.spatial import KDTree

from standtable.products.report.page_tables import number, overall_scores
from standtable.products.report.results import Results
from standtable.study.wording import counted, listed

_CLEAR_ERRORS = 2
_LEAST_COVERAGE = 0.9
_DISTANT_ERRORS = 3


def best_model(results: Results) -> str:
    if not results.trials:
        dic = results.table("scores/dic.csv").set_index("model")["dic"]
        lowest = f" {dic.idxmin()} has the lowest DIC." if dic.count() > 1 else ""
        return (
            f"No plot was held out, so the predictions are untested.{lowest} Set holdout.folds to "
            "test them."
        )
    trial, wording = next(iter(results.trials.items()))
    ranked = overall_scores(results, trial).sort_values("log_score", kind="stable")
    plots = counted(results.score_summary[f"{trial}_plots"], "plot")
    text = f"{ranked['model'].iloc[0]} has the best log score in {wording}, on {plots}."
    if len(ranked) == 1:
        return text
    rest = ranked.iloc[1:]
    close = rest["model"][~(rest["log_score_difference"] > _CLEAR_ERRORS * rest["log_score_se"])]
    if len(close):
        return f"{text} Its lead over {listed(close)} is within two standard errors."
    return f"{text} It leads every other by more than two standard errors."


def doubts(results: Results, unconverged: list[str], suspect_plots: int) -> list[str]:
    """The warnings that only the stages' results together can give."""
    found = []
    if unconverged:
        found.append(
            f"The chains of {listed(unconverged, 4)} passed only because this study loosens the "
            "gate under mcmc. Their intervals may be wrong."
        )
    for trial, wording in results.trials.items():
        found += _lost(results, trial, wording)
    holdout = results.study.holdout
    if results.inventory.attrs.get("clustered") and holdout.column and not holdout.folds:
        found += _split_clusters(results)
    if suspect_plots:
        found.append(
            f"The tally contradicts the LiDAR on {counted(suspect_plots, 'plot')}, listed below."
        )
    trees = results.plot_totals[..., 0].sum(axis=1)
    mapped, _, lower, upper = results.stands["totals"].values[-1, :4, -1, 0]
    error = np.hypot(trees.std(ddof=1) / np.sqrt(len(trees)), (upper - lower) / 4)
    if abs(mapped - trees.mean()) > _DISTANT_ERRORS * error:
        unit = results.units.trees
        found.append(
            f"The map averages {number(mapped * unit.factor)} {unit.label}, and the plots "
            f"{number(trees.mean() * unit.factor)}. Either the plots are not typical of the mapped "
            "area, or the model extrapolates badly."
        )
    return found


def _lost(results: Results, trial: str, wording: str) -> list[str]:
    table = overall_scores(results, trial).set_index("model")
    own, best, found = table.loc[results.mapped], table["log_score"].idxmin(), []
    if own["log_score_difference"] > 0:
        is_clear = own["log_score_difference"] > _CLEAR_ERRORS * own["log_score_se"]
        advice = "That may be chance."
        if is_clear and best in results.study.candidates:
            advice = f"Consider maps.model: {best}."
        elif is_clear:
            advice = "Try other covariates, or likelihood: negative_binomial."
        found.append(
            f"The mapped model, {results.mapped}, lost {wording} to {best}: its log score is worse "
            f"by {own['log_score_difference']:.3f}, with a standard error of "
            f"{own['log_score_se']:.3f}. {advice}"
        )
    baselines = table["squared_error"].drop(list(results.study.candidates), errors="ignore")
    if baselines.min() < own["squared_error"]:
        found.append(
            f"In {wording} the baseline {baselines.idxmin()} has a lower squared error than the "
            f"mapped model: {baselines.min():,.3f} against {own['squared_error']:,.3f}."
        )
    if own["coverage"] < _LEAST_COVERAGE:
        found.append(
            f"In {wording} the mapped model's 95% intervals hold only {own['coverage']:.0%} of the "
            "counts. Try likelihood: negative_binomial, or plot_effect: true."
        )
    return found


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
