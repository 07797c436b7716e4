"""The Vecchia recursion's weights as functions of φ, so that sampling never factorises a matrix.

Each weight, and each log conditional standard deviation, is a combination of a few shared functions
of log φ: the leading singular vectors of all of them, held as Chebyshev series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from standtable.models.correlation import JITTER, correlation
from standtable.models.neighbours import earlier_neighbours, nearby_together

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
    systems = _Systems(sites, neighbours, kind, decay_bounds)
    nodes, basis = _choose_basis(systems, _TOLERANCE if neighbour_count else _EXACT_TOLERANCE)
    order = nearby_together(sites, neighbours, max(_SITES_IN_CACHE, count))
    place = np.argsort(order)
    neighbours = np.where(neighbours < 0, -1, place[neighbours])[order].astype(np.int32)
    plot_site = place[plot_site]
    systems = _Systems(sites[order], neighbours, kind, decay_bounds)
    weights = np.empty((len(sites), basis.shape[1] // CHUNK, count, CHUNK))
    log_sd = np.empty((len(sites), basis.shape[1]))
    for batch in systems.batches(np.arange(len(sites))):
        table = systems.solve(batch, nodes) @ basis
        log_sd[batch] = table[:, 0]
        weights[batch] = table[:, 1:].reshape(len(batch), count, -1, CHUNK).swapaxes(1, 2)
    series = np.ascontiguousarray(chebyshev.chebfit(nodes, basis, len(nodes) - 1).T)
    site_plot = np.unique(plot_site, return_index=True)[1]
    determinant = log_sd.sum(axis=0)
    return Process(
        neighbours, weights, log_sd, determinant, series, *decay_bounds, plot_site, site_plot
    )


class _Systems(NamedTuple):
    """Each site's kriging equations. A node is log φ, scaled to run from −1 to 1."""

    sites: NDArray[np.float64]
    neighbours: NDArray[np.int32]
    kind: str
    decay_bounds: tuple[float, float]

    def batches(self, chosen: NDArray[np.int64]) -> Iterator[NDArray[np.int64]]:
        size = max(1, _BATCH_ENTRIES // (self.neighbours.shape[1] + 1) ** 2)
        return (chosen[start : start + size] for start in range(0, len(chosen), size))

    def matrices(self, batch: NDArray[np.int64], nodes: NDArray) -> Iterator[NDArray[np.float64]]:
        """At each node, the correlations among each site (first) and its neighbours."""
        members = np.column_stack([batch, self.neighbours[batch, : max(1, batch.max())]])
        offsets = self.sites[members][:, :, None] - self.sites[members][:, None]
        distances = np.hypot(offsets[..., 0], offsets[..., 1])
        present = (members >= 0)[:, :, None] & (members >= 0)[:, None]
        diagonal = np.arange(members.shape[1])
        for log_decay in np.interp(nodes, [-1, 1], np.log(self.decay_bounds)):
            matrix = correlation(self.kind, np.exp(log_decay) * distances) * present
            matrix[:, diagonal, diagonal] = 1 + JITTER
            yield matrix

    def solve(self, batch: NDArray[np.int64], nodes: NDArray) -> NDArray[np.float64]:
        """(site, 1 + neighbour, node): log sd, and then the weights."""
        table = np.zeros((len(batch), self.neighbours.shape[1] + 1, len(nodes)))
        for node, matrix in enumerate(self.matrices(batch, nodes)):
            weights = np.linalg.solve(matrix[:, 1:, 1:], matrix[:, 1:, :1])[..., 0]
            variance = matrix[:, 0, 0] - np.sum(weights * matrix[:, 0, 1:], axis=1)
            table[:, 0, node] = 0.5 * np.log(np.maximum(variance, JITTER))
            table[:, 1 : matrix.shape[1], node] = weights
        return table


def _choose_basis(systems: _Systems, tolerance: float) -> tuple[NDArray, NDArray]:
    """The nodes, and the fewest functions on them (node, function) that meet the tolerance."""
    count = len(systems.sites)
    sample = np.unique(np.linspace(0, count - 1, min(count, _SAMPLED_SITES)).astype(np.int64))
    trials = np.linspace(-1, 1, 12)
    exact = np.concatenate([systems.solve(batch, trials) for batch in systems.batches(sample)])
    for degree in (24, 48, 96):
        nodes = chebyshev.chebpts1(degree)
        table = np.concatenate([systems.solve(batch, nodes) for batch in systems.batches(sample)])
        basis = np.linalg.eigh(np.einsum("skn,skm->nm", table, table, optimize=True))[1][:, ::-1]
        at_trials = chebyshev.chebval(trials, chebyshev.chebfit(nodes, basis, degree - 1))
        coefficients = table @ basis
        for rank in range(CHUNK, degree + 1, CHUNK):
            error = coefficients[..., :rank] @ at_trials[:rank] - exact
            if _worst_error(systems, sample, trials, error, np.exp(exact[:, 0])) < tolerance:
                return nodes, basis[:, :rank].copy()
    # What is left at this degree is the rounding in the equations themselves.
    return nodes, basis[:, :48].copy()


def _worst_error(
    systems: _Systems, sample: NDArray, trials: NDArray, error: NDArray, sd: NDArray
) -> float:
    squares = np.sum(error[:, 0] ** 2, axis=0)
    for rows in systems.batches(np.arange(len(sample))):
        for trial, matrix in enumerate(systems.matrices(sample[rows], trials)):
            miss = error[rows, 1 : matrix.shape[1], trial] / sd[rows, trial, None]
            squares[trial] += np.einsum("sk,skl,sl->", miss, matrix[:, 1:, 1:], miss)
    return float(np.sqrt(squares.max() / len(sample)))
