"""Coordinates in which the fields' scales move freely, however well the plots pin the fields.

The plots pin a few directions Aθ. Stand in for them with normal pseudo-data ŷ = Aθ + ωe. Then
Matheron's rule turns standard normal ξ and e into a draw of θ given ŷ:

    M = Aσ²A' + ω²I        γ = M⁻¹(ŷ − Aσξ − ωe)        θ = σξ + σ²A'γ

The posterior of (σ, ξ, e) is p(σ) N(ξ) N(e) N(ŷ; 0, M) L(θ) / N(ŷ; Aθ, ω²I), for the true
likelihood L. That is exact whatever A, ŷ and ω are. The closer they come to L, the less ξ and e
depend on σ. Every field has its own σ, ŷ and ω, and so its own M: one lane of a vector each.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.lanes import filled, lane_count, load, store
from standtable.models.totals_first.terms import Terms, pull_back, sum_terms

_LANES = lane_count(np.float64)
_POWER_ITERATIONS, _SPARE_DIRECTIONS = 4, 8


class Pinned(NamedTuple):
    directions: NDArray[np.float64]  # A (direction, coefficient)
    by_term: NDArray[np.float64]  # (direction², term): each term's part of AA'


class Carried(NamedTuple):
    """What `carry` leaves for `carry_back`. The last three are (..., part, lane)."""

    scale: NDArray[np.float64]  # σ (coefficient, field)
    shift: NDArray[np.float64]  # A'γ
    inverse: NDArray[np.float64]  # M⁻¹
    gamma: NDArray[np.float64]
    weighted: NDArray[np.float64]  # M⁻¹ŷ


def best_known(terms: Terms, scales: NDArray, whitener: sparse.sparray, count: int) -> NDArray:
    """P (direction, plot), the sums of f that stand out most from its noise, so that A = PB.

    `whitener` makes that noise standard. A constant is left to the intercept: P1 = 0.
    """
    plots = whitener.shape[0]
    constant = whitener @ np.ones(plots)
    constant /= np.linalg.norm(constant)
    variances = scales[terms.term, None] ** 2

    def apart(vectors: NDArray) -> NDArray:
        return vectors - np.outer(constant, constant @ vectors)

    def covariance(vectors: NDArray) -> NDArray:
        steps = variances * pull_back(terms, np.ascontiguousarray(whitener.T @ apart(vectors)))
        return apart(whitener @ sum_terms(terms, steps)[0])

    tried = np.random.default_rng(0).standard_normal((plots, min(count + _SPARE_DIRECTIONS, plots)))
    for _ in range(_POWER_ITERATIONS):
        tried = np.linalg.qr(covariance(tried))[0]
    sizes, turn = np.linalg.eigh(tried.T @ covariance(tried))
    kept = max(1, min(count, np.count_nonzero(sizes > 1e-9 * sizes[-1])))
    return np.ascontiguousarray((whitener.T @ apart(tried @ turn[:, ::-1][:, :kept])).T)


def pin(terms: Terms, projection: NDArray) -> Pinned:
    directions = np.ascontiguousarray(pull_back(terms, projection.T.copy()).T)
    parts = (directions[:, terms.term == term] for term in range(terms.term.max() + 1))
    return Pinned(directions, np.column_stack([(part @ part.T).ravel() for part in parts]))


def coordinates_of(
    terms: Terms,
    pinned: Pinned,
    scales: NDArray,
    noise: NDArray,
    pseudo: NDArray,
    theta: NDArray,
    random: np.random.Generator,
) -> NDArray:
    """ξ above e, drawn from among those that `carry` turns into `theta`."""
    a, scale = pinned.directions, scales[terms.term]
    replica = a @ (scale * random.standard_normal(scale.shape))
    replica += noise * random.standard_normal(pseudo.shape)
    matrices = (pinned.by_term @ scales**2).T.reshape(-1, len(a), len(a))
    matrices = matrices + noise[:, None, None] ** 2 * np.eye(len(a))
    gamma = np.linalg.solve(matrices, (pseudo - replica).T[..., None])[..., 0].T
    xi = theta / scale - scale * (a.T @ gamma)
    return np.vstack([xi, (replica - a @ (scale * xi)) / noise])


@kernel
def carry(
    term: NDArray, pinned: Pinned, scales: NDArray, noise: NDArray, pseudo: NDArray, at: NDArray
) -> tuple[NDArray, float, Carried]:
    """θ, and log N(ŷ; 0, M) − log N(ŷ; Aθ, ω²I) up to a constant.

    `scales` is (term, field), `noise` ω (field), `pseudo` ŷ, and `at` is ξ above e.
    """
    (count, fields), e = pseudo.shape, at[len(term) :]
    scale, theta = np.empty((len(term), fields)), np.empty((len(term), fields))
    for own in range(len(term)):
        for field in range(fields):
            scale[own, field] = scales[np.uint64(term[own]), field]
    flat_scale, flat_theta, xi = scale.reshape(-1), theta.reshape(-1), at.reshape(-1)
    for i in range(len(flat_theta)):
        flat_theta[i] = flat_scale[i] * xi[i]
    residual = np.dot(pinned.directions, theta)
    for k in range(count):
        for field in range(fields):
            residual[k, field] = pseudo[k, field] - residual[k, field] - noise[field] * e[k, field]

    variances = _in_lanes(scales).reshape(len(scales), -1)
    for own in range(len(scales)):
        for field in range(fields):
            variances[own, field] *= variances[own, field]
    matrices = np.dot(pinned.by_term, variances)
    for k in range(count):
        for field in range(matrices.shape[1]):
            matrices[k * (count + 1), field] += noise[field] ** 2 if field < fields else 1.0
    inverse = matrices.reshape(count * count, -1, _LANES)
    log_density = -0.5 * _invert(inverse, count)
    gamma, weighted = _times(inverse, _in_lanes(residual)), _times(inverse, _in_lanes(pseudo))

    flat_gamma, flat_weighted = gamma.reshape(count, -1), weighted.reshape(count, -1)
    for field in range(fields):
        log_density += count * np.log(noise[field])
        for k in range(count):
            residual[k, field] = flat_gamma[k, field]
            missed = e[k, field] + noise[field] * flat_gamma[k, field]  # (ŷ − Aθ)/ω
            log_density += 0.5 * (missed**2 - pseudo[k, field] * flat_weighted[k, field])
    shift = np.dot(pinned.directions.T, residual)
    flat_shift = shift.reshape(-1)
    for i in range(len(flat_theta)):
        flat_theta[i] += flat_scale[i] ** 2 * flat_shift[i]
    return theta, log_density, Carried(scale, shift, inverse, gamma, weighted)


@kernel
def carry_back(
    term: NDArray,
    pinned: Pinned,
    scales: NDArray,
    noise: NDArray,
    at: NDArray,
    carried: Carried,
    pull: NDArray,
    gradient: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """From log L's gradient `pull` in θ, to that of log L plus `carry`'s density.

    It fills `gradient`, which is like `at`, and returns those in σ, ω and ŷ.
    """
    count, fields, e = len(carried.gamma), len(noise), at[len(term) :]
    gamma, weighted = carried.gamma.reshape(count, -1), carried.weighted.reshape(count, -1)
    scale, shift, pulled = carried.scale.reshape(-1), carried.shift.reshape(-1), pull.reshape(-1)
    work = np.empty(pull.shape)
    flat_work, xi, on_xi = work.reshape(-1), at.reshape(-1), gradient.reshape(-1)
    for i in range(len(scale)):
        flat_work[i] = scale[i] ** 2 * pulled[i]
    back = np.dot(pinned.directions, work)
    for k in range(count):
        for field in range(fields):
            back[k, field] += noise[field] * (e[k, field] + noise[field] * gamma[k, field])
    rho = _times(carried.inverse, _in_lanes(back))
    flat_rho = rho.reshape(count, -1)

    on_matrix = carried.inverse  # Twice the gradient in M takes the inverse's place.
    for i in range(count):
        for part in range(rho.shape[1]):
            own, twice = load(carried.weighted, i, part), 2.0 * load(rho, i, part)
            for j in range(count):
                value = own * load(carried.weighted, j, part) - load(on_matrix, i * count + j, part)
                store(on_matrix, i * count + j, part, value - twice * load(carried.gamma, j, part))
    flat_matrix = on_matrix.reshape(count * count, -1)
    through_matrix = np.dot(pinned.by_term.T, flat_matrix)

    on_scales, on_noise, on_pseudo = np.empty(scales.shape), np.empty(fields), np.empty(back.shape)
    for field in range(fields):
        omega, total = noise[field], count / noise[field]
        for k in range(count):
            own_rho, own_gamma = flat_rho[k, field], gamma[k, field]
            back[k, field], on_pseudo[k, field] = own_rho, own_rho - weighted[k, field]
            gradient[len(term) + k, field] = e[k, field] + omega * (own_gamma - own_rho)
            total += (e[k, field] + omega * own_gamma) * own_gamma - own_rho * e[k, field]
            total += omega * flat_matrix[k * (count + 1), field]
        on_noise[field] = total
        for own in range(len(scales)):
            on_scales[own, field] = scales[own, field] * through_matrix[own, field]
    np.dot(pinned.directions.T, back, work)
    for i in range(len(scale)):
        left = pulled[i] - flat_work[i]
        on_xi[i] = scale[i] * left
        flat_work[i] = left * xi[i] + 2 * scale[i] * pulled[i] * shift[i]
    for own in range(len(term)):
        for field in range(fields):
            on_scales[np.uint64(term[own]), field] += work[own, field]
    return on_scales, on_noise, on_pseudo


@inner_kernel
def _in_lanes(values: NDArray) -> NDArray:
    """From (row, field) to (row, part, lane), padded with zeros."""
    padded = np.zeros((len(values), -(-values.shape[1] // _LANES) * _LANES))
    for row in range(len(values)):
        for field in range(values.shape[1]):
            padded[row, field] = values[row, field]
    return padded.reshape(len(values), -1, _LANES)


@inner_kernel
def _times(matrices: NDArray, vectors: NDArray) -> NDArray:
    products = np.empty(vectors.shape)
    for i in range(len(vectors)):
        for part in range(vectors.shape[1]):
            total = filled(vectors, 0.0)
            for j in range(len(vectors)):
                total += load(matrices, i * len(vectors) + j, part) * load(vectors, j, part)
            store(products, i, part, total)
    return products


@inner_kernel
def _invert(matrices: NDArray, size: int) -> float:
    """In place, by sweeping the lower triangle. Returns the sum of the log determinants."""
    column, log_determinant = np.empty((size, 1, _LANES)), 0.0
    for part in range(matrices.shape[1]):
        for k in range(size):
            for i in range(size):
                store(column, i, 0, load(matrices, max(i, k) * size + min(i, k), part))
            product = 1.0
            for lane in range(_LANES):
                product *= column[k, 0, lane] if column[k, 0, lane] > 0 else np.nan
            log_determinant += np.log(product)
            reciprocal = 1.0 / load(column, k, 0)
            for i in range(size):
                ratio, row = load(column, i, 0) * reciprocal, i * size
                for j in range(i + 1):
                    swept = load(matrices, row + j, part) - ratio * load(column, j, 0)
                    store(matrices, row + j, part, swept)
            for i in range(size):
                store(matrices, max(i, k) * size + min(i, k), part, load(column, i, 0) * reciprocal)
            store(matrices, k * size + k, part, 0.0 - reciprocal)
        for i in range(size):
            for j in range(i + 1):
                value = 0.0 - load(matrices, i * size + j, part)
                store(matrices, i * size + j, part, value)
                store(matrices, j * size + i, part, value)
    return log_determinant
