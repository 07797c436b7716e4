"""Coordinates in which the fields' scales move freely, however well the plots pin the fields.

The plots pin a few directions Aθ. Stand in for them with normal pseudo-data ŷ = Aθ + ωe. Then
Matheron's rule turns standard normal ξ and e into a draw of θ given ŷ:

    M = Aσ²A' + ω²I        γ = M⁻¹(ŷ − Aσξ − ωe)        θ = σξ + σ²A'γ

The posterior of (σ, ξ, e) is p(σ) N(ξ) N(e) N(ŷ; 0, M) L(θ) / N(ŷ; Aθ, ω²I), for the true
likelihood L. That is exact whatever A, ŷ and ω are. The closer they come to L, the less ξ and e
depend on σ. Every field has its own σ, ŷ and ω, and so its own M.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.small_matrices import add_scaled, dot
from standtable.models.totals_first.terms import Terms, pull_back, sum_terms

_POWER_ITERATIONS, _SPARE_DIRECTIONS = 4, 8


class Pinned(NamedTuple):
    directions: NDArray[np.float64]  # A (direction, coefficient)
    by_term: NDArray[np.float64]  # (term, direction²): each term's part of AA'


class Carried(NamedTuple):
    """What `carry` leaves for `carry_back`."""

    scale: NDArray[np.float64]  # σ (coefficient, field)
    shift: NDArray[np.float64]  # A'γ
    inverses: NDArray[np.float64]  # M⁻¹ (field, direction, direction)
    gamma: NDArray[np.float64]  # (field, direction)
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
    kept = min(count, int(np.sum(sizes > 1e-9 * sizes[-1])))
    projection = (whitener.T @ apart(tried @ turn[:, ::-1][:, :kept])).T
    return np.pad(
        np.ascontiguousarray(projection), ((0, kept % 2 if kept else 2), (0, 0))
    )  # `_invert` takes pairs.


def pin(terms: Terms, projection: NDArray) -> Pinned:
    directions = np.ascontiguousarray(pull_back(terms, np.ascontiguousarray(projection.T)).T)
    parts = (directions[:, terms.term == term] for term in np.unique(terms.term))
    return Pinned(
        directions, np.reshape([part @ part.T for part in parts], (-1, len(directions) ** 2))
    )


def coordinates_of(
    terms: Terms,
    pinned: Pinned,
    scales: NDArray,
    noise: NDArray,
    pseudo: NDArray,
    theta: NDArray,
    random: np.random.Generator,
) -> NDArray:
    """e above ξ, drawn from among those that `carry` turns into `theta`."""
    a, scale = pinned.directions, scales[terms.term]
    replica = a @ (scale * random.standard_normal(scale.shape))
    replica += noise * random.standard_normal(pseudo.shape)
    matrices = (scales.T**2 @ pinned.by_term).reshape(-1, len(a), len(a))
    matrices = matrices + noise[:, None, None] ** 2 * np.eye(len(a))
    gamma = np.linalg.solve(matrices, (pseudo - replica).T[..., None])[..., 0].T
    xi = theta / scale - scale * (a.T @ gamma)
    return np.vstack([(replica - a @ (scale * xi)) / noise, xi])


@kernel
def carry(
    term: NDArray, pinned: Pinned, scales: NDArray, noise: NDArray, pseudo: NDArray, at: NDArray
) -> tuple[NDArray, float, Carried]:
    """θ, and the log of N(ξ) N(e) N(ŷ; 0, M) / N(ŷ; Aθ, ω²I) up to a constant.

    `scales` is (term, field), `noise` ω (field), `pseudo` ŷ, and `at` is e above ξ.
    """
    (count, fields), log_density = pseudo.shape, 0.0
    scale, theta = np.empty((len(term), fields)), np.empty((len(term), fields))
    for own in range(len(term)):
        for field in range(fields):
            scale[own, field] = scales[np.uint64(term[own]), field]
    flat_scale, flat_theta, xi = scale.reshape(-1), theta.reshape(-1), at[count:].reshape(-1)
    for i in range(len(xi)):
        flat_theta[i] = flat_scale[i] * xi[i]
        log_density -= 0.5 * xi[i] ** 2
    prior_draw = np.dot(pinned.directions, theta)

    inverses = np.zeros((fields, count, count))
    gamma, weighted = np.empty((fields, count)), np.empty((fields, count))
    own_pseudo, residual = np.empty(count), np.empty(count)
    for field in range(fields):
        matrix, omega = inverses[field], noise[field]
        for own in range(len(scales)):
            add_scaled(matrix.reshape(-1), scales[own, field] ** 2, pinned.by_term[own])
        for k in range(count):
            matrix[k, k] += omega**2
            own_pseudo[k] = pseudo[k, field]
            residual[k] = pseudo[k, field] - prior_draw[k, field] - omega * at[k, field]
        log_density += count * np.log(omega) - 0.5 * _invert(matrix)
        for k in range(count):
            gamma[field, k], weighted[field, k] = (
                dot(matrix[k], residual),
                dot(matrix[k], own_pseudo),
            )
            missed = at[k, field] + omega * gamma[field, k]  # (ŷ − Aθ)/ω
            log_density += 0.5 * (
                missed**2 - at[k, field] ** 2 - own_pseudo[k] * weighted[field, k]
            )
    shift = np.dot(pinned.directions.T, gamma.T)
    flat_shift = shift.reshape(-1)
    for i in range(len(xi)):
        flat_theta[i] += flat_scale[i] ** 2 * flat_shift[i]
    return theta, log_density, Carried(scale, shift, inverses, gamma, weighted)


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
    (fields, count), work = carried.gamma.shape, np.empty(pull.shape)
    scale, shift, pulled = carried.scale.reshape(-1), carried.shift.reshape(-1), pull.reshape(-1)
    flat_work, xi, on_xi = work.reshape(-1), at[count:].reshape(-1), gradient[count:].reshape(-1)
    for i in range(len(xi)):
        flat_work[i] = scale[i] ** 2 * pulled[i]
    through_theta = np.dot(pinned.directions, work)

    on_scales, on_noise, on_pseudo = (
        np.empty(scales.shape),
        np.empty(fields),
        np.empty((count, fields)),
    )
    on_gamma, on_residual = np.empty(count), np.empty((fields, count))
    on_matrix = np.empty((count, count))  # Twice the gradient in M
    for field in range(fields):
        inverse, gamma, weighted = (
            carried.inverses[field],
            carried.gamma[field],
            carried.weighted[field],
        )
        omega, total = noise[field], count / noise[field]
        for k in range(count):
            on_gamma[k] = through_theta[k, field] + omega * (at[k, field] + omega * gamma[k])
        for k in range(count):
            rho = on_residual[field, k] = dot(inverse[k], on_gamma)
            own = weighted[k]
            for j in range(count):
                on_matrix[k, j] = own * weighted[j] - inverse[k, j] - 2 * rho * gamma[j]
            e = at[k, field]
            on_pseudo[k, field], gradient[k, field] = rho - own, omega * (gamma[k] - rho)
            total += (e + omega * gamma[k]) * gamma[k] - rho * e + omega * on_matrix[k, k]
        on_noise[field] = total
        for which in range(len(scales)):
            through_matrix = dot(pinned.by_term[which], on_matrix.reshape(-1))
            on_scales[which, field] = scales[which, field] * through_matrix
    np.dot(pinned.directions.T, on_residual.T, work)
    for i in range(len(xi)):
        left = pulled[i] - flat_work[i]
        on_xi[i] = scale[i] * left - xi[i]
        flat_work[i] = left * xi[i] + 2 * scale[i] * pulled[i] * shift[i]
    for row in range(len(term)):
        for field in range(fields):
            on_scales[np.uint64(term[row]), field] += work[row, field]
    return on_scales, on_noise, on_pseudo


@inner_kernel
def _invert(matrix: NDArray) -> float:
    """In place, by Gauss and Jordan's elimination, two pivots a pass. Returns the log determinant.

    The size must be even.
    """
    size, log_determinant = len(matrix), 0.0
    first, second = np.empty(size), np.empty(size)
    for half in range(size // 2):
        k, next_k = np.uint64(2 * half), np.uint64(2 * half + 1)
        a, b, d = matrix[k, k], matrix[k, next_k], matrix[next_k, next_k]
        determinant = a * d - b * b
        log_determinant += np.log(determinant)
        matrix[k, k] = matrix[next_k, next_k] = 1.0
        matrix[k, next_k] = matrix[next_k, k] = 0.0
        for j in range(size):
            first[j] = (d * matrix[k, j] - b * matrix[next_k, j]) / determinant
            second[j] = (a * matrix[next_k, j] - b * matrix[k, j]) / determinant
        first[k] += 1
        second[next_k] += 1
        for i in range(size):
            one, other = matrix[i, k], matrix[i, next_k]
            for j in range(size):
                matrix[i, j] -= one * first[j] + other * second[j]
        first[k] -= 1
        second[next_k] -= 1
        for j in range(size):
            matrix[k, j], matrix[next_k, j] = first[j], second[j]
    return log_determinant
