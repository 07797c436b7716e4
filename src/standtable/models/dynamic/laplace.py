"""The normal approximation to β's posterior that whitens it and decouples it from the fields."""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.kernels.small_matrices import (
    factorise_banded,
    solve_banded,
    solve_banded_transposed,
)
from standtable.models.dynamic.arrays import FLAT, RANDOM_WALK, BetaPrior, ModelArrays
from standtable.models.dynamic.coordinates import Decoupling

_NEWTON_STEPS = 30


def free_beta(arrays: ModelArrays) -> NDArray[np.bool_]:
    """Which entries of β (q, m + 1, p) are parameters, and not padding."""
    (q, m, _), prior = arrays.data.counts.shape, arrays.beta_prior
    free = np.zeros((q, m + 1, arrays.data.x.shape[1]), bool)
    for group, width in enumerate(prior.widths):
        free[group, 0 if prior.kind == RANDOM_WALK else 1 :, :width] = True
    return free


@kernel
def curvatures(x: NDArray, information: NDArray) -> NDArray:
    """X'WX (q, m, p, p), from the weights W (q, m, n)."""
    (q, m, n), p = information.shape, x.shape[1]
    blocks = np.empty((q, m, p, p))
    for group in range(q):
        for j in range(m):
            for a in range(p):
                for b in range(a + 1):
                    total = 0.0
                    for plot in range(n):
                        total += x[group, a, plot] * x[group, b, plot] * information[group, j, plot]
                    blocks[group, j, a, b] = blocks[group, j, b, a] = total
    return blocks


@kernel
def precision_factor(prior: BetaPrior, curvature: NDArray, precisions: NDArray) -> NDArray:
    """The banded factor of X'WX plus β's prior precision, given each Σ_η⁻¹. Padding gets a 1."""
    q, m, p, _ = curvature.shape
    band = np.zeros((q, m + 1, p, 2 * p))
    for group, width in enumerate(prior.widths):
        for a in range(p):
            walks = prior.kind == RANDOM_WALK and a < width
            band[group, 0, a, 0] = 1 / prior.first_variance if walks else 1.0
            for j in range(m):
                band[group, j + 1, a, 0] = 0.0 if a < width else 1.0
                for b in range(width if a < width else 0):
                    step = precisions[prior.block[group, j], a, b]
                    if b >= a:
                        band[group, j + 1, a, b - a] += curvature[group, j, a, b] + step
                    if walks:
                        band[group, j, a, p + b - a] = -step
                        if b >= a:
                            band[group, j, a, b - a] += step
    factorise_banded(band.reshape(-1, 2 * p))
    return band.reshape(-1, 2 * p)


def decouple(
    arrays: ModelArrays, centre: NDArray, information: NDArray, precisions: NDArray
) -> Decoupling:
    """From typical values of β, of the weights W (q, m, n), and of each Σ_η⁻¹."""
    prior, curvature = arrays.beta_prior, curvatures(arrays.data.x, information)
    own_class = curvature + precisions[prior.block] + 1e-9 * np.eye(curvature.shape[3])
    if prior.kind == RANDOM_WALK:
        own_class[:, :-1] += precisions[prior.block[:, 1:]]
    band = precision_factor(prior, curvature, precisions)
    return Decoupling(centre.ravel().copy(), band, information.copy(), np.linalg.inv(own_class))


def nonspatial_fit(arrays: ModelArrays) -> Decoupling:
    """The Poisson regression's mode under a moderate Σ_η, by damped Newton steps."""
    data, prior, free = arrays.data, arrays.beta_prior, free_beta(arrays)
    p = free.shape[2]
    precision = {RANDOM_WALK: 20.0, FLAT: 0.0}.get(prior.kind, 0.2) * np.eye(p)
    precisions = np.tile(precision, (len(prior.block_widths), 1, 1))
    beta = np.zeros(free.shape)
    beta[:, 1:, 0] = np.log((data.counts.sum(axis=2) + 0.5) / data.exposure.sum(axis=2))
    beta[:, 0] = beta[:, 1] * free[:, 0]
    for _ in range(_NEWTON_STEPS):
        mean = data.exposure * np.exp(beta[:, 1:] @ data.x)
        gradient = np.zeros(free.shape)
        gradient[:, 1:] = (data.counts - mean) @ data.x.swapaxes(1, 2)
        if prior.kind == RANDOM_WALK:
            pull = np.diff(beta, axis=1) @ precision
            gradient[:, :-1] += pull
        else:
            pull = beta[:, 1:] @ precision
        gradient[:, 1:] -= pull
        band, step = precision_factor(prior, curvatures(data.x, mean), precisions), gradient * free
        solve_banded(band, step.ravel())
        solve_banded_transposed(band, step.ravel())
        largest = np.abs(step[:, 1:] @ data.x).max()
        beta += step / max(1, largest / 2)
        if largest < 1e-3:
            break
    return decouple(arrays, beta, mean, precisions)
