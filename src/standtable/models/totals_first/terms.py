"""The sum of Gaussian terms at the fitted plots, f = Bθ, for many fields at once.

A column of θ (coefficient, field) is independent normal numbers, each with its term's scale. The
first coefficients multiply a dense basis. The others are nodes: a category's levels, the steps of a
nearest-neighbour process, and the patches. Each plot takes one node of each of those terms.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel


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
def sum_terms(terms: Terms, values: NDArray) -> tuple[NDArray, NDArray]:
    """f (plot, field), and the mean that was taken from it.

    `values` is θ. The steps in it are turned into the processes' values at the sites.
    """
    fields, neighbours, weights = values.shape[1], terms.neighbours, terms.weights
    for site in range(len(neighbours)):
        own = np.uint64(terms.first_site + site)
        for field in range(fields):
            total = terms.spread[site] * values[own, field]
            for k in range(neighbours.shape[1]):
                total += weights[site, k] * values[neighbours[site, k], field]
            values[own, field] = total
    f, mean = np.dot(terms.basis, values[: terms.basis.shape[1]]), np.zeros(fields)
    for plot in range(len(f)):
        for field in range(fields):
            total = f[plot, field]
            for k in range(terms.nodes.shape[1]):
                total += terms.factors[plot, k] * values[terms.nodes[plot, k], field]
            f[plot, field] = total
            mean[field] += terms.centring[plot] * total
    for plot in range(len(f)):
        for field in range(fields):
            f[plot, field] -= mean[field]
    return f, mean


@kernel
def pull_back(terms: Terms, pull: NDArray) -> NDArray:
    """B' times `pull` (plot, field), which it spoils: from a gradient in f to one in θ."""
    fields, neighbours, weights = pull.shape[1], terms.neighbours, terms.weights
    gradient, total = np.zeros((len(terms.term), fields)), np.zeros(fields)
    for plot in range(len(pull)):
        for field in range(fields):
            total[field] += pull[plot, field]
    for plot in range(len(pull)):
        for field in range(fields):
            own = pull[plot, field] = pull[plot, field] - terms.centring[plot] * total[field]
            for k in range(terms.nodes.shape[1]):
                gradient[terms.nodes[plot, k], field] += terms.factors[plot, k] * own
    np.dot(terms.basis.T, pull, gradient[: terms.basis.shape[1]])
    for step in range(len(neighbours)):
        site = np.uint64(len(neighbours) - 1 - step)
        at = np.uint64(terms.first_site) + site
        for field in range(fields):
            own = gradient[at, field]
            for k in range(neighbours.shape[1]):
                gradient[neighbours[site, k], field] += weights[site, k] * own
            gradient[at, field] = terms.spread[site] * own
    return gradient
