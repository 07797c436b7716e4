"""Metropolis steps that shift variance between two terms, and leave the terms' sum nearly alone.

Take the sites in order. Given the earlier ones, a site's sum has a step of the variance V, which is
the sum of the two terms' own. The likelihood's surrogate is pseudo-data of that sum, with noise of
the variance N. They miss their expectation by d. Standard normal numbers say where the step lies
given d, and by Matheron's rule how the terms share it. With those numbers held, the scales have the
density p(σ) Π N(d; 0, V + N). Where N is 0, the sum does not change at all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import add, load, padded, parts_of, sqrt, store
from standtable.kernels.variates import fill_normal
from standtable.kernels.vectors import log

_RATIOS = 16  # So many quantiles stand for the sites, in keeping V's geometric mean.
_PROPOSALS, _STRIDES = 10, (-3, -2, -1, 1, 2, 3)


class Steps(NamedTuple):
    """Both terms' processes, as in `FieldSums`. The nugget has no neighbours, and comes first."""

    neighbours: NDArray[np.uint32]  # (site, neighbour): sites
    weights: NDArray[float32]  # (site, term with neighbours, neighbour)
    spread: NDArray[float32]  # (site, term)


class Walk(NamedTuple):
    """All that is drawn or worked out before the steps. They start at the middle angle."""

    scales: NDArray[np.float64]  # (angle, term, block)
    log_priors: NDArray[np.float64]  # (angle, block)
    strides: NDArray[np.int64]  # (proposal, block)
    needed: NDArray[np.float64]  # (proposal, block): the log ratio above which it is accepted
    keys: NDArray[uint64]


class Moved(NamedTuple):
    scales: NDArray[np.float64]  # (term, block)
    values: NDArray[float32]  # (site, term, field)
    acceptance: NDArray[np.float64]  # (block)


class Pair:
    def __init__(self, steps: Steps, block: NDArray) -> None:
        """`block` says whose scales each field has. A block's fields lie together."""
        self._steps = steps
        self._starts = np.searchsorted(block, range(block[-1] + 2))
        logs = np.log(steps.spread[:, 1] / steps.spread[:, 0], dtype=float)
        self._unit = np.exp(logs.mean())
        quantiles = np.quantile(logs - logs.mean(), (np.arange(_RATIOS) + 0.5) / _RATIOS)
        self._ratios = np.exp(2 * quantiles)[:, None, None]

    def move(
        self,
        scales: NDArray,
        values: NDArray,
        surrogate: tuple[NDArray, NDArray] | None,
        log_prior: Callable[[NDArray], NDArray],
        turn: NDArray,
        random: np.random.Generator,
    ) -> Moved:
        """`surrogate` is the likelihood's slope and curvature in the sum (site, field), and `turn`
        each block's typical change in the angle between its positive `scales`.

        The angle walks on a lattice, so that one call of `log_prior` serves all the proposals.
        """
        sites, _, fields = values.shape
        slope, noise = (0, np.zeros((sites, fields))) if surrogate is None else surrogate
        noise = noise if surrogate is None else 1 / noise
        pseudo, noise = (padded(own, float32) for own in (values.sum(1) + slope * noise, noise))
        values = padded(values.reshape(-1, fields), float32)
        strides = random.choice(_STRIDES, (_PROPOSALS, len(turn)))
        reach = np.abs(strides).sum(axis=0).max()
        spacing = turn * random.uniform(0.25, 0.6)
        lattice, log_jacobian = self._turned(scales, np.outer(range(-reach, reach + 1), spacing))
        walk = Walk(
            lattice,
            log_prior(lattice) + log_jacobian,
            strides,
            -random.exponential(size=strides.shape),
            random.integers(2**63, size=(_PROPOSALS, 1, 1), dtype=uint64),
        )
        at, taken = _walk(self._steps, self._starts, walk, pseudo, noise, values)
        scales = lattice[at, :, np.arange(len(turn))].T
        return Moved(scales, values.reshape(sites, 2, -1)[..., :fields], taken / _PROPOSALS)

    def _turned(self, scales: NDArray, changes: NDArray) -> tuple[NDArray, NDArray]:
        """Scales at other angles, with the same geometric mean of V; and the log Jacobians."""
        first, second = scales[0], self._unit * scales[1]
        angle = np.arctan2(second, first) + changes
        cosine, sine = np.abs(np.cos(angle)), np.abs(np.sin(angle))
        before, after = first**2 + second**2 * self._ratios, cosine**2 + sine**2 * self._ratios
        log_square = np.log(before / after).mean(axis=0)
        turned = np.exp(log_square / 2)[:, None] * np.stack([cosine, sine / self._unit], axis=1)
        return turned, log_square


@kernel
def _walk(
    steps: Steps, starts: NDArray, walk: Walk, pseudo: NDArray, noise: NDArray, values: NDArray
) -> tuple[NDArray, NDArray]:
    """Moves `values`. Returns the angle at which each block ends, and how many steps it took."""
    blocks = len(starts) - 1
    at, taken = np.full(blocks, len(walk.scales) // 2), np.zeros(blocks)
    moved, fresh = np.zeros_like(values), np.empty_like(noise)
    both = np.ones((4, noise.shape[1]), float32)
    for proposal in range(len(walk.strides)):
        for block in range(blocks):
            tried = at[block] + walk.strides[proposal, block]
            for field in range(starts[block], starts[block + 1]):
                for term in range(2):
                    both[term, field] = walk.scales[at[block], term, block]
                    both[2 + term, field] = walk.scales[tried, term, block]
        fill_normal(walk.keys[proposal], fresh.reshape(1, 1, -1))
        by_field = _propose(steps, both, pseudo, noise, fresh, values, moved)
        for block in range(blocks):
            tried = at[block] + walk.strides[proposal, block]
            log_ratio = walk.log_priors[tried, block] - walk.log_priors[at[block], block]
            for field in range(starts[block], starts[block + 1]):
                log_ratio += by_field[field]
            if log_ratio > walk.needed[proposal, block]:
                at[block], taken[block] = tried, taken[block] + 1
                for row in range(len(values)):
                    for field in range(starts[block], starts[block + 1]):
                        values[row, field] = moved[row, field]
    return at, taken


@inner_kernel
def _propose(
    steps: Steps,
    scales: NDArray,
    pseudo: NDArray,
    noise: NDArray,
    fresh: NDArray,
    values: NDArray,
    moved: NDArray,
) -> NDArray:
    """Fills `moved` (site · term, field), and returns each field's log ratio of Π N(d; 0, V + N).

    `scales` has the terms' own above the tried ones. `fresh` is standard normal numbers.
    """
    neighbours, weights, spread = steps.neighbours, steps.weights, steps.spread
    squares, ratios, first = np.empty_like(noise), np.empty_like(noise), 2 - weights.shape[1]
    for site in range(len(spread)):
        for part in range(parts_of(values)):
            missed = new_missed = load(pseudo, site, part)
            zero = whole = replica = variance = new_variance = cross = 0.0 * missed
            for term in range(2):
                mean = new_mean = zero
                for k in range(neighbours.shape[1] if term >= first else 0):
                    weight, row = weights[site, term - first, k], 2 * neighbours[site, k] + term
                    mean += weight * load(values, row, part)
                    new_mean += weight * load(moved, row, part)
                sd = spread[site, term] * load(scales, term, part)
                new_sd = spread[site, term] * load(scales, 2 + term, part)
                step = load(values, 2 * site + term, part) - mean
                new_step = step * (new_sd / sd)
                store(moved, 2 * site + term, part, new_mean + new_step)
                missed, new_missed = missed - mean, new_missed - new_mean
                whole, replica, cross = whole + step, replica + new_step, cross + sd * new_sd
                variance, new_variance = variance + sd * sd, new_variance + new_sd * new_sd
            seen, new_seen = (
                variance + load(noise, site, part),
                new_variance + load(noise, site, part),
            )
            trust, new_trust = variance / seen, new_variance / new_seen
            new_whole = new_trust * new_missed + sqrt(new_trust / trust) * (whole - trust * missed)
            gain = (sqrt(variance) * load(fresh, site, part) - whole) / variance
            new_gain = (new_whole - replica - cross * gain) / new_variance
            for term in range(2):
                sd = spread[site, term] * load(scales, term, part)
                new_sd = spread[site, term] * load(scales, 2 + term, part)
                add(moved, 2 * site + term, part, new_sd * (sd * gain + new_sd * new_gain))
            store(squares, site, part, new_missed * new_missed / new_seen - missed * missed / seen)
            store(ratios, site, part, new_seen / seen)
    ratio, square, log_ratio = ratios.reshape(-1), squares.reshape(-1), np.zeros(noise.shape[1])
    for i in range(len(ratio)):
        square[i] += log(ratio[i])
    for site in range(len(squares)):
        for field in range(len(log_ratio)):
            log_ratio[field] -= 0.5 * squares[site, field]
    return log_ratio
