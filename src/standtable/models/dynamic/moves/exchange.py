"""Moves that hand a field from one class to another.

The posterior has modes that differ in the class that takes a jump in variance. These moves keep
u_j + u_l, so that only the classes from j up to l feel them.
"""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.small_matrices import copy_into, dot
from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import FREE, ModelArrays
from standtable.models.dynamic.coordinates import Decoupling
from standtable.models.dynamic.moves.point import (
    MovingPoint,
    accept_shift,
    propose_shift,
)
from standtable.models.dynamic.priors import loading_log_prior
from standtable.models.dynamic.recursion import whiten


@inner_kernel
def _exchange(a: NDArray, b: NDArray) -> None:
    for i in range(len(a)):
        a[i], b[i] = b[i], a[i]


@kernel
def swap(
    arrays: ModelArrays, decoupling: Decoupling, current: MovingPoint, gap: int, random: Stream
) -> None:
    """Offer each two classes `gap` apart to exchange (v, A, φ): of one field, or of them all."""
    loadings, decay, fields = current.parameters[1:4]
    (m, q, r), prior = loadings.shape, arrays.loading_prior
    change = np.empty((q, fields.shape[1]))
    for j in range(m - gap):
        other = j + gap
        begin, end = 0, r
        if random.random() < 0.6:
            begin = int(r * random.random())
            end = begin + 1
        own, others = loadings[j].copy(), loadings[other].copy()
        for group in range(q):
            change[group].fill(0.0)
            _exchange(own[group, begin:end], others[group, begin:end])
            for k in range(begin, end):
                gained, lost = own[group, k], others[group, k]
                for plot in range(change.shape[1]):
                    change[group, plot] += (
                        gained * fields[other * r + k, plot] - lost * fields[j * r + k, plot]
                    )
        gain = loading_log_prior(prior, own) - loading_log_prior(prior, loadings[j])
        gain += loading_log_prior(prior, others) - loading_log_prior(prior, loadings[other])
        gain += propose_shift(arrays.data, arrays.beta_prior, decoupling, current, change, j, other)
        if np.log(random.random()) < gain:
            accept_shift(current.fitted, current.proposed, arrays.beta_prior.widths, j, other)
            copy_into(loadings[j].reshape(-1), own.reshape(-1))
            copy_into(loadings[other].reshape(-1), others.reshape(-1))
            for k in range(begin, end):
                a, b = j * r + k, other * r + k
                decay[a], decay[b] = decay[b], decay[a]
                _exchange(fields[a], fields[b])
                _exchange(current.z[a], current.z[b])


@kernel
def turn(
    arrays: ModelArrays, decoupling: Decoupling, current: MovingPoint, parity: int, random: Stream
) -> None:
    """Turn the fields of every other pair of adjacent classes, and their columns of A, together."""
    loadings, decay, fields = current.parameters[1:4]
    m, _, r = loadings.shape
    partner_decay = decay.copy()
    for j in range(parity, m - 1, 2):
        _exchange(partner_decay[j * r :][:r], partner_decay[(j + 1) * r :][:r])
    crossed = whiten(arrays.process, partner_decay, fields)
    for j in range(parity, m - 1, 2):
        for k in range(r):
            _turn_pair(arrays, decoupling, current, crossed, j, j + 1, k, random)


@inner_kernel
def _turn_pair(
    arrays: ModelArrays,
    decoupling: Decoupling,
    current: MovingPoint,
    crossed: NDArray,
    j: int,
    other: int,
    k: int,
    random: Stream,
) -> None:
    """Slice sampling of the angle, by shrinking a half turn; the other half only flips signs."""
    loadings, _, fields = current.parameters[1:4]
    (_, q, r), prior, z = loadings.shape, arrays.loading_prior, current.z
    a, b = j * r + k, other * r + k
    # The whitened fields' sum of squares grows by sin²·stretch + 2·sin·cos·twist.
    stretch = dot(crossed[a], crossed[a]) + dot(crossed[b], crossed[b])
    stretch -= dot(z[a], z[a]) + dot(z[b], z[b])
    twist = dot(z[a], crossed[b]) - dot(z[b], crossed[a])
    own, others = loadings[j].copy(), loadings[other].copy()
    level = np.log(random.random())
    level += loading_log_prior(prior, own) + loading_log_prior(prior, others)
    change = np.empty((q, fields.shape[1]))
    high = np.pi * random.random()
    low = high - np.pi
    while high - low > 1e-3:
        angle = low + (high - low) * random.random()
        cos, sin = np.cos(angle), np.sin(angle)
        own_sign = other_sign = 1.0
        if prior.kind != FREE:  # A's diagonal stays positive.
            own_sign = np.sign(cos * loadings[j, k, k] + sin * loadings[other, k, k])
            other_sign = np.sign(cos * loadings[other, k, k] - sin * loadings[j, k, k])
        for group in range(q):
            turned = cos * loadings[j, group, k] + sin * loadings[other, group, k]
            own[group, k] = own_sign * turned
            others[group, k] = other_sign * (
                cos * loadings[other, group, k] - sin * loadings[j, group, k]
            )
            of_a, of_b = turned * cos - loadings[j, group, k], turned * sin
            for plot in range(change.shape[1]):
                change[group, plot] = of_a * fields[a, plot] + of_b * fields[b, plot]
        value = loading_log_prior(prior, own) + loading_log_prior(prior, others)
        value -= sin * (0.5 * sin * stretch + cos * twist)
        value += propose_shift(
            arrays.data, arrays.beta_prior, decoupling, current, change, j, other
        )
        if value > level:
            accept_shift(current.fitted, current.proposed, arrays.beta_prior.widths, j, other)
            copy_into(loadings[j].reshape(-1), own.reshape(-1))
            copy_into(loadings[other].reshape(-1), others.reshape(-1))
            for plot in range(fields.shape[1]):
                first, second = fields[a, plot], fields[b, plot]
                fields[a, plot] = own_sign * (cos * first + sin * second)
                fields[b, plot] = other_sign * (cos * second - sin * first)
            for site in range(z.shape[1]):
                z[a, site] = own_sign * (cos * z[a, site] + sin * crossed[b, site])
                z[b, site] = other_sign * (cos * z[b, site] - sin * crossed[a, site])
            return
        if angle < 0:
            low = angle
        else:
            high = angle
