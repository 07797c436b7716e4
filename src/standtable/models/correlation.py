"""The correlation functions ρ(d; φ), and the effective range at which they fall to 0.05."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# φ times the effective range. The paper rounds the exponential's −log 0.05 to 3.
RANGE_MULTIPLE = {"exponential": 3.0, "matern_1.5": 4.743865, "matern_2.5": 5.918649}

# ρ = (1 + at + bt²) exp(−t), for these (a, b).
POLYNOMIAL = {"exponential": (0.0, 0.0), "matern_1.5": (1.0, 0.0), "matern_2.5": (1.0, 1 / 3)}

# Added to the diagonal, so that smooth fields at close plots still factorise.
JITTER = 1e-9


def matern(t: Any, polynomial: tuple[float, float]) -> Any:
    """ρ at t = φd, for an array, or compiled for one number."""
    linear, square = polynomial
    return (1 + t * (linear + square * t)) * np.exp(-t)


def correlation(kind: str, decay_times_distance: ArrayLike) -> NDArray[np.float64]:
    """ρ at t = φd.

    >>> round(float(correlation("matern_1.5", RANGE_MULTIPLE["matern_1.5"])), 6)
    0.05
    """
    return matern(np.asarray(decay_times_distance, np.float64), POLYNOMIAL[kind])


def decay_bounds(kind: str, range_m: tuple[float, float]) -> tuple[float, float]:
    """The ends of φ's uniform prior, per metre."""
    return RANGE_MULTIPLE[kind] / range_m[1], RANGE_MULTIPLE[kind] / range_m[0]
