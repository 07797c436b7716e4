"""A long step in Σ_η that takes β along with it.

Given β, Σ_η is known far more closely than it is given the data, so alternating draws creep. Here
they alternate many times under a normal approximation to the likelihood, which is cheap. β then
keeps its standard score under the new Σ_η, and one Metropolis test removes the approximation.
"""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.small_matrices import (
    add_banded_transposed,
    add_scaled,
    copy_into,
    solve_banded,
    solve_banded_transposed,
)
from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import RANDOM_WALK, BetaPrior, Data, Parameters
from standtable.models.dynamic.coordinates import add_regression
from standtable.models.dynamic.laplace import curvatures, precision_factor
from standtable.models.dynamic.likelihood import class_log_likelihoods, score_and_information
from standtable.models.dynamic.priors import draw_precisions


@inner_kernel
def _redraw(prior: BetaPrior, score: NDArray, random: Stream) -> None:
    """All but the padding."""
    for group in range(len(score)):
        for slot in range(0 if prior.kind == RANDOM_WALK else 1, score.shape[1]):
            for a in range(prior.widths[group]):
                score[group, slot, a] = random.standard_normal()


@kernel
def move_sigma_eta(
    data: Data,
    prior: BetaPrior,
    parameters: Parameters,
    anchor: NDArray,
    log_rate: NDArray,
    precisions: NDArray,
    rounds: int,
    redraws: bool,
    random: Stream,
) -> bool:
    """The approximation is made at `anchor`, which must depend on w alone. If it `redraws`, β takes
    a new standard score."""
    beta, dispersion = parameters.beta, parameters.dispersion
    to_anchor = anchor.copy()
    add_scaled(to_anchor.reshape(-1), -1.0, beta.reshape(-1))
    anchor_rate = log_rate.copy()
    add_regression(data.x, to_anchor, anchor_rate)
    scores, information = score_and_information(data, dispersion, anchor_rate)
    gradient, curvature = np.zeros(beta.shape), curvatures(data.x, information)
    for group in range(len(beta)):
        np.dot(scores[group], data.x[group].T, gradient[group, 1:])

    # β is measured from its prior mean, so that the prior adds nothing to the linear term.
    own, linear = beta.copy(), gradient.copy()
    for group, slot in np.ndindex(beta.shape[:2]):
        own[group, slot, 0] -= prior.intercept_mean
        for a in range(beta.shape[2] if slot else 0):
            for b in range(beta.shape[2]):
                there = own[group, slot, b] + to_anchor[group, slot, b]
                linear[group, slot, a] += curvature[group, slot - 1, a, b] * there

    band, score = precision_factor(prior, curvature, precisions), np.zeros(beta.size)
    add_banded_transposed(score, band, own.reshape(-1))
    trial, proposed, flat = np.empty(beta.shape), precisions, linear.reshape(-1)
    for step in range(rounds + 1):
        vector = trial.reshape(-1)
        copy_into(vector, flat)
        solve_banded(band, vector)
        if step == 0:
            add_scaled(score, -1.0, vector)
        if step == rounds and redraws:
            _redraw(prior, score.reshape(beta.shape), random)
        for i in range(len(vector)):
            vector[i] += score[i] if step == rounds else random.standard_normal()
        solve_banded_transposed(band, vector)
        for group, slot in np.ndindex(beta.shape[:2]):
            trial[group, slot, 0] += prior.intercept_mean
        if step < rounds:
            proposed = draw_precisions(prior, trial, random)
            band = precision_factor(prior, curvature, proposed)

    add_scaled(trial.reshape(-1), -1.0, beta.reshape(-1))
    trial_rate = log_rate.copy()
    add_regression(data.x, trial, trial_rate)
    new = class_log_likelihoods(data, dispersion, trial_rate)
    old = class_log_likelihoods(data, dispersion, log_rate)
    gain = 0.0
    for group, j in np.ndindex(new.shape):
        gain += new[group, j] - old[group, j]
        for a in range(beta.shape[2]):
            gain -= gradient[group, j + 1, a] * trial[group, j + 1, a]
            for b in range(beta.shape[2]):
                midway = trial[group, j + 1, b] / 2 - to_anchor[group, j + 1, b]
                gain += trial[group, j + 1, a] * curvature[group, j, a, b] * midway
    if not np.log(random.random()) < gain:
        return False
    add_scaled(beta.reshape(-1), 1.0, trial.reshape(-1))
    copy_into(log_rate.reshape(-1), trial_rate.reshape(-1))
    copy_into(precisions.reshape(-1), proposed.reshape(-1))
    return True
