"""The Vecchia recursion, carried on from points whose values are known through further points."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.models.correlation import JITTER
from standtable.models.neighbours import earlier_neighbours

_KINDS = ("exponential", "matern_1.5", "matern_2.5")
_TOLERANCE = 1e-3
_NODE_COUNTS = (6, 9, 13, 18, 26, 40)
_PROBES = 400
_CHUNK = 4096


@dataclass(frozen=True)
class Recursion:
    """A point's value is a weighted sum of its earlier neighbours' and of its own noise.

    The weights are smooth in log φ, so they are factorised at Chebyshev nodes only. The series is
    then turned to its principal axes, on which most points need only a few terms.
    """

    known: int
    sources: NDArray[np.int32]
    """(point, slot): the neighbours' rows, then the point's own row, which holds its noise."""
    table: NDArray[np.float32]
    """(point, term, slot)"""
    terms: NDArray[np.int64]
    """(point): how many terms matter."""
    series: NDArray[np.float64]
    """(degree, term): each term as a Chebyshev series."""
    log_decay: tuple[float, float]
    """The middle and half the width of the tabulated span."""

    def carry(self, values: NDArray[np.float32], decay: NDArray) -> None:
        """Turn standard normal noise in `values[known:]` into the field; a column is a draw."""
        middle, half_width = self.log_decay
        basis = chebyshev.chebval((np.log(decay) - middle) / half_width, self.series)
        _carry(self.sources, self.table, self.terms, basis.astype(np.float32), values)


def tabulate(
    points: NDArray[np.float64], known: int, kind: str, decays: NDArray, neighbours: int
) -> Recursion:
    """The recursion through `points[known:]`, in their order, for any φ in the span of `decays`."""
    low, high = np.log(decays.min()), np.log(decays.max())
    middle, half_width = (low + high) / 2, max((high - low) / 2, 1e-6)
    earlier = earlier_neighbours(points, neighbours, known)
    own = np.arange(known, len(points))
    slots = 4 * (neighbours // 4 + 1)

    def weights(rows: NDArray, nodes: NDArray) -> NDArray[np.float64]:
        found = np.zeros((len(rows), slots, len(nodes)))
        at = np.exp(middle + half_width * nodes)
        _factorise(points, own[rows], earlier[rows], _KINDS.index(kind), at, found)
        return found

    # The first points are the farthest apart, and vary most with φ.
    probes = np.unique(np.geomspace(1, len(own), _PROBES).astype(int)) - 1
    for count in _NODE_COUNTS:
        nodes = chebyshev.chebpts1(count)
        to_series = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        if np.abs(weights(probes, nodes) @ to_series[-2:].T).max() < _TOLERANCE:
            break
    typical = weights(np.linspace(0, len(own) - 1, _PROBES).astype(int), nodes).reshape(-1, count)
    axes = np.linalg.svd(typical, full_matrices=False)[2].T

    table = np.empty((len(own), count, slots), np.float32)
    terms = np.empty(len(own), np.int64)
    for start in range(0, len(own), _CHUNK):
        rows = np.arange(start, min(start + _CHUNK, len(own)))
        turned = weights(rows, nodes) @ axes
        # Dropping the terms from here on changes the weights by no more than this, at any node.
        tail = np.sqrt(np.cumsum(np.square(turned).sum(axis=1)[:, ::-1], axis=1))
        terms[rows] = (tail > _TOLERANCE).sum(axis=1)
        table[rows] = turned.transpose(0, 2, 1)
    sources = np.repeat(own[:, None], slots, axis=1).astype(np.int32)
    sources[:, :neighbours] = np.where(earlier >= 0, earlier, own[:, None])
    return Recursion(known, sources, table, terms, to_series @ axes, (middle, half_width))


@kernel
def _factorise(
    points: NDArray, own: NDArray, earlier: NDArray, kind: int, decays: NDArray, weights: NDArray
) -> None:
    """Fill `weights` (point, slot, φ): kriging weights first, the conditional deviation last."""
    size = earlier.shape[1] + 1
    distance, factor = np.empty((size, size)), np.empty((size, size))
    members = np.empty(size, np.int64)
    for point in range(len(own)):
        last = 0
        while last < size - 1 and earlier[point, last] >= 0:
            members[last] = earlier[point, last]
            last += 1
        members[last] = own[point]
        for row in range(last + 1):
            for column in range(row + 1):
                east = points[members[row], 0] - points[members[column], 0]
                north = points[members[row], 1] - points[members[column], 1]
                distance[row, column] = np.sqrt(east * east + north * north)
        for node in range(len(decays)):
            for row in range(last + 1):
                for column in range(row + 1):
                    t = decays[node] * distance[row, column]
                    rest = np.exp(-t) * (1 + (kind > 0) * t + (kind > 1) * t * t / 3)
                    for inner in range(column):
                        rest -= factor[row, inner] * factor[column, inner]
                    if column < row:
                        factor[row, column] = rest / factor[column, column]
                    else:
                        factor[row, row] = np.sqrt(max(rest, 0.0) + JITTER)
            for row in range(last - 1, -1, -1):
                rest = factor[last, row]
                for inner in range(row + 1, last):
                    rest -= factor[inner, row] * weights[point, inner, node]
                weights[point, row, node] = rest / factor[row, row]
            weights[point, -1, node] = factor[last, last]


@kernel
def _carry(
    sources: NDArray, table: NDArray, terms: NDArray, basis: NDArray, values: NDArray
) -> None:
    """Draws are on the last axis and slots go four at a time, to keep the vector units busy."""
    known, draws = len(values) - len(sources), values.shape[1]
    total = np.empty(draws, np.float32)
    for point in range(len(sources)):
        for draw in range(draws):
            total[draw] = 0
        for slot in range(0, sources.shape[1], 4):
            first, second = sources[point, slot], sources[point, slot + 1]
            third, fourth = sources[point, slot + 2], sources[point, slot + 3]
            for term in range(terms[point]):
                a, b = table[point, term, slot], table[point, term, slot + 1]
                c, d = table[point, term, slot + 2], table[point, term, slot + 3]
                for draw in range(draws):
                    total[draw] += basis[term, draw] * (
                        a * values[first, draw]
                        + b * values[second, draw]
                        + c * values[third, draw]
                        + d * values[fourth, draw]
                    )
        for draw in range(draws):
            values[known + point, draw] = total[draw]
