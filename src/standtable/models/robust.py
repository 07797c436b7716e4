"""A regression that a few wrong plots cannot bend, by which to tell them."""

import numpy as np
from numpy.typing import NDArray

FEWEST_PLOTS = 15
SUSPECT_Z = 3.5
_SUSPECT_RATIO = 2
_HUBER, _BISQUARE, _MAD_TO_SD = 1.345, 4.685, 1.4826


def surprise(x: NDArray, observed: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The total that `x` suggests for each plot, and how many robust standard deviations the
    `observed` one lies above it: 0 where the two are within a factor of 2."""
    # Square roots even out the scatter of counts, and keep plots without trees.
    expected, scatter = _robust_regression(x, np.sqrt(observed))
    smaller, larger = np.sort([observed, expected**2], axis=0)
    z = (np.sqrt(observed) - expected) / scatter * (larger > _SUSPECT_RATIO * smaller)
    return expected**2, z


def _robust_regression(x: NDArray, y: NDArray) -> tuple[NDArray[np.float64], float]:
    """Huber's weights find the bulk of the plots; Tukey's then drop the outliers altogether."""
    weights, scatter = np.ones(len(y)), 1.0
    for step in range(30):
        root = np.sqrt(weights)
        fitted = x @ np.linalg.lstsq(x * root[:, None], y * root)[0]
        gaps = np.abs(y - fitted)
        if step < 15:
            # A fit can pass through as many plots as it has coefficients, so those do not count.
            typical = np.median(np.sort(gaps)[x.shape[1] :])
            scatter = max(_MAD_TO_SD * typical, 0.05 * y.mean(), 1e-9)
            weights = _HUBER / np.maximum(gaps / scatter, _HUBER)
        else:
            weights = np.maximum(1 - (gaps / (_BISQUARE * scatter)) ** 2, 0) ** 2
    return np.maximum(fitted, 0), scatter
