"""Factorisations too small to be worth a call to LAPACK. All work in place, on a leading block."""

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import bare_kernel, kernel


@bare_kernel
def factorise(matrix: NDArray, size: int) -> None:
    """Cholesky's lower factor, from the lower triangle."""
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            matrix[row, column] = np.sqrt(rest) if row == column else rest / matrix[column, column]
        for column in range(row + 1, size):
            matrix[row, column] = 0.0


@bare_kernel
def invert_lower(matrix: NDArray, size: int) -> None:
    for row in range(size):
        matrix[row, row] = 1 / matrix[row, row]
        for column in range(row):
            total = 0.0
            for k in range(column, row):
                total += matrix[row, k] * matrix[k, column]
            matrix[row, column] = -total * matrix[row, row]


@bare_kernel
def gram(matrix: NDArray, size: int, out: NDArray) -> None:
    """out = matrix' matrix."""
    for row in range(size):
        for column in range(row + 1):
            total = 0.0
            for k in range(size):
                total += matrix[k, row] * matrix[k, column]
            out[row, column] = out[column, row] = total


@bare_kernel
def factorise_banded(band: NDArray) -> None:
    """From band[i, k] = H[i + k, i] to Cholesky's factor, as `solve_banded` takes it."""
    size, width = band.shape
    for i in range(size):
        reach = min(width, size - i)
        while reach > 1 and band[i, reach - 1] == 0:
            reach -= 1
        band[i, 0] = 1 / np.sqrt(band[i, 0])
        for k in range(1, reach):
            band[i, k] *= band[i, 0]
        for k in range(1, reach):
            for other in range(k, reach):
                band[np.uint64(i + k), np.uint64(other - k)] -= (
                    band[i, k] * band[i, np.uint64(other)]
                )


@bare_kernel
def add_banded_transposed(target: NDArray, band: NDArray, vector: NDArray) -> None:
    """target += L' vector."""
    for i in range(len(vector)):
        target[i] += vector[i] / band[i, 0]
        for k in range(1, min(band.shape[1], len(vector) - i)):
            target[i] += band[i, k] * vector[i + k]


@kernel
def solve_banded(band: NDArray, vector: NDArray) -> None:
    """L⁻¹ vector, where band[i, k] = L[i + k, i], but for band[i, 0] = 1 / L[i, i]."""
    for i in range(len(vector)):
        value = vector[i] = vector[i] * band[i, 0]
        for k in range(1, min(band.shape[1], len(vector) - i)):
            vector[np.uint64(i + k)] -= band[i, k] * value


@kernel
def solve_banded_transposed(band: NDArray, vector: NDArray) -> None:
    for i in range(len(vector) - 1, -1, -1):
        value = vector[i]
        for k in range(min(band.shape[1], len(vector) - i) - 1, 0, -1):
            value -= band[i, k] * vector[np.uint64(i + k)]
        vector[i] = value * band[i, 0]


@bare_kernel
def dot(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@bare_kernel
def add_scaled(target: NDArray, factor: float, source: NDArray) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@bare_kernel
def copy_into(target: NDArray, source: NDArray) -> None:
    """Numba's own slice assignment takes seconds to compile."""
    for i in range(len(target)):
        target[i] = source[i]
