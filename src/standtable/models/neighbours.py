"""The order and the neighbours of a Vecchia recursion, without any n × n array."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from standtable.kernels.compiling import kernel

_BLOCK = 256


def max_min_order(
    points: NDArray[np.float64], after: NDArray[np.float64] | None = None
) -> NDArray[np.int64]:
    """Order points (n, 2) so that each is the farthest from those before it, and from `after`."""
    by_easting = np.lexsort((points[:, 1], points[:, 0]))
    points = points[by_easting]
    if after is None:
        gaps = np.full(len(points), np.finfo(float).max)
        gaps[np.argmin(np.hypot(*(points - points.mean(axis=0)).T))] = np.inf
    else:
        gaps = KDTree(after).query(points)[0] ** 2
    return by_easting[_take_farthest(points[:, 0].copy(), points[:, 1].copy(), gaps)]


@kernel
def _take_farthest(easting: NDArray, northing: NDArray, gaps: NDArray) -> NDArray:
    """Squared gaps shrink only in a strip round the point taken; blocks remember their widest."""
    count = len(gaps)
    widest = np.empty((count + _BLOCK - 1) // _BLOCK)
    order = np.empty(count, np.int64)
    first, last = 0, count
    for position in range(count):
        for block in range(first // _BLOCK, (last + _BLOCK - 1) // _BLOCK):
            widest[block] = -1.0
            for point in range(block * _BLOCK, min((block + 1) * _BLOCK, count)):
                widest[block] = max(widest[block], gaps[point])
        best = 0
        for block in range(len(widest)):
            if widest[block] > widest[best]:
                best = block
        taken = best * _BLOCK
        while gaps[taken] != widest[best]:
            taken += 1
        order[position] = taken
        reach = np.sqrt(gaps[taken])
        first, last = taken, taken + 1
        while first > 0 and easting[taken] - easting[first - 1] < reach:
            first -= 1
        while last < count and easting[last] - easting[taken] < reach:
            last += 1
        for point in range(first, last):
            gap = (easting[point] - easting[taken]) ** 2 + (northing[point] - northing[taken]) ** 2
            gaps[point] = min(gaps[point], gap)
        gaps[taken] = -1.0
    return order


def nearby_together(
    points: NDArray[np.float64], neighbours: NDArray[np.int32], kept: int
) -> NDArray[np.int64]:
    """An order that leaves the first `kept` points, and has each of the others soon after its
    neighbours. The recursion is the same in it, and finds them in the processor's cache."""
    if len(points) <= kept:
        return np.arange(len(points))
    return _neighbours_first(neighbours, np.asarray(KDTree(points).indices, np.int64), kept)


@kernel
def _neighbours_first(neighbours: NDArray, wanted: NDArray, kept: int) -> NDArray:
    order, waiting = np.arange(len(wanted)), np.empty(len(wanted), np.int64)
    placed, count = order < kept, kept
    for point in wanted:
        waiting[0], depth = point, 0 if placed[point] else 1
        while depth:
            for neighbour in neighbours[waiting[depth - 1]]:
                if not placed[neighbour]:
                    waiting[depth] = neighbour
                    depth += 1
                    break
            else:
                depth -= 1
                order[count], placed[waiting[depth]] = waiting[depth], True
                count += 1
    return order


def earlier_neighbours(
    points: NDArray[np.float64], count: int, start: int = 0
) -> NDArray[np.int32]:
    """For each point from `start` on, its `count` nearest among those before it, nearest first.

    Point i has min(i, count) of them; the rest of its row is −1.
    """
    neighbours = np.full((len(points), count), -1, np.int32)
    begin = max(start, 1)
    while begin < len(points):
        end = min(2 * begin, len(points))
        tree = KDTree(points[:end])
        pending, asked = np.arange(begin, end), 3 * count
        while len(pending):
            asked = min(asked, end)
            found = tree.query(points[pending], k=asked)[1].reshape(len(pending), asked)
            earlier = found < pending[:, None]
            rank = np.cumsum(earlier, axis=1) - 1
            rows, columns = np.nonzero(earlier & (rank < count))
            neighbours[pending[rows], rank[rows, columns]] = found[rows, columns]
            pending = pending[rank[:, -1] + 1 < np.minimum(pending, count)]
            asked *= 2
        begin = end
    return neighbours[start:]
