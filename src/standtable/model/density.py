"""The log posterior of the paper's equation (2) and its gradient, at a position."""

import numpy as np
from numpy.typing import NDArray

from standtable.files.compiling import inner_kernel, kernel
from standtable.model.coordinates import (
    LOADING_UNIT,
    Decoupling,
    Position,
    complete,
    decay_at,
    plot_effect_variance,
    split,
)
from standtable.model.likelihood import log_likelihood, to_score
from standtable.model.parts import FREE, Parameters, Parts
from standtable.model.priors import beta_log_prior, loading_log_prior
from standtable.model.recursion import at_plots, colour, evaluate_basis, pull_back
from standtable.model.small_matrices import (
    add_scaled,
    copy_into,
    dot,
    solve_banded,
    solve_banded_transposed,
)


@kernel
def log_density(
    parts: Parts,
    decoupling: Decoupling,
    dispersion: NDArray,
    position: NDArray,
    gradient: NDArray,
    with_value: bool,
) -> float:
    """Fill `gradient`. The value, up to a constant, is right only `with_value`."""
    data, process = parts.data, parts.process
    at, slope = split(parts, position), split(parts, gradient)
    decay = decay_at(parts, at.decay_logit)
    basis = v = sd = step_slope = at.z
    if len(decay):
        basis, basis_slopes = evaluate_basis(process, decay)
        v, sd, step_slope = colour(process, basis, basis_slopes, at.z)
    fields = at_plots(process, v, len(decay))
    parameters, score = complete(parts, decoupling, at, decay, fields, dispersion)

    total = 0.0
    for group in range(len(score)):
        counts, exposure = data.counts[group].reshape(-1), data.exposure[group].reshape(-1)
        clumping, log_rate = data.reference_area / dispersion[group], score[group].reshape(-1)
        if with_value:
            total += log_likelihood(counts, exposure, clumping, log_rate)
        to_score(counts, exposure, clumping, log_rate)
    total += _through_beta(parts, decoupling, parameters.beta, score, slope.b)
    if parts.plot_effect_scale:
        total += _through_plot_effects(parts, at, score, slope)
    if len(decay):
        steps = np.zeros(v.shape)
        total += _through_loadings(parts, parameters, at, score, slope, steps)
        pull_back(process, basis, steps)
        total += _through_recursion(parts, decay, at, steps, sd, step_slope, slope)
    return total


@inner_kernel
def _through_beta(
    parts: Parts, decoupling: Decoupling, beta: NDArray, score: NDArray, b_slope: NDArray
) -> float:
    """β's prior, and the slope in b. `score` goes in as the slope in log λ, and comes out as the
    slope in each class's increment u, which reaches all the later classes, and β through w."""
    x, (q, m, n) = parts.data.x, score.shape
    beta_slope = np.zeros(beta.shape)
    for group in range(q):
        np.dot(score[group], x[group].T, beta_slope[group, 1:])
    total = beta_log_prior(parts.beta_prior, beta, beta_slope)
    solve_banded(decoupling.band, beta_slope.reshape(-1))
    copy_into(b_slope, beta_slope.reshape(-1))
    if parts.fields_per_class or parts.plot_effect_scale:
        solve_banded_transposed(decoupling.band, beta_slope.reshape(-1))
        for group in range(q):
            shift = np.dot(beta_slope[group, 1:], x[group])
            for j in range(m - 1, -1, -1):
                own, information = score[group, j], decoupling.information[group, j]
                for plot in range(n):
                    own[plot] -= information[plot] * shift[j, plot]
                if j < m - 1:
                    add_scaled(own, 1.0, score[group, j + 1])
    return total


@inner_kernel
def _through_plot_effects(parts: Parts, at: Position, score: NDArray, slope: Position) -> float:
    total = 0.0
    for group, log_cv in enumerate(at.log_cv):
        cv = np.exp(log_cv)
        # Half-normal, with the Jacobian of the logarithm.
        total += log_cv - 0.5 * (cv / parts.plot_effect_scale) ** 2
        slope.log_cv[group] = 1 - (cv / parts.plot_effect_scale) ** 2
        for plot, patches in enumerate(parts.data.patches):
            sd, own = np.sqrt(plot_effect_variance(cv, patches)), at.scores[group, plot]
            total -= 0.5 * own * own
            slope.scores[group, plot] = sd * score[group, 0, plot] - own
            slope.log_cv[group] += (
                score[group, 0, plot] * (own / sd - 1) * cv**2 / (patches + cv**2)
            )
    return total


@inner_kernel
def _through_loadings(
    parts: Parts,
    parameters: Parameters,
    at: Position,
    score: NDArray,
    slope: Position,
    out: NDArray,
) -> float:
    """A's prior and the slope in e. `out` (site, lane) gets the slope in v."""
    m, q, r = at.e.shape
    triangular = parts.loading_prior.kind != FREE
    field_slope = np.zeros(parameters.fields.shape)
    total = 0.0
    for j in range(m):
        loadings, e_slope = parameters.loadings[j], slope.e[j]
        for group in range(q):
            for k in range(r):
                e_slope[group, k] = 0.0
                if k <= group or not triangular:
                    e_slope[group, k] = dot(score[group, j], parameters.fields[j * r + k])
                    add_scaled(field_slope[j * r + k], loadings[group, k], score[group, j])
        total += loading_log_prior(parts.loading_prior, loadings, e_slope)
        for group in range(q):
            for k in range(r):
                e_slope[group, k] *= LOADING_UNIT
            if triangular:
                jacobian = 1 / (1 + np.exp(-at.e[j, group, group]))
                total += np.log(jacobian)
                e_slope[group, group] = e_slope[group, group] * jacobian + 1 - jacobian
    for plot, site in enumerate(parts.process.plot_site):
        for field in range(m * r):
            out[site, field] += field_slope[field, plot]
    return total


@inner_kernel
def _through_recursion(
    parts: Parts,
    decay: NDArray,
    at: Position,
    steps: NDArray,
    sd: NDArray,
    step_slope: NDArray,
    slope: Position,
) -> float:
    """The priors of z and φ, and the slopes in them."""
    z, z_slope = at.z.reshape(-1), slope.z.reshape(-1)
    flat_steps, flat_sd = steps.reshape(-1), sd.reshape(-1)
    total = 0.0
    for i in range(len(z)):
        total -= 0.5 * z[i] * z[i]
        z_slope[i] = flat_steps[i] * flat_sd[i] - z[i]
    log_decay_slope = np.zeros(steps.shape[1])
    for site in range(len(steps)):
        for lane in range(steps.shape[1]):
            log_decay_slope[lane] += steps[site, lane] * step_slope[site, lane]
    width = parts.process.highest_decay - parts.process.lowest_decay
    for field, logit in enumerate(at.decay_logit):
        # φ is uniform, so its density here is the Jacobian of the logit.
        share = 1 / (1 + np.exp(-logit))
        total += np.log(share * (1 - share))
        through_field = log_decay_slope[field] * width * share * (1 - share) / decay[field]
        slope.decay_logit[field] = through_field + 1 - 2 * share
    return total
