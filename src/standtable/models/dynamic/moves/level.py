"""Trading a field's mean against the intercepts, which leaves every λ as it is."""

import numpy as np

from standtable.kernels.compiling import kernel
from standtable.kernels.small_matrices import add_scaled, dot
from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import RANDOM_WALK, BetaPrior
from standtable.models.dynamic.moves.point import MovingPoint
from standtable.models.dynamic.priors import increment
from standtable.models.dynamic.process import Process
from standtable.models.dynamic.recursion import whiten


@kernel
def shift_level(process: Process, prior: BetaPrior, current: MovingPoint, random: Stream) -> None:
    """Add a constant to each field, drawn from its normal conditional, and take it out of β."""
    beta, loadings, decay, fields = current.parameters[:4]
    m, q, r = loadings.shape
    ones = np.empty(fields.shape)
    ones.fill(1.0)
    whitened = whiten(process, decay, ones)
    for field in range(len(decay)):
        j, k = field // r, field % r
        precision = dot(whitened[field], whitened[field])
        pull = -dot(whitened[field], current.z[field])
        # In a random walk only one step changes; in the first class, the walk's start takes it.
        moves_start = prior.kind == RANDOM_WALK and j == 0
        stop = 0 if moves_start else j + 1 if prior.kind == RANDOM_WALK else m
        for group in range(q):
            loading = loadings[j, group, k]
            if moves_start:
                precision += loading**2 / prior.first_variance
                pull += loading * (beta[group, 0, 0] - prior.intercept_mean) / prior.first_variance
            for later in range(j, stop):
                block = prior.block[group, later]
                precision += loading**2 * current.precisions[block, 0, 0]
                for a in range(prior.widths[group]):
                    step = increment(prior.kind, prior.intercept_mean, beta, group, later, a)
                    pull += loading * current.precisions[block, 0, a] * step
        constant = pull / precision + random.standard_normal() / np.sqrt(precision)
        add_scaled(fields[field], constant, ones[field])
        add_scaled(current.z[field], constant, whitened[field])
        for group in range(q):
            for slot in range(0 if moves_start else j + 1, m + 1):
                beta[group, slot, 0] -= loadings[j, group, k] * constant
