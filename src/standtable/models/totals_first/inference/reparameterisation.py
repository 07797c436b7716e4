"""Coordinates in which the fields' scales move freely, however well the fields are known.

The plots inform a few directions Aθ: the likelihood-informed subspace (Cui and others 2014). Their
Gaussian surrogate is pseudo-data ŷ = Aθ + ωe, as in Murray and Adams (2010). Then Matheron's rule
turns standard normal ξ and e into a draw of θ given ŷ:

    M = Aσ²A' + ω²I        γ = M⁻¹(ŷ − Aσξ − ωe)        θ = σξ + σ²A'γ

The posterior of (σ, ξ, e) is p(σ) N(ξ) N(e) N(ŷ; 0, M) L(θ) / N(ŷ; Aθ, ω²I), for the true
likelihood L. That is exact whatever A, ŷ and ω are. The closer they come to L, the less ξ and e
depend on σ. Every field has its own σ, ŷ and ω, and so its own M.

In the other directions the plots tell little, but there are many. There ξ's posterior mean is about
σu, where u is the likelihood's mean slope in θ. So the coordinates are ξ − σu.
"""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from standtable.kernels.compiling import inner_kernel
from standtable.kernels.packed import entry, invert_negated, solve
from standtable.kernels.registers import (
    add,
    add_product,
    load,
    padded,
    parts_of,
    store,
    sum_of_squares,
)
from standtable.models.totals_first.inference.field_sums import (
    FieldSums,
    steps_of,
    sum_terms,
    sum_terms_adjoint,
)

_POWER_ITERATIONS, _SPARE_DIRECTIONS = 4, 8
_STEEP = 3  # A direction's variance under the prior, over its noise's
_RUN = 256  # So many coefficients stay in the processor's cache between the passes over them.

Made = TypeVar("Made")
Approximation = Mapping[str, NDArray]


def once_for_each(work: Callable[[Approximation], Made]) -> Callable[[Approximation], Made]:
    """Keeps what `work` makes of an approximation, until warm-up has a new one."""
    kept: tuple[NDArray, Made] | None = None

    def made(approximation: Approximation) -> Made:
        nonlocal kept
        if kept is None or kept[0] is not approximation["projection"]:
            kept = approximation["projection"], work(approximation)
        return kept[1]

    return made


class Subspace(NamedTuple):
    directions: NDArray  # A' (coefficient, direction)
    by_term: NDArray  # (term, entry): each term's part of AA', then I, and then some rows of 0
    slope: NDArray  # u (coefficient, field)
    runs: NDArray[np.int64]  # (run, 3): a term, and the start and stop of some of its coefficients


class Transformed(NamedTuple):
    """What `transform` leaves for `transform_adjoint`."""

    xi: NDArray
    drawn: NDArray  # Aξ (term, direction, field), of each term
    inverses: NDArray  # −M⁻¹ (entry, field)
    gamma: NDArray  # (direction, field)
    weighted: NDArray  # M⁻¹ŷ


def _gradient_in_theta(terms: FieldSums, grad_f: NDArray) -> NDArray:
    wide = padded(grad_f, terms.basis.dtype)
    gradient = np.zeros((len(terms.term), wide.shape[1]), wide.dtype)
    sum_terms_adjoint(terms, wide, gradient)
    return gradient


def informed_directions(
    terms: FieldSums, scales: NDArray, whitener: sparse.sparray, fewest: int, most: int
) -> NDArray:
    """P (direction, plot), the sums of f that stand out most from its noise, so that A = PB.

    `whitener` makes that noise standard. A constant is left to the intercept: P1 = 0. Beyond the
    `fewest`, a direction is taken only if it would shorten the sampler's steps.
    """
    plots = whitener.shape[0]
    constant = whitener @ np.ones(plots)
    constant /= np.linalg.norm(constant)
    variances = scales[terms.term, None] ** 2

    def apart(vectors: NDArray) -> NDArray:
        return vectors - np.outer(constant, constant @ vectors)

    def covariance(vectors: NDArray) -> NDArray:
        steps = _gradient_in_theta(terms, whitener.T @ apart(vectors))
        steps *= variances
        return apart(whitener @ sum_terms(terms, steps)[0][:, : vectors.shape[1]])

    tried = np.random.default_rng(0).standard_normal((plots, min(most + _SPARE_DIRECTIONS, plots)))
    for _ in range(_POWER_ITERATIONS):
        tried = np.linalg.qr(covariance(tried))[0]
    sizes, turn = np.linalg.eigh(tried.T @ covariance(tried))
    steep = 8 * math.ceil(np.sum(sizes > _STEEP) / 8)
    kept = min(max(steep, fewest), most, int(np.sum(sizes > 1e-6 * sizes[-1])))
    projection = (whitener.T @ apart(tried @ turn[:, ::-1][:, :kept])).T
    # The kernels take directions eight at a time.
    return np.pad(np.ascontiguousarray(projection), ((0, -kept % 8 if kept else 8), (0, 0)))


def split_gradient(
    projection: NDArray, whitener: sparse.sparray, grad_f: NDArray
) -> tuple[NDArray, NDArray]:
    """A gradient in f (plot, field), as its amounts along P's rows, and what those leave."""
    amounts = projection @ splu((whitener.T @ whitener).tocsc()).solve(grad_f)
    return amounts, grad_f - projection.T @ amounts


def informed_subspace(
    terms: FieldSums, projection: NDArray, residual_gradient: NDArray
) -> Subspace:
    directions, lower = _gradient_in_theta(terms, projection.T), np.tril_indices(len(projection))
    starts = np.searchsorted(terms.term, range(terms.term.max(initial=-1) + 2))
    parts = [directions[start:stop].astype(float) for start, stop in pairwise(starts)]
    by_term = np.array([(part.T @ part)[lower] for part in (*parts, np.eye(len(projection)))])
    runs = [
        (term, first, min(first + _RUN, stop))
        for term, (start, stop) in enumerate(pairwise(starts))
        for first in range(start, stop, _RUN)
    ]
    by_term = np.pad(by_term, ((0, -len(by_term) % 8), (0, 0))).astype(directions.dtype)
    return Subspace(
        directions,
        by_term,
        _gradient_in_theta(terms, residual_gradient),
        np.array(runs, np.int64).reshape(-1, 3),
    )


def coordinates_of(
    terms: FieldSums,
    subspace: Subspace,
    scales: NDArray,
    pseudo: NDArray,
    coefficients: NDArray,
    random: np.random.Generator,
) -> NDArray:
    """e above ξ, drawn among those that `transform` and `sum_terms` turn into `coefficients`."""
    (count, fields), noise = pseudo.shape, scales[-1]
    a, scale = subspace.directions.T.astype(float), scales[terms.term]
    replica = a @ (scale * random.standard_normal(scale.shape))
    replica += noise * random.standard_normal(pseudo.shape)
    matrices, (row, column) = np.empty((fields, count, count)), np.tril_indices(count)
    matrices[:, row, column] = matrices[:, column, row] = (
        scales.T**2 @ subspace.by_term[: len(scales)]
    )
    gamma = np.linalg.solve(matrices, (pseudo - replica).T[..., None])[..., 0].T
    xi = steps_of(terms, coefficients) / scale - scale * (a.T @ gamma)
    e = (replica - a @ (scale * xi)) / noise
    return np.vstack([e, xi - scale * subspace.slope[:, :fields]])


def noise_padded(rows: NDArray, dtype: DTypeLike, random: np.random.Generator) -> NDArray:
    """Coordinates (row, field) in a line, with normal noise in the fields that fill a register."""
    wide, fields = padded(rows, dtype), rows.shape[1]
    wide[:, fields:] = random.standard_normal(wide[:, fields:].shape)
    return wide.ravel()


@inner_kernel
def transform(
    subspace: Subspace, scales: NDArray, pseudo: NDArray, at: NDArray
) -> tuple[NDArray, float, Transformed]:
    """θ, and the log of N(ξ) N(e) N(ŷ; 0, M) / N(ŷ; Aθ, ω²I) up to a constant.

    `scales` is σ (term, field) above ω, `pseudo` is ŷ, and `at` is e above ξ − σu. A field that
    only fills a register has σ = 0, ω = 1 and ŷ = 0, and is then plain normal noise.
    """
    (count, fields), terms, parts = pseudo.shape, len(scales) - 1, parts_of(at)
    a, slope, squares = subspace.directions, subspace.slope, sum_of_squares(at[:count].reshape(-1))
    xi = np.empty_like(slope)
    drawn = np.zeros((terms, count, fields), at.dtype)
    for run in range(len(subspace.runs)):
        term, start, stop = subspace.runs[run, 0], subspace.runs[run, 1], subspace.runs[run, 2]
        for part in range(parts):
            scale = load(scales, term, part)
            for row in range(start, stop):
                store(xi, row, part, load(at, count + row, part) + scale * load(slope, row, part))
        add_product(a[start:stop].T, xi[start:stop], drawn[term])
        squares += sum_of_squares(xi[start:stop].reshape(-1))

    variances, residual = np.empty_like(scales), np.empty_like(pseudo)
    for part in range(parts):
        for term in range(terms + 1):
            store(variances, term, part, load(scales, term, part) * load(scales, term, part))
        for k in range(count):
            total = load(pseudo, k, part) - load(scales, terms, part) * load(at, k, part)
            for term in range(terms):
                total -= load(scales, term, part) * load(drawn[term], k, part)
            store(residual, k, part, total)
    inverses = np.zeros((subspace.by_term.shape[1], fields), at.dtype)
    add_product(subspace.by_term.T, variances, inverses)
    squares += invert_negated(inverses, count)
    gamma, weighted = np.empty_like(pseudo), np.empty_like(pseudo)
    solve(inverses, residual, gamma)
    solve(inverses, pseudo, weighted)
    for field in range(fields):
        omega = np.float64(scales[terms, field])
        squares -= 2 * count * np.log(omega)
        for k in range(count):
            missed = at[k, field] + omega * gamma[k, field]  # (ŷ − Aθ)/ω
            squares += np.float64(pseudo[k, field]) * weighted[k, field] - missed**2

    theta, shift = np.empty_like(xi), residual
    for run in range(len(subspace.runs)):
        term, start, stop = subspace.runs[run, 0], subspace.runs[run, 1], subspace.runs[run, 2]
        for part in range(parts):
            scale = load(scales, term, part)
            for k in range(count):
                store(shift, k, part, scale * scale * load(gamma, k, part))
            for row in range(start, stop):
                store(theta, row, part, scale * load(xi, row, part))
        add_product(a[start:stop], shift, theta[start:stop])
    return theta, -0.5 * squares, Transformed(xi, drawn, inverses, gamma, weighted)


@inner_kernel
def transform_adjoint(
    subspace: Subspace, scales: NDArray, at: NDArray, transformed: Transformed, gradient: NDArray
) -> tuple[NDArray, NDArray]:
    """From log L's gradient in θ, to that of log L plus `transform`'s density.

    `gradient` is like `at`, and has the first in ξ's place. Returns those in `scales` and ŷ.
    """
    (count, fields), terms, parts = transformed.gamma.shape, len(scales) - 1, parts_of(at)
    a, xi, grad_f = subspace.directions, transformed.xi, gradient[count:]
    gamma, weighted, inverses = transformed.gamma, transformed.weighted, transformed.inverses
    propagated, grad_scales = np.zeros_like(transformed.drawn), np.zeros_like(scales)
    for run in range(len(subspace.runs)):
        term, start, stop = subspace.runs[run, 0], subspace.runs[run, 1], subspace.runs[run, 2]
        add_product(a[start:stop].T, grad_f[start:stop], propagated[term])
        for part in range(parts):
            total = load(grad_scales, term, part)
            for row in range(start, stop):
                total += load(grad_f, row, part) * load(xi, row, part)
            store(grad_scales, term, part, total)

    grad_gamma, rho = np.empty_like(gamma), np.empty_like(gamma)
    for part in range(parts):
        omega = load(scales, terms, part)
        for k in range(count):
            own = load(gamma, k, part)
            missed = load(at, k, part) + omega * own
            total = omega * missed
            add(grad_scales, terms, part, missed * own + 1.0 / omega)
            for term in range(terms):
                scale = load(scales, term, part)
                through = scale * load(propagated[term], k, part)
                total += scale * through
                add(grad_scales, term, part, 2.0 * through * own)
            store(grad_gamma, k, part, total)
    solve(inverses, grad_gamma, rho)

    grad_matrix = np.empty_like(inverses)  # Twice the gradient in M's entries
    grad_pseudo = np.empty_like(gamma)
    for part in range(parts):
        for k in range(count):
            w, r, g = load(weighted, k, part), load(rho, k, part), load(gamma, k, part)
            row = entry(k, 0)
            for j in range(k):
                both = w * load(weighted, j, part) + load(inverses, row + j, part)
                both -= r * load(gamma, j, part) + g * load(rho, j, part)
                store(grad_matrix, row + j, part, 2.0 * both)
            store(grad_matrix, row + k, part, w * w + load(inverses, row + k, part) - 2.0 * r * g)
            store(grad_pseudo, k, part, r - w)
            store(gradient, k, part, load(scales, terms, part) * (g - r))
            add(grad_scales, terms, part, 0.0 - r * load(at, k, part))
            for term in range(terms):
                add(grad_scales, term, part, 0.0 - r * load(transformed.drawn[term], k, part))
    through_matrix = np.zeros((len(subspace.by_term), fields), at.dtype)
    add_product(subspace.by_term, grad_matrix, through_matrix)
    for part in range(parts):
        for term in range(terms + 1):
            add(
                grad_scales, term, part, load(scales, term, part) * load(through_matrix, term, part)
            )

    shift = grad_gamma
    for run in range(len(subspace.runs)):
        term, start, stop = subspace.runs[run, 0], subspace.runs[run, 1], subspace.runs[run, 2]
        for part in range(parts):
            scale = load(scales, term, part)
            for k in range(count):
                store(shift, k, part, 0.0 - scale * load(rho, k, part))
            for row in range(start, stop):
                store(grad_f, row, part, scale * load(grad_f, row, part) - load(xi, row, part))
        add_product(a[start:stop], shift, grad_f[start:stop])
        for part in range(parts):
            total = load(grad_scales, term, part)
            for row in range(start, stop):
                total += load(grad_f, row, part) * load(subspace.slope, row, part)
            store(grad_scales, term, part, total)
    return grad_scales, grad_pseudo
