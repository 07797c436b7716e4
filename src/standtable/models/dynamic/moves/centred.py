"""Moves of A and φ that hold every increment u = Av still, and so need no likelihood."""

import numpy as np

from standtable.kernels.compiling import kernel
from standtable.kernels.small_matrices import add_scaled, copy_into, dot
from standtable.kernels.stream import Stream
from standtable.models.dynamic.arrays import FREE, LoadingPrior
from standtable.models.dynamic.moves.point import MovingPoint
from standtable.models.dynamic.priors import loading_log_prior
from standtable.models.dynamic.process import Process
from standtable.models.dynamic.recursion import log_determinants, whiten


@kernel
def rescale(process: Process, prior: LoadingPrior, current: MovingPoint, random: Stream) -> None:
    """Step each φ, and move scale between its field and its column of A to suit the new φ.

    The scale is drawn from the field's own density, so only its integral and A's prior are left
    in the ratio.
    """
    loadings, decay, fields = current.parameters[1:4]
    (_, q, r), sites = loadings.shape, current.z.shape[1]
    lowest, highest = process.lowest_decay, process.highest_decay
    stepped = np.empty(len(decay))
    for field in range(len(decay)):
        step = 3 * np.exp(-3 * random.random()) * random.standard_normal()
        stepped[field] = lowest + (highest - lowest) / (
            1 + (highest - decay[field]) / (decay[field] - lowest) * np.exp(step)
        )
    z, log_determinant = whiten(process, stepped, fields), log_determinants(process, stepped)
    old_log_determinant = log_determinants(process, decay)
    for field in range(len(decay)):
        j, k = field // r, field % r
        squares = dot(z[field], z[field])
        scale = np.sqrt(squares / (2 * random.standard_gamma(sites / 2)))
        scaled = loadings[j].copy()
        for group in range(q):
            scaled[group, k] *= scale
        gain = (
            loading_log_prior(prior, scaled)
            - loading_log_prior(prior, loadings[j])
            + (q if prior.kind == FREE else q - k) * np.log(scale)
            - sites / 2 * np.log(squares / dot(current.z[field], current.z[field]))
            - (log_determinant[field] - old_log_determinant[field])
            + np.log((stepped[field] - lowest) * (highest - stepped[field]))
            - np.log((decay[field] - lowest) * (highest - decay[field]))
        )
        if np.log(random.random()) < gain:
            decay[field] = stepped[field]
            copy_into(loadings[j].reshape(-1), scaled.reshape(-1))
            for plot in range(fields.shape[1]):
                fields[field, plot] /= scale
            for site in range(sites):
                current.z[field, site] = z[field, site] / scale


@kernel
def shear(process: Process, prior: LoadingPrior, current: MovingPoint, random: Stream) -> None:
    """Add a multiple of A's column l to column k, and take as much of field k from field l."""
    loadings, decay, fields = current.parameters[1:4]
    m, q, r = loadings.shape
    offset = 1 + int(random.random() * (r - 1))
    # Sources and targets alternate in runs, so that no field is both.
    parity = int(2 * random.random()) if r > 2 else 0
    partner_decay = np.empty(len(decay))
    for field in range(len(decay)):
        partner_decay[field] = decay[field - field % r + (field % r + offset) % r]
    crossed = whiten(process, partner_decay, fields)
    for j in range(m):
        for k in range(r - offset):
            if k // offset % 2 != parity:
                continue
            source, target = j * r + k, j * r + k + offset
            precision = dot(crossed[source], crossed[source])
            multiple = dot(crossed[source], current.z[target]) / precision
            multiple += random.standard_normal() / np.sqrt(precision)
            sheared = loadings[j].copy()
            for group in range(q):
                sheared[group, k] += multiple * sheared[group, k + offset]
            gain = loading_log_prior(prior, sheared) - loading_log_prior(prior, loadings[j])
            if np.log(random.random()) < gain:
                copy_into(loadings[j].reshape(-1), sheared.reshape(-1))
                add_scaled(fields[target], -multiple, fields[source])
                add_scaled(current.z[target], -multiple, crossed[source])
