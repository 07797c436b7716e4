"""Figures of how well the models predict plots that they never saw."""

import numpy as np

from standtable.evaluation.totals import QUANTITIES, is_inside
from standtable.files.gallery import (
    Gallery,
    class_axis,
    few_at_a_time,
    legend,
    look,
    panels,
    short,
)
from standtable.files.layout import fit_name
from standtable.inventory.estimates import ALL
from standtable.products.report.results import Results

SCORE_NAMES = {
    "log_score": "Log score",
    "squared_error": "Squared error (stems²)",
    "dawid_sebastiani": "Dawid–Sebastiani score",
}
_BY_CLASS = {"holdout": "holdout", "cross_validation": "cross_validation_by_class"}
_BINS = 10


def draw_score_figures(results: Results, gallery: Gallery) -> None:
    for trial, wording in list(results.trials.items())[:1]:
        _observed_against_predicted(results, gallery, trial, wording)
    for trial, wording in results.trials.items():
        _scores_by_class(results, gallery, trial, wording)
        _calibration(results, gallery, trial, wording)


def _observed_against_predicted(
    results: Results, gallery: Gallery, trial: str, wording: str
) -> None:
    table = results.table(f"models/{fit_name(results.mapped)}/{trial}_totals.csv")
    table = table[table["group"] == ALL].dropna(subset=["observed", "mean"])
    figure, all_axes = panels(len(QUANTITIES), height_in=2.6)
    for axes, quantity in zip(all_axes, QUANTITIES, strict=True):
        own = table[table["quantity"] == quantity]
        values = own[["mean", "observed"]].to_numpy() * results.units.of(quantity).factor
        inside = is_inside(own).to_numpy()
        size = float(np.clip(50 / np.sqrt(len(own) + 1), 1, 4))
        for number, among in enumerate((inside, ~inside)):
            axes.plot(*values[among].T, linestyle="", markersize=size, alpha=0.7, **look(number))
        low = 0.9 * values.min() if quantity == "qmd_cm" and len(own) else 0
        limits = low, 1.05 * values.max(initial=1)
        axes.plot(limits, limits, color="#999", linewidth=0.8)
        axes.set(xlim=limits, ylim=limits, xlabel="Predicted", ylabel="Observed")
        axes.set_title(results.units.heading(quantity))
    legend(figure, all_axes[0].lines[:2], ["Inside its 95% interval", "Outside"])
    caption = (
        f"Each plot's tally against the prediction of {results.mapped}, in {wording}. Points under "
        "the line were predicted too high."
    )
    gallery.add("accuracy", "observed_predicted", figure, caption)


def _scores_by_class(results: Results, gallery: Gallery, trial: str, wording: str) -> None:
    scores = results.table(f"scores/{_BY_CLASS[trial]}.csv").sort_values("dbh_min_cm")
    baselines = sorted(set(scores["model"]) - set(results.study.candidates))
    models = [*results.study.candidates, *baselines]
    for suffix, groups in few_at_a_time(len(results.groups)):
        figure, all_axes = panels(len(SCORE_NAMES) * len(groups))
        places = [(results.groups[group], score) for group in groups for score in SCORE_NAMES]
        for axes, (group, score) in zip(all_axes, places, strict=True):
            x = class_axis(axes, results.inventory, results.units)
            for number, model in enumerate(models):
                values = scores.loc[(scores["model"] == model) & (scores["group"] == group), score]
                dashes = ":" if model in baselines else "-"
                axes.plot(x, values, linestyle=dashes, markersize=2.8, **look(number))
            axes.set(title=short(group), ylabel=SCORE_NAMES[score])
        legend(figure, all_axes[0].lines, models)
        caption = f"The three scores by class in {wording}. Lower is better; baselines are dotted."
        gallery.add("scores", f"{trial}_scores{suffix}", figure, caption)


def _calibration(results: Results, gallery: Gallery, trial: str, wording: str) -> None:
    figure, (left, right) = panels(2, height_in=2.8)
    levels, edges, lines = np.arange(5, 100, 5), np.linspace(0, 1, _BINS + 1), []
    left.plot([0, 100], [0, 100], color="#999", linewidth=0.8)
    right.axhline(100 / _BINS, color="#999", linewidth=0.8)
    for number, model in enumerate(results.study.candidates):
        pit = results.table(f"models/{fit_name(model)}/{trial}.csv")["pit"].to_numpy()
        held = [100 * np.mean(np.abs(pit - 0.5) <= level / 200) for level in levels]
        lines += left.plot(levels, held, **look(number))
        shares = 100 * np.histogram(pit, edges)[0] / len(pit)
        right.plot((edges[1:] + edges[:-1]) / 2, shares, **look(number))
    left.set(xlabel="Level of the interval (%)", ylabel="Counts that it holds (%)")
    right.set(xlabel="Randomised probability integral transform", ylabel="Counts in each tenth (%)")
    right.set(xlim=(0, 1), ylim=(0, max(right.get_ylim()[1], 200 / _BINS)))
    legend(figure, lines, list(results.study.candidates))
    gallery.add(
        "scores",
        f"{trial}_calibration",
        figure,
        f"Calibration in {wording}. Honest intervals follow the grey lines. Points under the "
        "diagonal, or a U on the right, mean that the intervals are too narrow.",
    )
