"""The numbers along a map's colour scale."""

import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

_TOP_PERCENTILE = 99


def round_ticks(values: NDArray, most_steps: int, low_end: bool = False) -> NDArray[np.float64]:
    """Round numbers, evenly spaced, that span nearly all the values.

    Totals rarely come near 0, so with `low_end` the scale starts where the forest does.
    """
    if not (values > 0).any():
        return np.array([0.0, 1.0])
    most = np.percentile(values, _TOP_PERCENTILE) or values.max()
    least = np.percentile(values[values > 0], 100 - _TOP_PERCENTILE) if low_end else 0
    least = least if least < 0.99 * most else 0
    locator = MaxNLocator(most_steps, steps=[1, 2, 2.5, 3, 4, 5, 10])
    return np.asarray(locator.tick_values(float(least), float(most)))
