"""The unconstrained coordinates that Hamiltonian moves work in, to and from the parameters.

A position is, in this order: z (site, field); b (q, m + 1, p); e (m, q, r); the logit of φ within
its prior; and with a plot effect, log c (q) and the effects' standard scores (q, n). Entries that
stand for nothing (β's padding, A's upper triangle) stay 0.

β = centre + L⁻ᵀ(b − L⁻¹X'Ww), where LL' is β's approximate precision given w. So b is about
standard normal whatever the fields are, and β does not trade off against them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import bare_kernel, inner_kernel, kernel
from standtable.kernels.small_matrices import (
    add_banded_transposed,
    add_scaled,
    copy_into,
    solve_banded,
    solve_banded_transposed,
)
from standtable.models.dynamic.arrays import FREE, LoadingPrior, ModelArrays, Parameters
from standtable.models.dynamic.process import Process
from standtable.models.dynamic.recursion import colour

# A's diagonal is this times softplus(e): a logarithm below it, and linear above.
LOADING_UNIT = 0.1


class Decoupling(NamedTuple):
    centre: NDArray[np.float64]  # β, flattened
    band: NDArray[np.float64]  # L, as `solve_banded` takes it
    information: NDArray[np.float64]  # W (q, m, n)
    own_class: NDArray[np.float64]  # (q, m, p, p): the inverse of each diagonal block of LL'


class Position(NamedTuple):
    """Views into a position, or into a gradient."""

    z: NDArray[np.float64]
    b: NDArray[np.float64]
    e: NDArray[np.float64]
    decay_logit: NDArray[np.float64]
    log_cv: NDArray[np.float64]
    scores: NDArray[np.float64]


@kernel
def position_size(arrays: ModelArrays) -> int:
    (q, m, n), r = arrays.data.counts.shape, arrays.fields_per_class
    size = len(arrays.process.site_plot) * m * r + q * (m + 1) * arrays.data.x.shape[1]
    return size + m * (q + 1) * r + (q * (n + 1) if arrays.plot_effect_scale else 0)


@kernel
def split(arrays: ModelArrays, vector: NDArray) -> Position:
    """z takes all that the rest leave, so it may be padded."""
    (q, m, n), r = arrays.data.counts.shape, arrays.fields_per_class
    sites, effects = len(arrays.process.site_plot), q if arrays.plot_effect_scale else 0
    cv = len(vector) - effects * (n + 1)
    logit = cv - m * r
    e = logit - m * q * r
    b = e - q * (m + 1) * arrays.data.x.shape[1]
    return Position(
        vector[:b].reshape(sites, b // max(sites, 1)),
        vector[b:e],
        vector[e:logit].reshape(m, q, r),
        vector[logit:cv],
        vector[cv : cv + effects],
        vector[cv + effects :].reshape(effects, n),
    )


@inner_kernel
def random_effects(parameters: Parameters) -> NDArray:
    """w (q, m, n), with any plot effect added."""
    loadings, fields = parameters.loadings, parameters.fields
    (m, q, r), n = loadings.shape, fields.shape[1]
    effects = np.zeros((q, m, n))
    for group in range(q):
        if len(parameters.plot_effect):
            copy_into(effects[group, 0], parameters.plot_effect[group])
        for j in range(m if r or len(parameters.plot_effect) else 0):
            if j:
                copy_into(effects[group, j], effects[group, j - 1])
            for k in range(r):
                if loadings[j, group, k]:
                    add_scaled(effects[group, j], loadings[j, group, k], fields[j * r + k])
    return effects


@inner_kernel
def add_regression(x: NDArray, beta: NDArray, effects: NDArray) -> None:
    """Turn w into log λ."""
    for group in range(len(x)):
        add_scaled(effects[group].reshape(-1), 1.0, np.dot(beta[group, 1:], x[group]).reshape(-1))


@inner_kernel
def _absorbed(arrays: ModelArrays, decoupling: Decoupling, effects: NDArray) -> NDArray:
    """L⁻¹X'Ww: the part of b that is taken up by the effects."""
    x, (q, m, n) = arrays.data.x, effects.shape
    absorbed = np.zeros((q, m + 1, x.shape[1]))
    if arrays.fields_per_class or arrays.plot_effect_scale:
        weighted = np.empty((m, n))
        for group in range(q):
            for j in range(m):
                for plot in range(n):
                    weighted[j, plot] = (
                        decoupling.information[group, j, plot] * effects[group, j, plot]
                    )
            np.dot(weighted, x[group].T, absorbed[group, 1:])
        solve_banded(decoupling.band, absorbed.reshape(-1))
    return absorbed.reshape(-1)


@bare_kernel
def fill_decay(process: Process, logits: NDArray, decay: NDArray) -> None:
    lowest, highest = process.lowest_decay, process.highest_decay
    for field in range(len(logits)):
        decay[field] = lowest + (highest - lowest) / (1 + np.exp(-logits[field]))


@bare_kernel
def fill_loadings(prior: LoadingPrior, e: NDArray, loadings: NDArray) -> None:
    m, q, r = e.shape
    for j in range(m):
        for group in range(q):
            for k in range(r):
                own = e[j, group, k]
                if k == group and prior.kind != FREE:
                    loadings[j, group, k] = LOADING_UNIT * (
                        max(own, 0.0) + np.log1p(np.exp(-abs(own)))
                    )
                else:
                    loadings[j, group, k] = LOADING_UNIT * own


@bare_kernel
def plot_effect_variance(cv: float, patches: float) -> float:
    return np.log1p(cv * cv / patches)


@kernel
def to_parameters(
    arrays: ModelArrays, decoupling: Decoupling, position: NDArray, dispersion: NDArray
) -> tuple[Parameters, NDArray]:
    """The parameters, and log λ (q, m, n)."""
    at, (q, m, n) = split(arrays, position), arrays.data.counts.shape
    decay, loadings, fields = np.empty(len(at.decay_logit)), np.empty(at.e.shape), np.empty((0, n))
    fill_decay(arrays.process, at.decay_logit, decay)
    fill_loadings(arrays.loading_prior, at.e, loadings)
    if len(decay):
        fields = colour(arrays.process, decay, at.z)
    cv, plot_effect = np.empty(len(at.log_cv)), np.empty(at.scores.shape)
    for group in range(len(cv)):
        cv[group] = np.exp(at.log_cv[group])
        for plot, patches in enumerate(arrays.data.patches):
            variance = plot_effect_variance(cv[group], patches)
            plot_effect[group, plot] = np.sqrt(variance) * at.scores[group, plot] - variance / 2
    beta = at.b.copy()
    shaped = beta.reshape(q, m + 1, arrays.data.x.shape[1])
    parameters = Parameters(shaped, loadings, decay, fields, cv, plot_effect, dispersion)
    log_rate = random_effects(parameters)
    add_scaled(beta, -1.0, _absorbed(arrays, decoupling, log_rate))
    solve_banded_transposed(decoupling.band, beta)
    add_scaled(beta, 1.0, decoupling.centre)
    add_regression(arrays.data.x, shaped, log_rate)
    return parameters, log_rate


@kernel
def to_position(
    arrays: ModelArrays, decoupling: Decoupling, parameters: Parameters, z: NDArray
) -> NDArray:
    """The inverse of `to_parameters`. `z` (field, site) is the whitened fields."""
    position = np.zeros(position_size(arrays))
    at, process = split(arrays, position), arrays.process
    for field, decay in enumerate(parameters.decay):
        at.decay_logit[field] = np.log(
            (decay - process.lowest_decay) / (process.highest_decay - decay)
        )
    for site in range(z.shape[1]):
        for field in range(len(z)):
            at.z[site, field] = z[field, site]
    m, q, r = at.e.shape
    for j in range(m):
        for group in range(q):
            for k in range(r):
                e = parameters.loadings[j, group, k] / LOADING_UNIT
                if k == group and arrays.loading_prior.kind != FREE:
                    e += np.log(-np.expm1(-e))
                at.e[j, group, k] = e
    for group, cv in enumerate(parameters.plot_effect_cv):
        at.log_cv[group] = np.log(cv)
        for plot, patches in enumerate(arrays.data.patches):
            variance = plot_effect_variance(cv, patches)
            centred = parameters.plot_effect[group, plot] + variance / 2
            at.scores[group, plot] = centred / np.sqrt(variance)
    offset = parameters.beta.reshape(-1).copy()
    add_scaled(offset, -1.0, decoupling.centre)
    copy_into(at.b, _absorbed(arrays, decoupling, random_effects(parameters)))
    add_banded_transposed(at.b, decoupling.band, offset)
    return position
