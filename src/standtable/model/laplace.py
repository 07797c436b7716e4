"""The normal approximation to β's posterior that whitens it and decouples it from the fields."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve_banded, cholesky_banded

from standtable.model.coordinates import Decoupling
from standtable.model.parts import FLAT, RANDOM_WALK, Parts

_NEWTON_STEPS = 30


def free_beta(parts: Parts) -> NDArray[np.bool_]:
    """Which entries of β (q, m + 1, p) are parameters, and not padding."""
    (q, m, _), prior = parts.data.counts.shape, parts.beta_prior
    free = np.zeros((q, m + 1, parts.data.x.shape[1]), bool)
    for group, width in enumerate(prior.widths):
        free[group, 0 if prior.kind == RANDOM_WALK else 1 :, :width] = True
    return free


def decouple(
    parts: Parts, centre: NDArray, information: NDArray, precisions: NDArray
) -> Decoupling:
    """From typical values of β, of the weights W (q, m, n), and of each Σ_η⁻¹."""
    factor, blocks = _factorise(parts, information, precisions)
    band = factor.T.copy()
    band[:, 0] = 1 / band[:, 0]
    return Decoupling(centre.ravel().copy(), band, information.copy(), np.linalg.inv(blocks[:, 1:]))


def nonspatial_fit(parts: Parts) -> Decoupling:
    """The Poisson regression's mode under a moderate Σ_η, by damped Newton steps."""
    data, prior, free = parts.data, parts.beta_prior, free_beta(parts)
    p = free.shape[2]
    precision = {RANDOM_WALK: 20.0, FLAT: 0.0}.get(prior.kind, 0.2) * np.eye(p)
    precisions = np.tile(precision, (len(prior.block_widths), 1, 1))
    beta = np.zeros(free.shape)
    beta[:, 1:, 0] = np.log((data.counts.sum(axis=2) + 0.5) / data.exposure.sum(axis=2))
    beta[:, 0] = beta[:, 1] * free[:, 0]
    for _ in range(_NEWTON_STEPS):
        mean = data.exposure * np.exp(beta[:, 1:] @ data.x)
        slope = np.zeros(free.shape)
        slope[:, 1:] = (data.counts - mean) @ data.x.swapaxes(1, 2)
        if prior.kind == RANDOM_WALK:
            pull = np.diff(beta, axis=1) @ precision
            slope[:, :-1] += pull
        else:
            pull = beta[:, 1:] @ precision
        slope[:, 1:] -= pull
        factor = _factorise(parts, mean, precisions)[0]
        step = cho_solve_banded((factor, True), (slope * free).ravel()).reshape(free.shape)
        largest = np.abs(step[:, 1:] @ data.x).max()
        beta += step / max(1, largest / 2)
        if largest < 1e-3:
            break
    return decouple(parts, beta, mean, precisions)


def _factorise(parts: Parts, information: NDArray, precisions: NDArray) -> tuple[NDArray, NDArray]:
    """X'WX + prior precision is block tridiagonal. Its banded factor, and its diagonal blocks."""
    x, prior, free = parts.data.x, parts.beta_prior, free_beta(parts)
    q, slots, p = free.shape
    columns = np.zeros((q, slots, 2 * p, p))  # each diagonal block, and the block below it
    blocks, step_precision = columns[:, :, :p], precisions[prior.block]
    for group, j in np.ndindex(q, slots - 1):
        blocks[group, j + 1] = (x[group] * information[group, j]) @ x[group].T
    blocks[:, 1:] += step_precision + 1e-6 * np.eye(p)
    if prior.kind == RANDOM_WALK:
        blocks[:, :-1] += step_precision
        blocks[:, 0] += np.eye(p) / prior.first_variance
        columns[:, :-1, p:] = -step_precision
    columns *= free[:, :, None, :] * np.tile(free, 2)[..., None]
    blocks += np.eye(p) * ~free[:, :, None, :]
    band = np.zeros((2 * p, q, slots, p))
    for column in range(p):
        band[: 2 * p - column, :, :, column] = np.moveaxis(columns[:, :, column:, column], 2, 0)
    return cholesky_banded(band.reshape(2 * p, -1), lower=True), blocks
