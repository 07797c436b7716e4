"""The priors of β and A: log densities up to a constant, with their gradients."""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import bare_kernel, inner_kernel, kernel
from standtable.kernels.small_matrices import factorise, gram, invert_lower
from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import (
    FLAT,
    FREE,
    INVERSE_WISHART,
    RANDOM_WALK,
    BetaPrior,
    LoadingPrior,
)


@bare_kernel
def increment(
    kind: int, intercept_mean: float, beta: NDArray, group: int, j: int, covariate: int
) -> float:
    """An element of what Σ_η is the covariance of, in class j = 0, …, m − 1."""
    if kind == RANDOM_WALK:
        return beta[group, j + 1, covariate] - beta[group, j, covariate]
    return beta[group, j + 1, covariate] - (intercept_mean if covariate == 0 else 0.0)


@inner_kernel
def _conditional_wishart(prior: BetaPrior, beta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Each Σ_η given β is IW(df, Υ + D'D). Returns D, df, and the scale's inverse lower factor."""
    q, m, p = beta.shape[0], beta.shape[1] - 1, beta.shape[2]
    steps, df = np.zeros((q, m, p)), np.empty(len(prior.block_widths))
    scales = np.zeros((len(df), p, p))
    for block, width in enumerate(prior.block_widths):
        df[block] = width + prior.extra_df
        for a in range(width):
            scales[block, a, a] = prior.scale
    for group in range(q):
        for j in range(m):
            block = prior.block[group, j]
            df[block] += 1
            for a in range(prior.widths[group]):
                steps[group, j, a] = increment(prior.kind, prior.intercept_mean, beta, group, j, a)
                for b in range(a + 1):
                    scales[block, a, b] += steps[group, j, a] * steps[group, j, b]
    for block, width in enumerate(prior.block_widths):
        factorise(scales[block], width)
        invert_lower(scales[block], width)
    return steps, df, scales


@inner_kernel
def beta_log_prior(prior: BetaPrior, beta: NDArray, gradient: NDArray) -> float:
    """With Σ_η integrated out: |Υ + D'D|^(−df/2). Adds its gradient, unless that is empty."""
    if prior.kind == FLAT:
        return 0.0
    steps, df, factors = _conditional_wishart(prior, beta)
    inverses = np.empty(factors.shape)
    total = 0.0
    for block, width in enumerate(prior.block_widths):
        gram(factors[block], width, inverses[block])
        for a in range(width):
            total += df[block] * np.log(factors[block, a, a])
    for group, width in enumerate(prior.widths):
        for a in range(width):
            for j in range(steps.shape[1] if len(gradient) else 0):
                block, pull = prior.block[group, j], 0.0
                for b in range(width):
                    pull += inverses[block, a, b] * steps[group, j, b]
                gradient[group, j + 1, a] -= df[block] * pull
                if prior.kind == RANDOM_WALK:
                    gradient[group, j, a] += df[block] * pull
            if prior.kind == RANDOM_WALK:
                offset = beta[group, 0, a] - (prior.intercept_mean if a == 0 else 0.0)
                total -= 0.5 * offset * offset / prior.first_variance
                if len(gradient):
                    gradient[group, 0, a] -= offset / prior.first_variance
    return total


@kernel
def draw_precisions(prior: BetaPrior, beta: NDArray, random: Stream) -> NDArray:
    """Each Σ_η⁻¹ given β, by Bartlett's decomposition: (block, p, p), zero for a flat prior."""
    _, df, factors = _conditional_wishart(prior, beta)
    precisions = np.zeros(factors.shape)
    if prior.kind == FLAT:
        return precisions
    for block, width in enumerate(prior.block_widths):
        root = np.zeros((width, width))
        for a in range(width):
            for k in range(a, width):
                if k == a:
                    bartlett = np.sqrt(2 * random.standard_gamma((df[block] - a) / 2))
                else:
                    bartlett = random.standard_normal()
                for b in range(k + 1):
                    root[a, b] += bartlett * factors[block, k, b]
        gram(root, width, precisions[block])
    return precisions


@bare_kernel
def _diagonal_power(prior: LoadingPrior, q: int, i: int) -> float:
    """Of A's element (i, i), in |Γ|^−(df + q + 1)/2 times the Jacobian of Γ = AA'."""
    return (q - i) - (2 * q + prior.extra_df + 1)


@inner_kernel
def loading_log_prior(prior: LoadingPrior, loadings: NDArray) -> float:
    """The density of one class's A (q, r)."""
    q, r = loadings.shape
    total = 0.0
    if prior.kind == INVERSE_WISHART:
        inverse = loadings.copy()
        invert_lower(inverse, q)
        for i in range(q):
            total += _diagonal_power(prior, q, i) * np.log(loadings[i, i])
            for k in range(i + 1):
                total -= 0.5 * prior.scale * inverse[i, k] ** 2
        return total
    for i in range(q):
        for k in range(r if prior.kind == FREE else i + 1):
            value = loadings[i, k]
            if k == i and prior.kind != FREE:
                score = (np.log(value) - prior.log_median) / prior.log_sd
                total -= 0.5 * score * score + np.log(value)
            else:
                total -= 0.5 * (value / prior.sd) ** 2
    return total


@inner_kernel
def add_loading_prior_gradient(prior: LoadingPrior, loadings: NDArray, gradient: NDArray) -> None:
    """For every class's A (m, q, r)."""
    m, q, r = loadings.shape
    inverse, precision = np.empty((q, q)), np.empty((q, q))
    for j in range(m):
        if prior.kind == INVERSE_WISHART:
            for i in range(q):
                gradient[j, i, i] += _diagonal_power(prior, q, i) / loadings[j, i, i]
                for k in range(q):
                    inverse[i, k] = loadings[j, i, k]
            invert_lower(inverse, q)
            gram(inverse, q, precision)
        for i in range(q):
            for k in range(r if prior.kind == FREE else i + 1):
                value = loadings[j, i, k]
                if prior.kind == INVERSE_WISHART:
                    for other in range(k + 1):
                        gradient[j, i, k] += prior.scale * precision[i, other] * inverse[k, other]
                elif k == i and prior.kind != FREE:
                    score = (np.log(value) - prior.log_median) / prior.log_sd
                    gradient[j, i, k] -= (score / prior.log_sd + 1) / value
                else:
                    gradient[j, i, k] -= value / prior.sd**2
