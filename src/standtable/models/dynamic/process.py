"""The Vecchia recursion's weights as functions of φ, so that sampling never factorises a matrix.

Each weight, and each log conditional standard deviation, is a combination of a few shared functions
of log φ: the leading singular vectors of all of them, held as Chebyshev series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import JITTER, correlation
from standtable.models.neighbours import earlier_neighbours, nearby_together
from standtable.models.tabulation import Conditionals, DecaySpan, Tabulation, principal_axes

CHUNK = 4  # The kernels take this many functions at a time.

# The root mean square error of a site's conditional mean and log spread, in its own spread.
_TOLERANCE = 3e-3
_EXACT_TOLERANCE = 1e-6
_SAMPLED_SITES = 500
_BATCH_ENTRIES = 1_000_000
_SITES_IN_CACHE = 1000


class Process(NamedTuple):
    """v[s] = Σ_k weight[s, k] v[neighbours[s, k]] + sd[s] z[s], for any φ that the prior has."""

    neighbours: NDArray[np.int32]  # (site, neighbour); site s uses the first min(s, all) of them
    weights: NDArray[np.float64]  # (site, chunk, neighbour, CHUNK): the weights' coefficients
    log_sd: NDArray[np.float64]  # (site, function): log sd's coefficients
    log_determinant: NDArray[np.float64]  # (function): their sum over the sites
    series: NDArray[np.float64]  # (function, degree)
    lowest_decay: float
    highest_decay: float
    plot_site: NDArray[np.int64]
    site_plot: NDArray[np.int64]  # one of the plots at each site


def tabulate(
    sites: NDArray[np.float64],
    plot_site: NDArray[np.int64],
    kind: str,
    decay_bounds: tuple[float, float],
    neighbour_count: int | None,
) -> Process:
    """The process on `sites` (site, 2), each given earlier ones. Without `neighbour_count` it is
    exact. It may number the sites anew."""
    count = max(1, min(neighbour_count or len(sites), len(sites) - 1))
    neighbours = earlier_neighbours(sites, count)
    span = DecaySpan(*decay_bounds)
    tolerance = _TOLERANCE if neighbour_count else _EXACT_TOLERANCE
    basis = _choose_basis(sites, neighbours, kind, span, tolerance)
    order = nearby_together(sites, neighbours, max(_SITES_IN_CACHE, count))
    place = np.argsort(order)
    neighbours = np.where(neighbours < 0, -1, place[neighbours])[order].astype(np.int32)
    plot_site = place[plot_site]
    sites = sites[order]
    tabulation = Tabulation(sites, kind, span, len(basis))
    weights = np.empty((len(sites), basis.shape[1] // CHUNK, count, CHUNK))
    log_sd = np.empty((len(sites), basis.shape[1]))
    for batch in _batches(len(sites), count):
        table = _with_log_sd(tabulation.solve(sites[batch], neighbours[batch])) @ basis
        log_sd[batch] = table[:, 0]
        weights[batch] = table[:, 1:].reshape(len(table), count, -1, CHUNK).swapaxes(1, 2)
    series = np.ascontiguousarray(basis.T @ tabulation.to_series)
    site_plot = np.unique(plot_site, return_index=True)[1]
    determinant = log_sd.sum(axis=0)
    return Process(
        neighbours, weights, log_sd, determinant, series, *decay_bounds, plot_site, site_plot
    )


def _batches(sites: int, neighbours: int) -> Iterator[slice]:
    size = max(1, _BATCH_ENTRIES // (neighbours + 1) ** 2)
    return (slice(start, start + size) for start in range(0, sites, size))


def _with_log_sd(table: NDArray[np.float64]) -> NDArray[np.float64]:
    np.log(table[:, 0], out=table[:, 0])
    return table


def _choose_basis(
    sites: NDArray, neighbours: NDArray, kind: str, span: DecaySpan, tolerance: float
) -> NDArray[np.float64]:
    """The fewest functions (node, function) that meet the tolerance."""
    count = len(sites)
    sample = np.unique(np.linspace(0, count - 1, min(count, _SAMPLED_SITES)).astype(np.int64))
    places, near, trials = sites[sample], neighbours[sample], span.decays(np.linspace(-1, 1, 12))
    exact = _with_log_sd(Conditionals(sites, kind, trials).solve(places, near))
    for nodes in (24, 48, 96):
        tabulation = Tabulation(sites, kind, span, nodes)
        table = _with_log_sd(tabulation.solve(places, near))
        basis = principal_axes(table)
        at_trials = (span.polynomials(trials, nodes) @ tabulation.to_series.T @ basis).T
        coefficients = table @ basis
        for rank in range(CHUNK, nodes + 1, CHUNK):
            error = coefficients[..., :rank] @ at_trials[:rank] - exact
            error[:, 1:] /= np.exp(exact[:, :1])
            if _worst_error(sites, near, kind, trials, error) < tolerance:
                return basis[:, :rank].copy()
    # What is left at this degree is the rounding in the equations themselves.
    return basis[:, :48].copy()


def _worst_error(
    sites: NDArray, near: NDArray, kind: str, trials: NDArray, error: NDArray
) -> float:
    """`error` (site, 1 + neighbour, trial) is in log sd, and then in the weights over sd."""
    squares = np.sum(error[:, 0] ** 2, axis=0)
    for batch in _batches(*near.shape):
        members = near[batch, : max(1, (near[batch] >= 0).sum(axis=1).max())]
        offsets = sites[members][:, :, None] - sites[members][:, None]
        distances = np.hypot(offsets[..., 0], offsets[..., 1])
        for trial, decay in enumerate(trials):
            miss = error[batch, 1 : 1 + members.shape[1], trial]  # 0 for an absent neighbour
            matrices = correlation(kind, decay * distances)
            squares[trial] += np.einsum("sk,skl,sl->", miss, matrices, miss)
            squares[trial] += JITTER * np.sum(miss**2)
    return float(np.sqrt(squares.max() / len(near)))
