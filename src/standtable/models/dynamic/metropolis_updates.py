"""The updates of the paper's section 2.2: random-walk steps from each full conditional."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.small_matrices import add_scaled, copy_into, dot
from standtable.models.correlation import JITTER
from standtable.models.dynamic.arrays import (
    FLAT,
    INVERSE_WISHART,
    RANDOM_WALK,
    BetaPrior,
    Data,
    LoadingPrior,
)
from standtable.models.dynamic.likelihood import log_likelihood
from standtable.models.dynamic.priors import increment, loading_log_prior
from standtable.models.tabulation import compiled_matern


class Dense(NamedTuple):
    """The spatial part, with each class's matrices kept until its A or φ changes."""

    distances: NDArray[np.float64]  # (site, site)
    plot_site: NDArray[np.int64]
    polynomial: tuple[float, float]  # ρ = (1 + at + bt²) exp(−t)
    decay_bounds: tuple[float, float]
    correlations: NDArray[np.float64]  # (m, q, site, site)
    factors: NDArray[np.float64]  # (m, q·site, q·site): Cholesky's, of Σ_j(θ_j)


@inner_kernel
def _accepts(gain: float, random: np.random.Generator) -> bool:
    return np.log(random.random()) < gain


@inner_kernel
def _normal(factor: NDArray, vector: NDArray) -> float:
    """The log density at `vector` under the covariance factor·factor'. It spoils `vector`."""
    total = 0.0
    for i in range(len(vector)):
        vector[i] = (vector[i] - dot(factor[i, :i], vector)) / factor[i, i]
        total -= 0.5 * vector[i] ** 2 + np.log(factor[i, i])
    return total


@inner_kernel
def _step_density(prior: BetaPrior, beta: NDArray, roots: NDArray, group: int, j: int) -> float:
    step = np.empty(prior.widths[group])
    for a in range(len(step)):
        step[a] = increment(prior.kind, prior.intercept_mean, beta, group, j, a)
    return _normal(roots[prior.block[group, j]], step)


@inner_kernel
def _slot_prior(
    prior: BetaPrior, beta: NDArray, roots: NDArray, group: int, slot: int, a: int
) -> float:
    """The terms of β's prior that hold one element."""
    if prior.kind == FLAT:
        return 0.0
    if slot:
        total = _step_density(prior, beta, roots, group, slot - 1)
    else:
        offset = beta[group, 0, a] - (prior.intercept_mean if a == 0 else 0.0)
        total = -0.5 * offset**2 / prior.first_variance
    if prior.kind == RANDOM_WALK and slot < beta.shape[1] - 1:
        total += _step_density(prior, beta, roots, group, slot)
    return total


@kernel
def update_beta(
    data: Data,
    prior: BetaPrior,
    beta: NDArray,
    roots: NDArray,
    log_rate: NDArray,
    steps: NDArray,
    accepted: NDArray,
    random: np.random.Generator,
) -> None:
    trial = np.empty(log_rate.shape[2])
    for group, width in enumerate(prior.widths):
        for slot in range(0 if prior.kind == RANDOM_WALK else 1, beta.shape[1]):
            j = max(slot - 1, 0)
            counts, exposure, own = (
                data.counts[group, j],
                data.exposure[group, j],
                log_rate[group, j],
            )
            fit = log_likelihood(counts, exposure, 0.0, own)
            for a in range(width):
                old, step = beta[group, slot, a], steps[group, slot, a] * random.standard_normal()
                gain, new_fit = -_slot_prior(prior, beta, roots, group, slot, a), fit
                beta[group, slot, a] = old + step
                gain += _slot_prior(prior, beta, roots, group, slot, a)
                copy_into(trial, own)
                if slot:
                    add_scaled(trial, step, data.x[group, a])
                    new_fit = log_likelihood(counts, exposure, 0.0, trial)
                if _accepts(gain + new_fit - fit, random):
                    copy_into(own, trial)
                    fit = new_fit
                    accepted[group, slot, a] += 1
                else:
                    beta[group, slot, a] = old


@inner_kernel
def _root_density(prior: BetaPrior, beta: NDArray, roots: NDArray, block: int) -> float:
    width = prior.block_widths[block]
    root = roots[block, :width, :width].copy()
    wishart = LoadingPrior(INVERSE_WISHART, prior.extra_df, prior.scale, 0.0, 0.0, 0.0)
    total = loading_log_prior(wishart, root)
    for group, j in np.ndindex(prior.block.shape):
        if prior.block[group, j] == block:
            total += _step_density(prior, beta, roots, group, j)
    return total


@kernel
def update_roots(
    prior: BetaPrior,
    beta: NDArray,
    roots: NDArray,
    steps: NDArray,
    accepted: NDArray,
    random: np.random.Generator,
) -> None:
    """Each entry of V, where Σ_η = VV'. The diagonal steps in its logarithm."""
    for block, width in enumerate(prior.block_widths):
        density = _root_density(prior, beta, roots, block)
        for a in range(width):
            for b in range(a + 1):
                old, step = roots[block, a, b], steps[block, a, b] * random.standard_normal()
                roots[block, a, b] = old * np.exp(step) if a == b else old + step
                new_density = _root_density(prior, beta, roots, block)
                if _accepts(new_density - density + (step if a == b else 0.0), random):
                    density = new_density
                    accepted[block, a, b] += 1
                else:
                    roots[block, a, b] = old


@inner_kernel
def _correlate(dense: Dense, decay: float, out: NDArray) -> None:
    for s in range(len(out)):
        for t in range(s):
            out[s, t] = out[t, s] = compiled_matern(decay * dense.distances[s, t], dense.polynomial)
        out[s, s] = 1 + JITTER


@inner_kernel
def _cholesky(matrix: NDArray) -> NDArray:
    """By LAPACK. Zeros, which are never accepted, if it fails."""
    try:
        return np.linalg.cholesky(matrix).copy()
    except Exception:
        return np.zeros(matrix.shape)


@inner_kernel
def _factorise(loadings: NDArray, correlations: NDArray) -> NDArray:
    """The lower factor of the nq × nq covariance."""
    q, sites, _ = correlations.shape
    covariance = np.zeros((q, sites, q, sites))
    for i, other, k in np.ndindex(q, q, q):
        weight = loadings[i, k] * loadings[other, k]
        for s in range(sites if weight != 0 else 0):
            add_scaled(covariance[i, s, other], weight, correlations[k, s])
    return _cholesky(covariance.reshape(q * sites, q * sites))


@kernel
def refactorise(dense: Dense, loadings: NDArray, decay: NDArray) -> None:
    for j in range(len(decay)):
        for k in range(decay.shape[1]):
            _correlate(dense, decay[j, k], dense.correlations[j, k])
        factor = _factorise(loadings[j], dense.correlations[j])
        copy_into(dense.factors[j].reshape(-1), factor.reshape(-1))


@inner_kernel
def _increment_density(factor: NDArray, w: NDArray, j: int) -> float:
    u = w[j].copy().reshape(-1)
    if j:
        add_scaled(u, -1.0, w[j - 1].reshape(-1))
    return _normal(factor, u)


@kernel
def update_process(
    dense: Dense,
    prior: LoadingPrior,
    loadings: NDArray,
    decay: NDArray,
    w: NDArray,
    steps: NDArray,
    accepted: NDArray,
    random: np.random.Generator,
) -> None:
    """Each entry of A_j and φ_j. `steps` is (m, q, q + 1), with φ's in the last column."""
    m, q, _ = loadings.shape
    lowest, highest = dense.decay_bounds
    for j in range(m):
        density = _increment_density(dense.factors[j], w, j)
        density += loading_log_prior(prior, loadings[j])
        for i, k in np.ndindex(q, q + 1):
            if i < k < q:
                continue
            step = steps[j, i, k] * random.standard_normal()
            trial, trial_decay, correlations = (
                loadings[j].copy(),
                decay[j, i],
                dense.correlations[j],
            )
            jacobian = step if i == k else 0.0
            if k < q:
                trial[i, k] = trial[i, k] * np.exp(step) if i == k else trial[i, k] + step
            else:
                below, above = decay[j, i] - lowest, highest - decay[j, i]
                trial_decay = lowest + (highest - lowest) / (1 + above / below * np.exp(-step))
                jacobian = np.log(
                    (trial_decay - lowest) * (highest - trial_decay) / (below * above)
                )
                correlations = correlations.copy()
                _correlate(dense, trial_decay, correlations[i])
            factor = _factorise(trial, correlations)
            new_density = _increment_density(factor, w, j) + loading_log_prior(prior, trial)
            if _accepts(new_density - density + jacobian, random):
                density, decay[j, i] = new_density, trial_decay
                copy_into(loadings[j].reshape(-1), trial.reshape(-1))
                copy_into(dense.correlations[j, i].reshape(-1), correlations[i].reshape(-1))
                copy_into(dense.factors[j].reshape(-1), factor.reshape(-1))
                accepted[j, i, k] += 1


@inner_kernel
def _field_density(data: Data, dense: Dense, w: NDArray, log_rate: NDArray, j: int) -> float:
    total = _increment_density(dense.factors[j], w, j)
    if j + 1 < len(w):
        total += _increment_density(dense.factors[j + 1], w, j + 1)
    for group in range(len(log_rate)):
        total += log_likelihood(
            data.counts[group, j], data.exposure[group, j], 0.0, log_rate[group, j]
        )
    return total


@kernel
def update_fields(
    data: Data,
    dense: Dense,
    w: NDArray,
    log_rate: NDArray,
    steps: NDArray,
    accepted: NDArray,
    random: np.random.Generator,
) -> None:
    """Each w_j (q, site) as one vector."""
    m, q, sites = w.shape
    for j in range(m):
        density = _field_density(data, dense, w, log_rate, j)
        old_w, old_rate = w[j].copy(), log_rate[:, j].copy()
        for group in range(q):
            for site in range(sites):
                w[j, group, site] += steps[j] * random.standard_normal()
            for plot, site in enumerate(dense.plot_site):
                log_rate[group, j, plot] += w[j, group, site] - old_w[group, site]
        if _accepts(_field_density(data, dense, w, log_rate, j) - density, random):
            accepted[j] += 1
        else:
            for group in range(q):
                copy_into(w[j, group], old_w[group])
                copy_into(log_rate[group, j], old_rate[group])
