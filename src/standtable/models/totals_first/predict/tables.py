"""From the fields to a patch's stand table, in single precision and for many draws at once.

    λ_ij = N·p_ij,   p ∝ exp(α_ij + crowns_j + Σ_r c_r,ij f_r + θ log b_j)

The tilt θ is such that Σ λ_ij b_ij = G.

Each patch is worked out as an antithetic pair: with its nugget, and with the opposite. Half their
difference is its scatter, which a larger area averages away without moving the mean.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from standtable.kernels.arithmetic import clip
from standtable.kernels.compiling import bare_kernel, kernel
from standtable.kernels.registers import add_product
from standtable.kernels.vectors import exp, log
from standtable.models.totals_first.predict.adjustments import Adjustments

_NEWTON_STEPS, _LONGEST_STEP = 3, 3.0
_TINY = float32(1e-30)


class Forest(NamedTuple):
    """A kind of stem is a group and a class. All is in single precision."""

    root_mean: NDArray  # (total)
    root_sd: NDArray
    slopes: NDArray  # ρ (2, total, sample)
    alpha: NDArray  # (kind, sample)
    loadings: NDArray  # c (kind, field)
    stem_m2: NDArray  # b (group, class)
    log_size: NDArray  # (class): log b, less its mean
    stem_range_m2: NDArray  # A mean stem's least; the largest stem's; the top bound's, or infinity


class Parts(NamedTuple):
    """What is summed: (part). A part is a share of a cell, or the whole of one."""

    place: NDArray[np.int64]
    patch: NDArray[np.int64]
    target: NDArray[np.int64]
    hectares: NDArray[float32]


@kernel
def add_patches(
    forest: Forest,
    fields: NDArray,
    nuggets: NDArray,
    adjustments: Adjustments,
    parts: Parts,
    tables: NDArray,
    totals: NDArray,
) -> None:
    """Add the parts to `tables` (target, sign, kind, sample) and `totals` (target, sign, total,
    sample). `fields` is (place, field, sample), and `nuggets` (patch, field, sample)."""
    (groups, classes), samples = forest.stem_m2.shape, fields.shape[2]
    count = totals.shape[2]
    smooth, own = np.empty(forest.alpha.shape, float32), np.empty(forest.alpha.shape, float32)
    shares, amounts = np.empty(forest.alpha.shape, float32), np.empty((count, samples), float32)
    by_class, work = np.empty((3, classes, samples), float32), np.empty((6, samples), float32)
    for part in range(len(parts.place)):
        f, nugget = fields[parts.place[part]], nuggets[parts.patch[part]]
        adjustment = adjustments.by_row[adjustments.row[parts.place[part]]]
        for kind in range(len(own)):
            offset = adjustments.class_offsets[parts.place[part], kind % classes]
            level, logit, scatter = forest.alpha[kind], smooth[kind], own[kind]
            for sample in range(samples):
                logit[sample], scatter[sample] = level[sample] + offset, 0
        _add_loaded(forest.loadings, f[count:], smooth)
        _add_loaded(forest.loadings, nugget[count:], own)
        for side in range(tables.shape[1]):
            sign, hectares = float32(1 - 2 * side), parts.hectares[part]
            _fill_totals(forest, f, nugget, adjustment, sign, amounts, work)
            _fill_shares(smooth, own, sign, shares, work[1])
            _tilt(forest, shares, by_class, work)
            stems, scale = amounts[1], work[2]
            for sample in range(samples):
                scale[sample] = hectares * stems[sample] / scale[sample]
            for group in range(groups):
                for size in range(classes):
                    kind, tilted = group * classes + size, by_class[2, size]
                    table, share = tables[parts.target[part], side, kind], shares[kind]
                    for sample in range(samples):
                        table[sample] += share[sample] * tilted[sample] * scale[sample]
            for total in range(count):
                sums, amount = totals[parts.target[part], side, total], amounts[total]
                for sample in range(samples):
                    sums[sample] += hectares * amount[sample]


@bare_kernel
def _add_loaded(loadings: NDArray, f: NDArray, out: NDArray) -> None:
    add_product(loadings, f, out)
    samples = out.shape[1]
    for sample in range(samples - samples % 8, samples):  # Those that fill no register
        for kind in range(len(out)):
            for r in range(len(f)):
                out[kind, sample] += loadings[kind, r] * f[r, sample]


@bare_kernel
def _fill_totals(
    forest: Forest,
    f: NDArray,
    nugget: NDArray,
    adjustment: NDArray,
    sign: float32,
    amounts: NDArray,
    work: NDArray,
) -> None:
    """G, N and the values, per hectare. Leaves the mean stem's basal area in `work[0]`."""
    samples, first, second = amounts.shape[1], work[1], work[2]
    for sample in range(samples):
        first[sample] = second[sample] = 0
    for total in range(len(amounts)):
        mean, sd, y = forest.root_mean[total], forest.root_sd[total], amounts[total]
        on_first, on_second = forest.slopes[0, total], forest.slopes[1, total]
        own, patch = f[total], nugget[total]
        for s in range(samples):
            y[s] = own[s] + sign * patch[s] + on_first[s] * first[s] + on_second[s] * second[s]
        if total < 2:
            kept = work[1 + total]
            for s in range(samples):
                kept[s] = y[s]
        gain, added = adjustment[0, total], adjustment[1, total]
        for s in range(samples):
            root = clip(mean + sd * y[s], 0, 1e15)
            y[s] = root * root * gain[s] + added[s]
    basal_area, stems, stem_m2 = amounts[0], amounts[1], work[0]
    least, largest, top = forest.stem_range_m2[0], forest.stem_range_m2[1], forest.stem_range_m2[2]
    for s in range(samples):
        # Above the plots' heights, stems may be thicker than any that was measured.
        thickened = largest * adjustment[0, 0, s] / (adjustment[0, 1, s] + _TINY)
        most = clip(thickened, largest, top)
        stem_m2[s] = clip(basal_area[s] / (stems[s] + _TINY), least, float(most))
        stems[s] = basal_area[s] / stem_m2[s]
    for total in range(2, len(amounts)):
        value = amounts[total]
        for s in range(samples):
            value[s] = value[s] if basal_area[s] > float32(0) else float32(0)


@bare_kernel
def _fill_shares(
    smooth: NDArray, own: NDArray, sign: float32, shares: NDArray, largest: NDArray
) -> None:
    """Before the tilt, and with a largest of 1."""
    for s in range(len(largest)):
        largest[s] = -1e30
    for kind in range(len(shares)):
        logit, a, b = shares[kind], smooth[kind], own[kind]
        for s in range(len(largest)):
            value = logit[s] = a[s] + sign * b[s]
            largest[s] = value if value > largest[s] else largest[s]
    for kind in range(len(shares)):
        logit = shares[kind]
        for s in range(len(largest)):
            logit[s] = exp(clip(logit[s] - largest[s], -30, 0))


@bare_kernel
def _tilt(forest: Forest, shares: NDArray, by_class: NDArray, work: NDArray) -> None:
    """Leaves b^θ in `by_class[2]`, and the sum of p·b^θ in `work[2]`.

    At the right θ, the stems above the wanted mean exceed it by as much as the others fall short.
    The logarithm of that ratio is nearly linear in θ, so Newton's method needs few steps.
    """
    (groups, classes), samples = forest.stem_m2.shape, shares.shape[1]
    wanted, theta, over, under, over_logs, under_logs = (
        work[0],
        work[1],
        work[2],
        work[3],
        work[4],
        work[5],
    )
    for size in range(classes):
        share, excess, tilted = by_class[0, size], by_class[1, size], by_class[2, size]
        for s in range(samples):
            share[s], excess[s], tilted[s] = 0, 0, 1
        for group in range(groups):
            own, stem_m2 = shares[group * classes + size], forest.stem_m2[group, size]
            for s in range(samples):
                share[s] += own[s]
                excess[s] += own[s] * (stem_m2 - wanted[s])
    for s in range(samples):
        theta[s] = 0
    for _ in range(_NEWTON_STEPS):
        for s in range(samples):
            over[s] = under[s] = _TINY
            over_logs[s] = under_logs[s] = 0
        for size in range(classes):
            excess, tilted, log_size = by_class[1, size], by_class[2, size], forest.log_size[size]
            for s in range(samples):
                above = clip(excess[s] * tilted[s], 0, 1e30)
                over[s] += above
                over_logs[s] += above * log_size
            for s in range(samples):
                below = clip(-excess[s] * tilted[s], 0, 1e30)
                under[s] += below
                under_logs[s] += below * log_size
        for s in range(samples):
            slope = clip(over_logs[s] / over[s] - under_logs[s] / under[s], 1e-3, 1e3)
            theta[s] += clip((log(under[s]) - log(over[s])) / slope, -_LONGEST_STEP, _LONGEST_STEP)
        for size in range(classes):
            tilted, log_size = by_class[2, size], forest.log_size[size]
            for s in range(samples):
                tilted[s] = exp(clip(theta[s] * log_size, -30, 30))
    for s in range(samples):
        over[s] = 0
    for size in range(classes):
        share, tilted = by_class[0, size], by_class[2, size]
        for s in range(samples):
            over[s] += share[s] * tilted[s]
