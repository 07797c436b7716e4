"""The composition's log posterior and its gradient.

    a plot's stems ~ Multinomial, with shares p ∝ exposure · exp(α + Σ_r c_r f_r)

The intercepts are α = offset + Vβ, on axes V that make the plots' information about β standard and
the walk's precision diagonal, q/τ². With s = τ/√(τ² + q), β = s²β̂ + s·x, as in
`reparameterisation.py`.

Most stems are tallied again at a plot's next visit. So its visits together count as one tally,
and each change in its shares is a further, normal observation of the change in its fields.

The fields and the shares are in single precision. α, and every sum over the plots, are in double.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import add, load, parts_of, store
from standtable.kernels.small_matrices import add_scaled, dot
from standtable.kernels.vectors import exp, log
from standtable.models.totals_first.inference.field_sums import (
    FieldSums,
    centre,
    centre_adjoint,
    sum_terms,
    sum_terms_adjoint,
)
from standtable.models.totals_first.inference.nuggets import (
    Nuggets,
    add_nuggets,
    add_nuggets_adjoint,
)
from standtable.models.totals_first.inference.reparameterisation import (
    Subspace,
    transform,
    transform_adjoint,
)
from standtable.models.totals_first.model.turnover import Changes


class Tallies(NamedTuple):
    """A kind of stem is a group and a class, and a row is a field that is no padding."""

    counts: NDArray  # (kind, plot), over the plot's number of visits
    log_exposure: NDArray
    stems: NDArray  # (plot): the sum of its counts
    loadings: NDArray  # c (row, kind), padded with rows of 0
    block: NDArray[np.int64]  # (row)
    changes: Changes  # With its last axes padded


class Surrogate(NamedTuple):
    pseudo: NDArray  # ŷ
    noise: NDArray  # ω without the nugget,
    nugget_share: NDArray  # and how much of the nugget's variance joins ω²
    level_sd: NDArray[np.float64]  # The nuggets' level, over its coordinate
    offset: NDArray[np.float64]
    axes: NDArray[np.float64]  # V
    stiffness: NDArray[np.float64]  # q
    centre: NDArray[np.float64]  # β̂
    fixed: NDArray[np.float64]  # The fixed part of α's prior precision, on β
    scale_priors: NDArray[np.float64]  # The size of each half-normal scale, and last of τ


class Intermediates(NamedTuple):
    coefficients: NDArray  # Of the terms but the nuggets
    z: NDArray  # The nuggets, over their scales
    smooth: NDArray  # Those terms' centred sum, and the mean that was taken from it
    smooth_mean: NDArray
    nugget_mean: NDArray
    f: NDArray
    alpha: NDArray[np.float64]
    shares: NDArray  # (kind, plot)
    grad_f: NDArray  # The log likelihood's gradient in f,
    grad_alpha: NDArray[np.float64]  # and in α


@kernel
def log_posterior(
    terms: FieldSums,
    subspace: Subspace,
    nuggets: Nuggets,
    tallies: Tallies,
    surrogate: Surrogate,
    position: NDArray,
) -> tuple[float, NDArray, Intermediates]:
    """A position is the scales (term, block), τ, α's coordinates, the nuggets' level, and then e
    above ξ above the nuggets' ξ."""
    (fields, kinds), rows, block = tallies.loadings.shape, len(tallies.block), tallies.block
    directions, nugget_terms, blocks = len(surrogate.pseudo), len(nuggets.factors), block[-1] + 1
    smooth_end = directions + len(terms.term)
    leading = len(position) - (smooth_end + len(nuggets.information)) * fields
    level_at, walk_at = leading - rows, leading - rows - kinds - 1
    count, gradient = walk_at // blocks - nugget_terms, np.zeros_like(position)
    rest, grad_rest = position[leading:].reshape(-1, fields), gradient[leading:].reshape(-1, fields)
    # The other terms' scales, ω, the nuggets' scales, and their level
    spread = np.zeros((count + nugget_terms + 2, fields), position.dtype)
    scales, nugget_scales, level = spread[: count + 1], spread[count + 1 : -1], spread[-1:]
    for row in range(rows):
        for term in range(count + nugget_terms):
            at = term * blocks + block[row]
            spread[term + (term >= count), row] = surrogate.scale_priors[at] * position[at]
        level[0, row] = surrogate.level_sd[row] * position[level_at + row]
    for row in range(fields):
        scatter = surrogate.nugget_share[row] * nugget_scales[0, row] ** 2
        scales[count, row] = np.sqrt(surrogate.noise[row] ** 2 + scatter)

    coefficients, log_density, transformed = transform(subspace, scales, surrogate.pseudo, rest)
    smooth, smooth_mean = sum_terms(terms, coefficients)
    f, mean, parts = np.empty_like(smooth), np.zeros_like(level), parts_of(smooth)
    for plot in range(len(f)):
        for part in range(parts):
            store(f, plot, part, load(smooth, plot, part) - load(level, 0, part))
    nugget_density, added = add_nuggets(nuggets, nugget_scales, rest[smooth_end:], f)
    centre(terms, f, mean)
    alpha, beta = _intercepts(surrogate, position[walk_at:level_at])
    shares = np.dot(tallies.loadings.T, f.T)
    grad_logits, grad_alpha = np.empty_like(shares), np.empty(kinds)
    log_density += nugget_density + log_likelihood(tallies, alpha, shares, grad_logits, grad_alpha)

    grad_f = np.dot(grad_logits.T, tallies.loadings.T)
    log_density += add_changes(tallies.changes, f, grad_f)
    grad_g, sums = centre_adjoint(terms, grad_f), np.zeros_like(level)
    grad_nugget_scales = add_nuggets_adjoint(
        nuggets, nugget_scales, added, grad_g, grad_rest[smooth_end:]
    )
    for plot in range(len(f)):
        for part in range(parts):
            add(sums, 0, part, load(grad_g, plot, part))
    sum_terms_adjoint(terms, grad_g, grad_rest[directions:smooth_end])
    grad_scales = transform_adjoint(subspace, scales, rest, transformed, grad_rest)[0]
    log_density += _intercepts_adjoint(
        surrogate, position[walk_at:level_at], beta, grad_alpha, gradient[walk_at:level_at]
    )
    for row in range(rows):
        through_noise = surrogate.nugget_share[row] * nugget_scales[0, row] / scales[count, row]
        grad_nugget_scales[0, row] += grad_scales[count, row] * through_noise
        for term in range(count + nugget_terms):
            own_scale = (
                grad_scales[term, row] if term < count else grad_nugget_scales[term - count, row]
            )
            gradient[term * blocks + block[row]] += own_scale
        gradient[level_at + row] = -surrogate.level_sd[row] * sums[0, row]
        mean[0, row] += level[0, row]
    for at in range(walk_at + 1):
        log_density -= 0.5 * position[at] ** 2
        gradient[at] = surrogate.scale_priors[at] * gradient[at] - position[at]
    return (
        log_density,
        gradient,
        Intermediates(
            coefficients[:, :rows],
            added.z[:, :rows],
            smooth[:, :rows],
            smooth_mean[:rows],
            mean[0, :rows],
            f[:, :rows],
            alpha,
            shares,
            grad_f[:, :rows],
            grad_alpha,
        ),
    )


@inner_kernel
def _intercepts(surrogate: Surrogate, at: NDArray) -> tuple[NDArray, NDArray]:
    """α and β, from τ's coordinate and then x."""
    walk, kinds = surrogate.scale_priors[-1] * at[0], len(at) - 1
    alpha, beta = np.empty(kinds), np.empty(kinds)
    for k, stiffness in enumerate(surrogate.stiffness):
        s = walk / np.sqrt(walk**2 + stiffness) if stiffness else 1.0
        beta[k] = s * (s * surrogate.centre[k] + at[1 + k])
    for k in range(kinds):
        alpha[k] = surrogate.offset[k] + dot(surrogate.axes[k], beta)
    return alpha, beta


@inner_kernel
def _intercepts_adjoint(
    surrogate: Surrogate, at: NDArray, beta: NDArray, grad_alpha: NDArray, gradient: NDArray
) -> float:
    """α's log prior, with the Jacobian. Fills the whole density's `gradient` in τ and x."""
    walk, grad_beta, log_density, grad_walk = (
        surrogate.scale_priors[-1] * at[0],
        np.zeros(len(beta)),
        0.0,
        0.0,
    )
    for kind in range(len(beta)):
        add_scaled(grad_beta, grad_alpha[kind], surrogate.axes[kind])
    for k, stiffness in enumerate(surrogate.stiffness):
        held = dot(surrogate.fixed[k], beta)
        log_density -= 0.5 * beta[k] * held
        gradient[1 + k] = propagated = grad_beta[k] - held
        if stiffness:
            variance, best = walk**2 + stiffness, surrogate.centre[k]
            s, share = walk / np.sqrt(variance), stiffness / variance
            step = s * best + at[1 + k]
            log_density -= 0.5 * (share * step**2 + np.log(variance))
            gradient[1 + k] = propagated * s - share * step
            grad_s = propagated * (step + s * best) - share * step * best
            grad_walk += (
                grad_s * share / np.sqrt(variance) + (share * step**2 - 1) * walk / variance
            )
    gradient[0] = grad_walk
    return log_density


@kernel
def log_likelihood(
    tallies: Tallies, alpha: NDArray, shares: NDArray, grad_logits: NDArray, grad_alpha: NDArray
) -> float:
    """Turns `shares` (kind, plot) from Σ c f into p, and fills the gradients in them and in α."""
    kinds, plots = shares.shape
    largest, sums, total = (
        np.full(plots, -np.inf, grad_logits.dtype),
        np.zeros(plots, grad_logits.dtype),
        0.0,
    )
    for kind in range(kinds):
        logits, offsets = shares[kind], tallies.log_exposure[kind]
        level = grad_logits.dtype.type(alpha[kind])
        for plot in range(plots):
            logit = logits[plot] = logits[plot] + level + offsets[plot]
            largest[plot] = logit if logit > largest[plot] else largest[plot]
    for kind in range(kinds):
        logits = shares[kind]
        for plot in range(plots):
            logits[plot] -= largest[plot]
    flat, counts = shares.reshape(-1), tallies.counts.reshape(-1)
    for i in range(len(flat)):
        total += counts[i] * flat[i]
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    for kind in range(kinds):
        own = shares[kind]
        for plot in range(plots):
            sums[plot] += own[plot]
    for plot in range(plots):
        total -= tallies.stems[plot] * log(np.float64(sums[plot]))
        sums[plot] = 1 / sums[plot]
    for kind in range(kinds):
        own, counts, propagated = shares[kind], tallies.counts[kind], grad_logits[kind]
        for plot in range(plots):
            own[plot] *= sums[plot]
            propagated[plot] = counts[plot] - tallies.stems[plot] * own[plot]
    for kind in range(kinds):
        propagated, summed = grad_logits[kind], 0.0
        for plot in range(plots):
            summed += propagated[plot]
        grad_alpha[kind] = summed
    return total


@kernel
def add_changes(changes: Changes, f: NDArray, grad_f: NDArray) -> float:
    """The log likelihood of the changes between visits. Adds its gradient to `grad_f`."""
    change, halfway = np.empty_like(changes.slopes), np.empty_like(changes.slopes)
    for pair in range(len(change)):
        first, second = changes.pairs[pair, 0], changes.pairs[pair, 1]
        precision = changes.precisions[pair]
        for part in range(parts_of(f)):
            store(change, pair, part, load(f, second, part) - load(f, first, part))
        for part in range(parts_of(f)):
            slope = load(changes.slopes, pair, part)
            for row in range(len(precision)):
                slope -= change[pair, row] * load(precision, row, part)
            add(grad_f, second, part, slope)
            add(grad_f, first, part, 0.0 - slope)
            store(halfway, pair, part, slope + load(changes.slopes, pair, part))
    total, changed, slopes = 0.0, change.reshape(-1), halfway.reshape(-1)
    for i in range(len(changed)):
        total += np.float64(changed[i]) * slopes[i]
    return total / 2
