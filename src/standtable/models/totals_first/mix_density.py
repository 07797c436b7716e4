"""The mix's log posterior and its gradient.

    a plot's stems ~ Multinomial, with shares p ∝ exposure · exp(α + Σ_r c_r f_r)

The intercepts are α = offset + Vβ, on axes V that make the plots' information about β standard and
the walk's precision diagonal, q/τ². With s = τ/√(τ² + q), β = s²β̂ + s·x, as in `transport.py`.

Most stems are tallied again at a plot's next visit. So its visits together count as one tally,
and each change in its shares is a further, normal observation, with the scatter that changes have.

The fields and the shares are in single precision. α, and every sum over the plots, are in double.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import add, load, parts_of, store
from standtable.kernels.small_matrices import add_scaled, dot
from standtable.kernels.vectors import exp, log
from standtable.models.totals_first.own_patches import Patches, add_own, add_own_back
from standtable.models.totals_first.terms import Terms, centre, centre_back, pull_back, sum_terms
from standtable.models.totals_first.transport import Pinned, carry, carry_back

# Of the half-normal scales. Where groups never share a plot, a heavier tail lets them run away.
SCALE_PRIOR = 2.0


class Tallies(NamedTuple):
    """A cell is a group and a class."""

    counts: NDArray  # (cell, plot), over the plot's number of visits
    log_exposure: NDArray
    stems: NDArray  # (plot): the sum of its counts
    rows: NDArray  # c (row, cell), padded with rows of 0
    block: NDArray[np.int64]  # (row)
    pairs: NDArray[np.int64]  # (pair, 2): an earlier and a later visit
    pair_weight: NDArray[np.float64]  # (pair)
    change_rows: NDArray  # (row, cell): sums of shares whose changes are standard
    changes: NDArray[np.float64]  # (row, pair): as tallied


class StandIn(NamedTuple):
    pseudo: NDArray  # ŷ
    noise: NDArray  # ω without the patch,
    patch_share: NDArray  # and how much of the patch's variance joins ω²
    level_sd: NDArray[np.float64]  # The patches' level, over its coordinate
    offset: NDArray[np.float64]
    axes: NDArray[np.float64]  # V
    stiffness: NDArray[np.float64]  # q
    centre: NDArray[np.float64]  # β̂
    fixed: NDArray[np.float64]  # The fixed part of α's prior precision, on β


class Found(NamedTuple):
    coefficients: NDArray  # Of the terms but the patches
    z: NDArray  # The patches, over their scales
    smooth: NDArray  # Those terms' centred sum, and the mean that was taken from it
    smooth_mean: NDArray
    patch_mean: NDArray
    f: NDArray
    alpha: NDArray[np.float64]
    shares: NDArray  # (cell, plot)
    pull: NDArray  # The log likelihood's gradient in f,
    alpha_pull: NDArray[np.float64]  # and in α


@kernel
def log_posterior(
    terms: Terms,
    pinned: Pinned,
    patches: Patches,
    tallies: Tallies,
    stand_in: StandIn,
    position: NDArray,
) -> tuple[float, NDArray, Found]:
    """A position is the scales (term, block), τ, α's coordinates, the patches' level, and then e
    above ξ above the patches' ξ."""
    (fields, cells), rows, block = tallies.rows.shape, len(tallies.block), tallies.block
    directions, twins, blocks = len(stand_in.pseudo), len(patches.factors), block[-1] + 1
    smooth_end = directions + len(terms.term)
    leading = len(position) - (smooth_end + len(patches.information)) * fields
    level_at, walk_at = leading - rows, leading - rows - cells - 1
    count, gradient = walk_at // blocks - twins, np.zeros_like(position)
    rest, on_rest = position[leading:].reshape(-1, fields), gradient[leading:].reshape(-1, fields)
    # The other terms' scales, ω, the patches' scales, and their level
    spread = np.zeros((count + twins + 2, fields), position.dtype)
    scales, patch_scales, level = spread[: count + 1], spread[count + 1 : -1], spread[-1:]
    for row in range(rows):
        for term in range(count + twins):
            spread[term + (term >= count), row] = SCALE_PRIOR * position[term * blocks + block[row]]
        level[0, row] = stand_in.level_sd[row] * position[level_at + row]
    for row in range(fields):
        scatter = stand_in.patch_share[row] * patch_scales[0, row] ** 2
        scales[count, row] = np.sqrt(stand_in.noise[row] ** 2 + scatter)

    coefficients, log_density, carried = carry(pinned, scales, stand_in.pseudo, rest)
    smooth, smooth_mean = sum_terms(terms, coefficients)
    f, mean, parts = np.empty_like(smooth), np.zeros_like(level), parts_of(smooth)
    for plot in range(len(f)):
        for part in range(parts):
            store(f, plot, part, load(smooth, plot, part) - load(level, 0, part))
    patch_density, added = add_own(patches, patch_scales, rest[smooth_end:], f)
    centre(terms, f, mean)
    alpha, beta = _intercepts(stand_in, position[walk_at:level_at])
    shares = np.dot(tallies.rows.T, f.T)
    on_logits, alpha_pull = np.empty_like(shares), np.empty(cells)
    log_density += patch_density + log_likelihood(tallies, alpha, shares, on_logits, alpha_pull)

    pull = np.dot(on_logits.T, tallies.rows.T)
    on_g, sums = centre_back(terms, pull), np.zeros_like(level)
    on_patch_scales = add_own_back(patches, patch_scales, added, on_g, on_rest[smooth_end:])
    for plot in range(len(f)):
        for part in range(parts):
            add(sums, 0, part, load(on_g, plot, part))
    pull_back(terms, on_g, on_rest[directions:smooth_end])
    on_scales = carry_back(pinned, scales, rest, carried, on_rest)[0]
    log_density += _intercepts_back(
        stand_in, position[walk_at:level_at], beta, alpha_pull, gradient[walk_at:level_at]
    )
    for row in range(rows):
        through_noise = stand_in.patch_share[row] * patch_scales[0, row] / scales[count, row]
        on_patch_scales[0, row] += on_scales[count, row] * through_noise
        for term in range(count + twins):
            own_scale = on_scales[term, row] if term < count else on_patch_scales[term - count, row]
            gradient[term * blocks + block[row]] += own_scale
        gradient[level_at + row] = -stand_in.level_sd[row] * sums[0, row]
        mean[0, row] += level[0, row]
    for at in range(walk_at + 1):
        log_density -= 0.5 * position[at] ** 2
        gradient[at] = SCALE_PRIOR * gradient[at] - position[at]
    return (
        log_density,
        gradient,
        Found(
            coefficients[:, :rows],
            added.z[:, :rows],
            smooth[:, :rows],
            smooth_mean[:rows],
            mean[0, :rows],
            f[:, :rows],
            alpha,
            shares,
            pull[:, :rows],
            alpha_pull,
        ),
    )


@inner_kernel
def _intercepts(stand_in: StandIn, at: NDArray) -> tuple[NDArray, NDArray]:
    """α and β, from τ's coordinate and then x."""
    walk, cells = SCALE_PRIOR * at[0], len(at) - 1
    alpha, beta = np.empty(cells), np.empty(cells)
    for k, stiffness in enumerate(stand_in.stiffness):
        s = walk / np.sqrt(walk**2 + stiffness) if stiffness else 1.0
        beta[k] = s * (s * stand_in.centre[k] + at[1 + k])
    for k in range(cells):
        alpha[k] = stand_in.offset[k] + dot(stand_in.axes[k], beta)
    return alpha, beta


@inner_kernel
def _intercepts_back(
    stand_in: StandIn, at: NDArray, beta: NDArray, pull: NDArray, gradient: NDArray
) -> float:
    """α's log prior, with the Jacobian. Its gradient and `pull`'s, in τ and x, go to `gradient`."""
    walk, on_beta, log_density, on_walk = SCALE_PRIOR * at[0], np.zeros(len(beta)), 0.0, 0.0
    for cell in range(len(beta)):
        add_scaled(on_beta, pull[cell], stand_in.axes[cell])
    for k, stiffness in enumerate(stand_in.stiffness):
        held = dot(stand_in.fixed[k], beta)
        log_density -= 0.5 * beta[k] * held
        gradient[1 + k] = pulled = on_beta[k] - held
        if stiffness:
            variance, best = walk**2 + stiffness, stand_in.centre[k]
            s, share = walk / np.sqrt(variance), stiffness / variance
            step = s * best + at[1 + k]
            log_density -= 0.5 * (share * step**2 + np.log(variance))
            gradient[1 + k] = pulled * s - share * step
            on_s = pulled * (step + s * best) - share * step * best
            on_walk += on_s * share / np.sqrt(variance) + (share * step**2 - 1) * walk / variance
    gradient[0] = on_walk
    return log_density


@kernel
def log_likelihood(
    tallies: Tallies, alpha: NDArray, shares: NDArray, pull: NDArray, alpha_pull: NDArray
) -> float:
    """Turns `shares` (cell, plot) from Σ c f into p, and fills the gradients in them and in α."""
    cells, plots = shares.shape
    largest, sums, total = np.full(plots, -np.inf, pull.dtype), np.zeros(plots, pull.dtype), 0.0
    for cell in range(cells):
        logits, offsets = shares[cell], tallies.log_exposure[cell]
        level = pull.dtype.type(alpha[cell])
        for plot in range(plots):
            logit = logits[plot] = logits[plot] + level + offsets[plot]
            largest[plot] = logit if logit > largest[plot] else largest[plot]
    for cell in range(cells):
        logits = shares[cell]
        for plot in range(plots):
            logits[plot] -= largest[plot]
    flat, counts = shares.reshape(-1), tallies.counts.reshape(-1)
    for i in range(len(flat)):
        total += counts[i] * flat[i]
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    for cell in range(cells):
        own = shares[cell]
        for plot in range(plots):
            sums[plot] += own[plot]
    for plot in range(plots):
        total -= tallies.stems[plot] * log(np.float64(sums[plot]))
        sums[plot] = 1 / sums[plot]
    for cell in range(cells):
        own, counts, pulled = shares[cell], tallies.counts[cell], pull[cell]
        for plot in range(plots):
            own[plot] *= sums[plot]
            pulled[plot] = counts[plot] - tallies.stems[plot] * own[plot]
    if len(tallies.pairs):
        expected = np.dot(tallies.change_rows, shares)
        on_expected, through_sum = np.zeros_like(expected), np.zeros_like(sums)
        for row in range(len(expected)):
            for pair, weight in enumerate(tallies.pair_weight):
                first, second = tallies.pairs[pair, 0], tallies.pairs[pair, 1]
                missed = tallies.changes[row, pair] - expected[row, second] + expected[row, first]
                total -= 0.5 * weight * missed**2
                on_expected[row, second] += weight * missed
                on_expected[row, first] -= weight * missed
            for plot in range(plots):
                through_sum[plot] += on_expected[row, plot] * expected[row, plot]
        on_shares = np.dot(tallies.change_rows.T, on_expected)
        for cell in range(cells):
            for plot in range(plots):
                pull[cell, plot] += shares[cell, plot] * (on_shares[cell, plot] - through_sum[plot])
    for cell in range(cells):
        pulled, summed = pull[cell], 0.0
        for plot in range(plots):
            summed += pulled[plot]
        alpha_pull[cell] = summed
    return total
