"""The median and the 95% bounds of each row of draws, exactly and without sorting."""

import numpy as np
from numpy import int32
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel


def quantiles(draws: NDArray, *, skip_zeros: bool = False) -> NDArray:
    """The 2.5%, 50% and 97.5% points, (3, ...), of non-negative 32-bit draws (..., sample).

    Each is the smallest draw that at least that share of the draws do not exceed.

    >>> quantiles(np.arange(1, 201, dtype=np.int32)).tolist()
    [5, 100, 195]
    """
    # Non-negative floating-point numbers are in the same order as their bits.
    rows = np.ascontiguousarray(draws).view(int32).reshape(-1, draws.shape[-1])
    return _bisect(rows, skip_zeros).view(draws.dtype).reshape(3, *draws.shape[:-1])


@kernel
def _bisect(rows: NDArray[int32], skip_zeros: bool) -> NDArray[int32]:
    """Halve the three intervals together; each pass only counts, which vectorises."""
    result = np.empty((3, len(rows)), int32)
    low, high, rank = np.empty(3, np.int64), np.empty(3, np.int64), np.empty(3, np.int64)
    for row in range(len(rows)):
        values = rows[row]
        least, most, zeros = values[0], values[0], int32(0)
        for sample in range(len(values)):
            value = values[sample]
            least, most = min(least, value), max(most, value)
            zeros = int32(zeros + (value == int32(0)))
        skipped = zeros if skip_zeros else 0
        for which, fortieths in enumerate((1, 20, 39)):
            rank[which] = skipped + ((len(values) - skipped) * fortieths + 39) // 40
            low[which], high[which] = least, most
        while low[0] < high[0] or low[1] < high[1] or low[2] < high[2]:
            first = int32((low[0] + high[0]) // 2)
            second = int32((low[1] + high[1]) // 2)
            third = int32((low[2] + high[2]) // 2)
            to_first = to_second = to_third = int32(0)
            for sample in range(len(values)):
                to_first = int32(to_first + (values[sample] <= first))
                to_second = int32(to_second + (values[sample] <= second))
                to_third = int32(to_third + (values[sample] <= third))
            middles, reached = (first, second, third), (to_first, to_second, to_third)
            for which in range(3):
                if reached[which] >= rank[which]:
                    high[which] = middles[which]
                else:
                    low[which] = middles[which] + 1
        for which in range(3):
            result[which, row] = high[which]
    return result
