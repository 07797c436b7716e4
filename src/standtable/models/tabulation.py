"""A unit field at a place given its neighbours, as a function of φ.

With the neighbours' correlations R, and the place's correlations r to them, the field there is
w'v + s·z, where w = R⁻¹r, s² = 1 − r'w and z is standard normal. Both w and s are smooth in log φ,
so they are worked out at a few Chebyshev nodes, and no draw needs a factorisation.
"""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from standtable.kernels.compiling import inlined_kernel, kernel
from standtable.models.correlation import JITTER, POLYNOMIAL, matern

compiled_matern = inlined_kernel(matern)


class Conditionals:
    """s and w at each of `decays`, for places whose neighbours are among `points` (point, 2)."""

    def __init__(self, points: NDArray[np.float64], kind: str, decays: NDArray[np.float64]) -> None:
        self._points, self._polynomial = np.ascontiguousarray(points, float), POLYNOMIAL[kind]
        self.decays = decays
        self._factor, self._factored = np.empty((0, 0, 0)), np.empty(0, np.int64)

    def solve(self, places: NDArray[np.float64], neighbours: NDArray) -> NDArray[np.float64]:
        """(place, 1 + neighbour, decay): s, and then w. A neighbour of −1 is absent, and weighs 0.

        It is quickest when a place has much the same neighbours as the one before it.
        """
        size = neighbours.shape[1] + 1
        if len(self._factored) != size:
            self._factor = np.empty((size, size, len(self.decays)))
            self._factored = np.full(size, -1)
        slots = np.argsort(neighbours.astype(np.uint32), axis=1)  # The absent come last.
        table = np.zeros((len(places), size, len(self.decays)))
        _solve(
            self._points,
            np.ascontiguousarray(places, float),
            np.take_along_axis(neighbours, slots, axis=1).astype(np.int64, order="C"),
            np.ascontiguousarray(slots),
            self._polynomial,
            self.decays,
            self._factor,
            self._factored,
            table,
        )
        return table


class DecaySpan:
    """A span of φ, over which a position runs from −1 to 1 in step with log φ."""

    def __init__(self, lowest: float, highest: float) -> None:
        self.middle = (np.log(highest) + np.log(lowest)) / 2
        self.half_width = max((np.log(highest) - np.log(lowest)) / 2, 1e-12)

    def decays(self, positions: NDArray) -> NDArray[np.float64]:
        return np.exp(self.middle + self.half_width * positions)

    def polynomials(self, decays: NDArray, count: int) -> NDArray[np.float64]:
        """The first `count` Chebyshev polynomials at each φ, (..., degree)."""
        positions = (np.log(decays, dtype=float) - self.middle) / self.half_width
        return chebyshev.chebvander(positions, count - 1)


class Tabulation(Conditionals):
    """The conditionals at `count` nodes. A table times `to_series` is its Chebyshev series."""

    def __init__(self, points: NDArray[np.float64], kind: str, span: DecaySpan, count: int) -> None:
        nodes = chebyshev.chebpts1(count)
        super().__init__(points, kind, span.decays(nodes))
        self.to_series = (
            chebyshev.chebvander(nodes, count - 1) * np.r_[1, [2] * (count - 1)] / count
        )


def principal_axes(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """(node, axis): functions of φ, of which the first few make up most of a table (..., node)."""
    rows = table.reshape(-1, table.shape[-1])
    return np.linalg.eigh(rows.T @ rows)[1][:, ::-1]


@kernel
def _solve(
    points: NDArray,
    places: NDArray,
    neighbours: NDArray,
    slots: NDArray,
    polynomial: tuple[float, float],
    decays: NDArray,
    factor: NDArray,
    factored: NDArray,
    table: NDArray,
) -> None:
    """`factor` (row, column, decay) is Cholesky's, for the points `factored` and then the place.

    Its leading rows are kept for as long as the next place's neighbours start alike.
    """
    rest = np.empty(len(decays))
    for place in range(len(places)):
        near, last, kept = neighbours[place], 0, 0
        while last < len(near) and near[last] >= 0:
            kept += kept == last and near[last] == factored[last]
            last += 1
        for row in range(len(factored)):
            factored[row] = near[row] if row < last else -1
        for row in range(kept, last + 1):
            here = points[near[row]] if row < last else places[place]
            for column in range(row + 1):
                there = points[near[column]] if column < row else here
                distance = np.sqrt((here[0] - there[0]) ** 2 + (here[1] - there[1]) ** 2)
                for node in range(len(rest)):
                    rest[node] = compiled_matern(decays[node] * distance, polynomial)
                for inner in range(column):
                    for node in range(len(rest)):
                        rest[node] -= factor[row, inner, node] * factor[column, inner, node]
                for node in range(len(rest)):
                    if column < row:
                        factor[row, column, node] = rest[node] / factor[column, column, node]
                    else:
                        factor[row, row, node] = np.sqrt(max(rest[node], 0.0) + JITTER)
        for node in range(len(rest)):
            table[place, 0, node] = factor[last, last, node]
        for row in range(last - 1, -1, -1):
            for node in range(len(rest)):
                rest[node] = factor[last, row, node] / factor[row, row, node]
                table[place, 1 + slots[place, row], node] = rest[node]
            for column in range(row):
                for node in range(len(rest)):
                    factor[last, column, node] -= factor[row, column, node] * rest[node]
