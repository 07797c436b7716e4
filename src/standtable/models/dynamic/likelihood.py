"""The counts' log likelihood over one group and class, less the terms that λ does not touch.

`clumping` is a₀/k: the negative binomial's μ/size is λ times it. It is 0 for the Poisson.
"""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.kernels.vectors import exp, log
from standtable.models.dynamic.arrays import Data


@kernel
def log_likelihood(counts: NDArray, exposure: NDArray, clumping: float, log_rate: NDArray) -> float:
    total = 0.0
    if clumping == 0:
        for plot in range(len(counts)):
            total += counts[plot] * log_rate[plot] - exposure[plot] * exp(log_rate[plot])
    else:
        for plot in range(len(counts)):
            trials = counts[plot] + exposure[plot] / clumping
            total += counts[plot] * log_rate[plot] - trials * log(
                1 + clumping * exp(log_rate[plot])
            )
    return total


@kernel
def class_log_likelihoods(data: Data, dispersion: NDArray, log_rate: NDArray) -> NDArray:
    """(q, m), from log λ (q, m, n)."""
    values = np.empty(log_rate.shape[:2])
    for group in range(len(values)):
        clumping = data.reference_area / dispersion[group]
        for j in range(log_rate.shape[1]):
            counts, exposure = data.counts[group, j], data.exposure[group, j]
            values[group, j] = log_likelihood(counts, exposure, clumping, log_rate[group, j])
    return values


@kernel
def score_and_information(
    data: Data, dispersion: NDArray, log_rate: NDArray
) -> tuple[NDArray, NDArray]:
    """The log likelihood's gradient and expected curvature in log λ, both (q, m, n)."""
    score, information = np.empty(log_rate.shape), np.empty(log_rate.shape)
    for group in range(len(log_rate)):
        clumping = data.reference_area / dispersion[group]
        for j in range(log_rate.shape[1]):
            for plot in range(log_rate.shape[2]):
                rate = exp(log_rate[group, j, plot])
                mean, damping = data.exposure[group, j, plot] * rate, 1 / (1 + clumping * rate)
                score[group, j, plot] = (data.counts[group, j, plot] - mean) * damping
                information[group, j, plot] = mean * damping
    return score, information
