"""The distribution of a count: Poisson, binomial or negative binomial, mixed evenly over draws."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from standtable.kernels.compiling import kernel
from standtable.models.predictor import CountSummary

_LOG_TINY = -600.0


def log_probability(counts: NDArray, means: NDArray, sizes: NDArray | None) -> NDArray[np.float64]:
    """log P(count), with its log y!. Negative binomial where `sizes` is given, else Poisson."""
    if sizes is None:
        return xlogy(counts, means) - means - gammaln(counts + 1)
    ways = gammaln(counts + sizes) - gammaln(sizes) - gammaln(counts + 1)
    return ways + xlogy(counts, means / (means + sizes)) - sizes * np.log1p(means / sizes)


def mixture_summary(counts: NDArray, means: NDArray, sizes: NDArray | None) -> dict[str, NDArray]:
    """For `counts` (...) and draws (..., sample): the log score, P(Y < count) and 95% bounds."""
    clumping = np.zeros(means.shape) if sizes is None else np.ones(means.shape) / sizes
    return _summarise(counts, log_probability(counts[..., None], means, sizes), means, clumping)


def binomial_summary(counts: NDArray, trials: NDArray, chances: NDArray) -> CountSummary:
    """For `counts` (...), and draws (..., sample) of whole numbers of trials and of their chances.

    The log score is infinite where no draw has as many trials as the count.
    """
    trials, chances = trials.astype(np.int64), np.clip(chances, 1e-300, 1 - 1e-9, dtype=float)
    means = trials * chances
    variance = means.var(axis=-1) + (means * (1 - chances)).mean(axis=-1)
    found = counts[..., None].astype(np.int64)
    missed = np.maximum(trials - found, -1)
    # Looked up, which is several times faster. The last, for −1, is infinite.
    factorials = gammaln(np.r_[1 : max(trials.max(), found.max()) + 2, 0])
    ways = factorials[trials] - factorials[found] - factorials[missed]
    logs = ways + found * np.log(chances) + missed * np.log1p(-chances)
    # A binomial is a negative binomial whose size is minus the trials.
    clumping = np.broadcast_to(-1 / np.maximum(trials, 1), means.shape)
    summary = _summarise(counts, logs, means, clumping)
    return CountSummary(means.mean(axis=-1), np.sqrt(variance), **summary)


def _summarise(
    counts: NDArray, logs: NDArray, means: NDArray, clumping: NDArray
) -> dict[str, NDArray]:
    largest = np.maximum(logs.max(axis=-1), -np.finfo(logs.dtype).max)
    with np.errstate(divide="ignore"):
        log_score = -largest - np.log(np.exp(logs - largest[..., None]).mean(axis=-1))
    rows = (np.ascontiguousarray(a, float).reshape(-1, means.shape[-1]) for a in (means, clumping))
    below, lower, upper = _walk_up(counts.astype(np.int64).ravel(), *rows).reshape(3, *counts.shape)
    return {"log_score": log_score, "below": below, "lower": lower, "upper": upper}


@kernel
def _walk_up(counts: NDArray, means: NDArray, clumping: NDArray) -> NDArray:
    """Add up P(0), P(1), ... past the count and the upper bound. `clumping` is 1/size, or 0."""
    result = np.zeros((3, len(counts)))
    samples = means.shape[1]
    terms, logs = np.empty(samples), np.empty(samples)
    for row in range(len(counts)):
        mean, clump = means[row], clumping[row]
        for s in range(samples):
            logs[s] = -math.log1p(mean[s] * clump[s]) / clump[s] if clump[s] != 0 else -mean[s]
            terms[s] = math.exp(logs[s])
        value, reached = 0, 0.0
        while value < counts[row] or reached < 0.975:
            for s in range(samples):
                reached += terms[s] / samples
                # A binomial ends at its trials, where rounding would leave a little of this.
                room = 1 + value * clump[s] if value * clump[s] > 1e-12 - 1 else 0.0
                ratio = mean[s] * room / ((1 + mean[s] * clump[s]) * (value + 1))
                if logs[s] < _LOG_TINY:  # Under a large mean the first terms underflow.
                    logs[s] += math.log(max(ratio, 1e-300))
                    terms[s] = math.exp(logs[s])
                else:
                    terms[s] *= ratio
            value += 1
            if value == counts[row]:
                result[0, row] = reached
            result[1, row] += reached < 0.025
            result[2, row] += reached < 0.975
    return result
