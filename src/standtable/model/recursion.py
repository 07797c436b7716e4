"""The Vecchia recursion v = L(φ) z, its inverse and its gradient, for all the fields at once.

Arrays are (site, lane): one lane a field, padded to a multiple of LANES.
"""

import numpy as np
from numpy.typing import NDArray

from standtable.files.compiling import inner_kernel, kernel
from standtable.model.tabulation import CHUNK, Process
from standtable.model.vectors import LANES, exp, load, multiply_add, spread, store


@inner_kernel
def padded(fields: int) -> int:
    return (fields + LANES - 1) // LANES * LANES


@inner_kernel
def evaluate_basis(process: Process, decay: NDArray) -> tuple[NDArray, NDArray]:
    """The shared functions (function, lane) at each field's φ, and their slopes in log φ."""
    lanes, degrees = padded(len(decay)), process.series.shape[1]
    half_width = 0.5 * np.log(process.highest_decay / process.lowest_decay)
    values, slopes = np.zeros((degrees, lanes)), np.zeros((degrees, lanes))
    for field in range(len(decay)):
        values[0, field] = 1.0
        values[1, field] = np.log(decay[field] / process.lowest_decay) / half_width - 1
        slopes[1, field] = 1 / half_width
    for degree in range(2, degrees):
        for lane in range(lanes):
            x, last = values[1, lane], values[degree - 1, lane]
            values[degree, lane] = 2 * x * last - values[degree - 2, lane]
            slopes[degree, lane] = (
                2 * (x * slopes[degree - 1, lane] + last / half_width) - slopes[degree - 2, lane]
            )
    return np.dot(process.series, values), np.dot(process.series, slopes)


@inner_kernel
def _sweep(
    process: Process, basis: NDArray, slopes: NDArray, start: NDArray, v: NDArray, out: NDArray
) -> NDArray:
    """out = start + the weighted sum of v's neighbours; returns that sum's slope in log φ.

    With `out` the same array as `v`, this is the recursion.
    """
    neighbours, weights = process.neighbours, process.weights
    sum_slope = np.empty(v.shape)
    for site in range(len(v)):
        for lane in range(0, v.shape[1], LANES):
            total, slope = load(start, site, lane), spread(0.0)
            for chunk in range(weights.shape[1]):
                a = b = c = d = spread(0.0)
                for k in range(min(site, neighbours.shape[1])):
                    value = load(v, neighbours[site, k], lane)
                    a = multiply_add(spread(weights[site, chunk, k, 0]), value, a)
                    b = multiply_add(spread(weights[site, chunk, k, 1]), value, b)
                    c = multiply_add(spread(weights[site, chunk, k, 2]), value, c)
                    d = multiply_add(spread(weights[site, chunk, k, 3]), value, d)
                row = CHUNK * chunk
                total = multiply_add(load(basis, row, lane), a, total)
                slope = multiply_add(load(slopes, row, lane), a, slope)
                total = multiply_add(load(basis, row + 1, lane), b, total)
                slope = multiply_add(load(slopes, row + 1, lane), b, slope)
                total = multiply_add(load(basis, row + 2, lane), c, total)
                slope = multiply_add(load(slopes, row + 2, lane), c, slope)
                total = multiply_add(load(basis, row + 3, lane), d, total)
                slope = multiply_add(load(slopes, row + 3, lane), d, slope)
            store(out, site, lane, total)
            store(sum_slope, site, lane, slope)
    return sum_slope


@inner_kernel
def colour(
    process: Process, basis: NDArray, slopes: NDArray, z: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """v = L(φ) z. Also each step's standard deviation, and its own slope in log φ."""
    sd, v = np.dot(process.log_sd, basis), np.empty(z.shape)
    flat_sd, flat_v, flat_z = sd.reshape(-1), v.reshape(-1), z.reshape(-1)
    for i in range(len(flat_sd)):
        flat_sd[i] = exp(flat_sd[i])
    for i in range(len(flat_sd)):
        flat_v[i] = flat_sd[i] * flat_z[i]
    step_slope = _sweep(process, basis, slopes, v, v, v)
    flat_slope, log_sd_slope = step_slope.reshape(-1), np.dot(process.log_sd, slopes).reshape(-1)
    for i in range(len(flat_sd)):
        flat_slope[i] += log_sd_slope[i] * flat_sd[i] * flat_z[i]
    return v, sd, step_slope


@inner_kernel
def pull_back(process: Process, basis: NDArray, gradient: NDArray) -> None:
    """Turn a gradient in v into the gradient in each step of the recursion, in place."""
    neighbours, weights = process.neighbours, process.weights
    zero = spread(0.0)
    for site in range(len(gradient) - 1, 0, -1):
        for chunk in range(weights.shape[1]):
            for lane in range(0, gradient.shape[1], LANES):
                own, row = load(gradient, site, lane), CHUNK * chunk
                a = multiply_add(load(basis, row, lane), own, zero)
                b = multiply_add(load(basis, row + 1, lane), own, zero)
                c = multiply_add(load(basis, row + 2, lane), own, zero)
                d = multiply_add(load(basis, row + 3, lane), own, zero)
                for k in range(min(site, neighbours.shape[1])):
                    neighbour = neighbours[site, k]
                    total = load(gradient, neighbour, lane)
                    total = multiply_add(spread(weights[site, chunk, k, 0]), a, total)
                    total = multiply_add(spread(weights[site, chunk, k, 1]), b, total)
                    total = multiply_add(spread(weights[site, chunk, k, 2]), c, total)
                    total = multiply_add(spread(weights[site, chunk, k, 3]), d, total)
                    store(gradient, neighbour, lane, total)


@inner_kernel
def at_plots(process: Process, v: NDArray, field_count: int) -> NDArray:
    """From (site, lane) to (field, plot)."""
    fields = np.empty((field_count, len(process.plot_site)))
    for plot, site in enumerate(process.plot_site):
        for field in range(field_count):
            fields[field, plot] = v[site, field]
    return fields


@kernel
def whiten(process: Process, decay: NDArray, fields: NDArray) -> NDArray:
    """z = L(φ)⁻¹ v as (field, site), for fields (field, plot)."""
    basis, slopes = evaluate_basis(process, decay)
    sites = len(process.site_plot)
    v, sums = np.zeros((sites, basis.shape[1])), np.zeros((sites, basis.shape[1]))
    for site, plot in enumerate(process.site_plot):
        for field in range(len(decay)):
            v[site, field] = fields[field, plot]
    _sweep(process, basis, slopes, sums, v, sums)
    log_sd = np.dot(process.log_sd, basis)
    flat_log_sd, flat_v, flat_sums = log_sd.reshape(-1), v.reshape(-1), sums.reshape(-1)
    for i in range(len(flat_v)):
        flat_v[i] = (flat_v[i] - flat_sums[i]) * exp(-flat_log_sd[i])
    z = np.empty((len(decay), sites))
    for site in range(sites):
        for field in range(len(decay)):
            z[field, site] = v[site, field]
    return z


@inner_kernel
def log_determinants(process: Process, decay: NDArray) -> NDArray:
    """Each field's log |L(φ)|."""
    return np.dot(process.log_determinant, evaluate_basis(process, decay)[0])[0]
