"""Traunstein: 40 random quadrats, and then 20 more that are either chosen or random."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from benchmarks.accuracy import measures
from benchmarks.accuracy.censuses import traunstein_quadrats
from benchmarks.accuracy.measures import BASAL_AREA, BASELINE, MODEL, Row, of_baseline, within
from benchmarks.accuracy.trials import Trial, mean_by, stand_figures
from benchmarks.common import REAL_DATA
from standtable.evaluation.new_plots.choice import choose_plots
from standtable.models.fit import Fit
from standtable.prediction.quantities import Z_95
from standtable.study.errors import Findings

_FIRST, _FURTHER = 40, 20


def new_plots(trial: Trial, samples: range = range(1, 11)) -> Iterator[Row]:
    """Only the totals are judged, so there is one group in one class, which leaves no mix."""
    forest = trial.open(
        REAL_DATA / "traunstein/config.yaml",
        groups={"conifer": None, "broadleaf": None, "trees": "rest"},
        classes={"count": 1},
        new_plots={"count": _FURTHER},
    )
    quadrats = traunstein_quadrats(1).loc[forest.inventory["plot"].values]
    every, (grid, cells) = np.arange(len(quadrats)), forest.cells
    truth = mean_by(forest.tallied(every >= 0), quadrats["stand"])

    def fit_to(*plots: np.ndarray) -> Fit:
        return forest.fit(np.isin(every, np.concatenate(plots)))

    def rmse(fit: Fit) -> float:
        predicted = {MODEL: stand_figures(forest.stands(fit))}
        return measures.measured(measures.rmse, predicted, truth, quantity=BASAL_AREA)[MODEL]

    found = []
    for sample in samples:
        order = np.random.default_rng([trial.seed, sample]).permutation(every)
        fit = fit_to(first := order[:_FIRST])
        chosen = choose_plots(forest.study, fit, grid, [cells], Findings())
        at = KDTree(quadrats[["x", "y"]]).query(np.column_stack([chosen["x"], chosen["y"]]))[1]
        expected = chosen["expected_error_percent"].values[[0, _FURTHER]] / Z_95
        fits = fit, fit_to(first, at), fit_to(order[: _FIRST + _FURTHER])
        found.append([*map(rmse, fits), *expected])
    before, of_chosen, of_random, expected_before, expected_after = np.mean(found, axis=0)
    yield Row("Basal-area RMSE of the first plots, %", {MODEL: before})
    yield Row("Expected of the first plots, %", {MODEL: expected_before})
    yield Row(
        "Basal-area RMSE with chosen plots, and with random ones, %",
        {MODEL: of_chosen, BASELINE: of_random},
        of_baseline(0.9),
    )
    chosen_rmse, random_rmse = np.transpose(found)[1:3]
    gaps = (chosen_rmse - of_chosen / of_random * random_rmse) / of_random
    yield Row("That ratio's standard error", {MODEL: gaps.std(ddof=1) / len(gaps) ** 0.5})
    yield Row("Samples in which chosen plots win", {MODEL: (chosen_rmse < random_rmse).sum()})
    yield Row("Expected with chosen plots, %", {MODEL: expected_after})
    excess = 100 * (expected_after / of_chosen - 1)
    yield Row("Expected against found, %", {MODEL: excess}, within(25))


STUDIES = {"new-plots": new_plots, "new-plots-further": partial(new_plots, samples=range(11, 111))}
