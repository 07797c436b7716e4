"""Many small symmetric matrices at once, one in each column of an array (entry, matrix).

The entries are the lower triangle's, row by row. Vectors are (row, matrix).
"""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import bare_kernel, inlined_kernel, inner_kernel
from standtable.kernels.registers import add, load, parts_of, store
from standtable.kernels.vectors import log


@inlined_kernel
def entry(row: int, column: int) -> int:
    low, high = min(row, column), max(row, column)
    return (high * (high + 1) >> 1) + low


@inner_kernel
def invert_negated(matrices: NDArray, size: int) -> float:
    """Turns each M into −M⁻¹ by sweeping two pivots a pass, so the size must be even.

    Returns the sum of their log determinants.
    """
    work = np.empty((4 * size, matrices.shape[1]), matrices.dtype)
    determinants = np.empty((size // 2, matrices.shape[1]), matrices.dtype)
    for part in range(parts_of(matrices)):
        for k in range(0, size, 2):
            a, b = load(matrices, entry(k, k), part), load(matrices, entry(k + 1, k), part)
            d = load(matrices, entry(k + 1, k + 1), part)
            store(determinants, k >> 1, part, a * d - b * b)
            inverse = 1.0 / (a * d - b * b)
            a, b, d = d * inverse, b * inverse, a * inverse
            for i in range(size):
                u, v = load(matrices, entry(i, k), part), load(matrices, entry(i, k + 1), part)
                store(work, 4 * i, part, u)
                store(work, 4 * i + 1, part, v)
                store(work, 4 * i + 2, part, a * u - b * v)
                store(work, 4 * i + 3, part, d * v - b * u)
            for i in range(0, size, 2):
                u, v = load(work, 4 * i, part), load(work, 4 * i + 1, part)
                next_u, next_v = load(work, 4 * i + 4, part), load(work, 4 * i + 5, part)
                row, next_row = entry(i, 0), entry(i + 1, 0)
                for j in range(i + 1):
                    p, q = load(work, 4 * j + 2, part), load(work, 4 * j + 3, part)
                    store(matrices, row + j, part, load(matrices, row + j, part) - u * p - v * q)
                    below = load(matrices, next_row + j, part) - next_u * p - next_v * q
                    store(matrices, next_row + j, part, below)
                p, q = load(work, 4 * i + 6, part), load(work, 4 * i + 7, part)
                add(matrices, next_row + i + 1, part, 0.0 - next_u * p - next_v * q)
            for i in range(size):
                store(matrices, entry(i, k), part, load(work, 4 * i + 2, part))
                store(matrices, entry(i, k + 1), part, load(work, 4 * i + 3, part))
            store(matrices, entry(k, k), part, 0.0 - a)
            store(matrices, entry(k + 1, k), part, b)
            store(matrices, entry(k + 1, k + 1), part, 0.0 - d)
    total, flat = 0.0, determinants.reshape(-1)
    for i in range(len(flat)):
        total += log(np.float64(flat[i]))
    return total


@bare_kernel
def solve(negated_inverses: NDArray, x: NDArray, out: NDArray) -> None:
    """out = M⁻¹x, from what `invert_negated` left."""
    for i in range(len(x)):
        row = entry(i, 0)
        for part in range(parts_of(x)):
            own = 0.0 - load(x, i, part)
            total = own * load(negated_inverses, row + i, part)
            for j in range(i):
                inverse = load(negated_inverses, row + j, part)
                total -= inverse * load(x, j, part)
                add(out, j, part, inverse * own)
            store(out, i, part, total)
