"""Which groups and classes an area's stems fall in, when their number and basal area are given.

Poisson counts that are scaled to their known sum scatter as multinomial ones do. The groups are
drawn first and their classes second, since a stem keeps its group longer than its class.
"""

from typing import Any

import numpy as np
from numpy import float32, int32
from numpy.typing import NDArray

from standtable.kernels.arithmetic import clip, uniform
from standtable.kernels.compiling import bare_kernel, inner_kernel, kernel
from standtable.kernels.variates import poisson_quantiles

_TINY = float32(1e-30)
# A larger count is one of this mean, stretched, and so has no limit.
_NORMAL_FROM: Any = float32(1e6)
_RAKINGS, _SLACK = 6, 0.005  # A kind with much less than this share is hardly raked.


@kernel
def fill_uniform(keys: NDArray, out: NDArray) -> None:
    for place in range(out.shape[0]):
        for row in range(out.shape[1]):
            key, own = keys[place, row], out[place, row]
            for sample in range(len(own)):
                own[sample] = uniform(key, sample)


@kernel
def mean_amounts(sides: NDArray) -> NDArray:
    """(place, row), from sums (place, sign, row, sample)."""
    places, signs, rows, samples = sides.shape
    means = np.zeros((places, rows), float32)
    for place, sign, row in np.ndindex(places, signs, rows):
        own, total = sides[place, sign, row], float32(0)
        for sample in range(samples):
            total += own[sample]
        means[place, row] += total / (signs * samples)
    return means


@kernel
def on_area(sides: NDArray, scatter: NDArray) -> NDArray:
    """(place, row, sample), from sums (place, sign, row, sample): their mean, and `scatter`
    (place) times half their difference."""
    drawn = np.empty((len(sides), sides.shape[2], sides.shape[3]), float32)
    for place in range(len(sides)):
        up, down = float32(0.5 + scatter[place] / 2), float32(0.5 - scatter[place] / 2)
        own, plus, minus = (
            drawn[place].reshape(-1),
            sides[place, 0].reshape(-1),
            sides[place, -1].reshape(-1),
        )
        for i in range(len(own)):
            own[i] = clip(up * plus[i] + down * minus[i], 0, 1e30)
    return drawn


@kernel
def draw_stems(stems: NDArray, chances: NDArray) -> None:
    """Turn expected `stems` (place, group, class, sample) into drawn ones, of the same sum.

    It spoils `chances` (place, group, 1 + class, sample).
    """
    places, groups, _, samples = stems.shape
    by_group, work = np.empty((groups, samples), float32), np.empty((4, samples), float32)
    counts = np.empty(samples, int32)
    for_groups = np.empty((groups, samples), float32)
    for place in range(places):
        for group in range(groups):
            _add_up(stems[place, group], by_group[group])
            own, given = for_groups[group], chances[place, group, 0]
            for sample in range(samples):
                own[sample] = given[sample]
        _add_up(by_group, work[2])
        _share_out(by_group, work[2], for_groups, counts, work)
        for group in range(groups):
            _share_out(
                stems[place, group], by_group[group], chances[place, group, 1:], counts, work
            )


@inner_kernel
def _share_out(
    expected: NDArray, total: NDArray, chances: NDArray, count: NDArray, work: NDArray
) -> None:
    """Replace `expected` (row, sample) by `total`, shared out at random in those proportions."""
    scale, drawn, held = work[0], work[1], work[3]
    _add_up(expected, scale)
    for s in range(len(total)):
        scale[s] = total[s] / (scale[s] + _TINY)
    for row in range(len(expected)):
        own = expected[row]
        for s in range(len(total)):
            own[s] *= scale[s]
    if len(expected) == 1:
        return
    for s in range(len(total)):
        drawn[s] = 0
    for row in range(len(expected)):
        mean, tally = expected[row], chances[row]
        for s in range(len(total)):
            held[s] = clip(mean[s], 0, _NORMAL_FROM)
        poisson_quantiles(held, chances[row], scale, count)
        for s in range(len(total)):
            stretched = mean[s] + (float32(count[s]) - held[s]) * np.sqrt(mean[s] / _NORMAL_FROM)
            tally[s] = stretched if mean[s] > _NORMAL_FROM else float32(count[s])
            drawn[s] += tally[s]
    for s in range(len(total)):
        scale[s] = total[s] / drawn[s] if drawn[s] > float32(0) else float32(0)
    for row in range(len(expected)):
        own, tally = expected[row], chances[row]
        for s in range(len(total)):
            own[s] = tally[s] * scale[s] if drawn[s] > float32(0) else own[s]


@kernel
def in_proportion(amounts: NDArray, factors: NDArray, totals: NDArray) -> NDArray:
    """`totals` (place, sample), shared out as `amounts` (place, kind, sample) times `factors`."""
    shared, scale = np.empty(amounts.shape, float32), np.empty(amounts.shape[2], float32)
    for place in range(len(amounts)):
        for s in range(len(scale)):
            scale[s] = _TINY
        for kind in range(len(factors)):
            factor, amount = factors[kind], amounts[place, kind]
            for s in range(len(scale)):
                scale[s] += factor * amount[s]
        total = totals[place]
        for s in range(len(scale)):
            scale[s] = total[s] / scale[s] if scale[s] > _TINY else float32(0)
        for kind in range(len(factors)):
            factor, amount, own = factors[kind], amounts[place, kind], shared[place, kind]
            for s in range(len(scale)):
                own[s] = factor * amount[s] * scale[s]
    return shared


def with_means(amounts: NDArray, factors: NDArray, totals: NDArray, means: NDArray) -> NDArray:
    """As `in_proportion` for one place, with the factors raked until the kinds have these `means`.

    Where few stems are drawn, small ones often have to carry a whole total, and get too much of it.
    Overlapping polygons are made of many such pieces, so the bias would not average out.
    """
    slack = _SLACK * means.sum() + _TINY
    for _ in range(_RAKINGS):
        drawn = mean_amounts(in_proportion(amounts, factors, totals)[:, None])[0]
        factors = (factors * (means + slack) / (drawn + slack)).astype(float32)
    return in_proportion(amounts, factors, totals)


@bare_kernel
def _add_up(rows: NDArray, total: NDArray) -> None:
    for s in range(len(total)):
        total[s] = 0
    for row in range(len(rows)):
        own = rows[row]
        for s in range(len(total)):
            total[s] += own[s]
