"""The sum of Gaussian terms at the fitted plots, f = Bθ, for many fields at once.

A column of θ (coefficient, field) is independent normal numbers, each with its term's scale. The
first coefficients multiply a dense basis. The others are nodes: a category's levels, the steps of a
nearest-neighbour process, and the patches. Each plot takes one node of each of those terms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inlined_kernel, inner_kernel, kernel
from standtable.kernels.lanes import filled, lane_count, load, store

_LANES = lane_count(np.float64)


class Terms(NamedTuple):
    term: NDArray[np.int64]  # (coefficient): whose scale it has
    basis: NDArray[np.float64]  # (plot, column)
    nodes: NDArray[np.uint32]  # (plot, term of nodes): coefficients
    factors: NDArray[np.float64]  # (plot, term of nodes): what multiplies them
    # A process's value at a site is `spread` times its own step, plus its neighbours' by `weights`.
    first_site: int  # The sites' coefficients run on from this one.
    neighbours: NDArray[np.uint32]  # (site, neighbour): coefficients, all of them earlier
    weights: NDArray[np.float64]  # (site, neighbour)
    spread: NDArray[np.float64]  # (site)
    centring: NDArray[np.float64]  # (plot): the weights under which f has a mean of 0


@kernel
def sum_terms(terms: Terms, theta: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """f (plot, field); the mean that was taken from it; and θ with each process's values in place
    of its steps."""
    values, neighbours, weights = _in_lanes(theta), terms.neighbours, terms.weights
    f, mean = _by_lane(len(terms.basis), theta.shape[1]), _by_lane(1, theta.shape[1])
    for part in range(values.shape[1]):
        for site in range(len(neighbours)):
            total = terms.spread[site] * load(values, terms.first_site + site, part)
            for k in range(neighbours.shape[1]):
                total += weights[site, k] * load(values, neighbours[site, k], part)
            store(values, terms.first_site + site, part, total)
        centre = filled(f, 0.0)
        for plot in range(len(f)):
            total = filled(f, 0.0)
            for column in range(terms.basis.shape[1]):
                total += terms.basis[plot, column] * load(values, column, part)
            for k in range(terms.nodes.shape[1]):
                total += terms.factors[plot, k] * load(values, terms.nodes[plot, k], part)
            store(f, plot, part, total)
            centre += terms.centring[plot] * total
        for plot in range(len(f)):
            store(f, plot, part, load(f, plot, part) - centre)
        store(mean, 0, part, centre)
    fields = theta.shape[1]
    return _from_lanes(f, fields), _from_lanes(mean, fields)[0], _from_lanes(values, fields)


@kernel
def pull_back(terms: Terms, pull: NDArray) -> NDArray:
    """B' times `pull` (plot, field): from a gradient in f to one in θ."""
    pulls, neighbours, weights = _in_lanes(pull), terms.neighbours, terms.weights
    gradient = _by_lane(len(terms.term), pull.shape[1])
    for part in range(pulls.shape[1]):
        total = filled(pulls, 0.0)
        for plot in range(len(pulls)):
            total += load(pulls, plot, part)
        for plot in range(len(pulls)):
            own = load(pulls, plot, part) - terms.centring[plot] * total
            for column in range(terms.basis.shape[1]):
                _add(gradient, column, part, terms.basis[plot, column] * own)
            for k in range(terms.nodes.shape[1]):
                _add(gradient, terms.nodes[plot, k], part, terms.factors[plot, k] * own)
        for step in range(len(neighbours)):
            site = np.uint64(len(neighbours) - 1 - step)
            own = load(gradient, terms.first_site + np.int64(site), part)
            for k in range(neighbours.shape[1]):
                _add(gradient, neighbours[site, k], part, weights[site, k] * own)
            store(gradient, terms.first_site + np.int64(site), part, terms.spread[site] * own)
    return _from_lanes(gradient, pull.shape[1])


@inlined_kernel
def _add(array: NDArray, row: int, part: int, lanes: Any) -> None:
    store(array, row, part, load(array, row, part) + lanes)


@inner_kernel
def _by_lane(rows: int, fields: int) -> NDArray:
    """(row, part, lane), with a field in each lane."""
    return np.zeros((rows, (fields + _LANES - 1) // _LANES, _LANES))


@inner_kernel
def _in_lanes(values: NDArray) -> NDArray:
    padded = _by_lane(len(values), values.shape[1])
    flat = padded.reshape(len(values), -1)
    for row in range(len(values)):
        for field in range(values.shape[1]):
            flat[row, field] = values[row, field]
    return padded


@inner_kernel
def _from_lanes(padded: NDArray, fields: int) -> NDArray:
    values, flat = np.empty((len(padded), fields)), padded.reshape(len(padded), -1)
    for row in range(len(values)):
        for field in range(fields):
            values[row, field] = flat[row, field]
    return values
